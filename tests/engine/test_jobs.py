"""Workers as batch jobs, with stand-ins for the systems' commands.

test_slurm.py and validation/grid_engine.py use the real ones.
"""

import os
import re
import signal
from contextlib import suppress

import pytest
import yaml

from skatter import InputError, RunError
from skatter.engine.cluster import jobs
from skatter.engine.cluster.batch_systems import BATCH_SYSTEMS
from skatter.engine.cluster.pool import read_cluster_file
from tests.cohorts import ROOT, command

# `start SCRIPT LOG` runs a job, with %J in LOG for its number. That is its process, which leads a group.
FUNCTIONS = r"""
start() {
    cat "$1" >"$JOBS/$$.sh"
    setsid bash -c 'exec bash "$0" >"${1/\%J/$$}" 2>&1' "$JOBS/$$.sh" "$2" >/dev/null 2>&1 &
    touch "$JOBS/$!.job"
}
log_in() { eval echo "$(sed -n 's/^#[^ ]* -e //p' "$1")"; }
live() {
    for job in "$JOBS"/*.job; do
        id=$(basename "$job" .job); grep -qs '^State:.[^Z]' "/proc/$id/status" && echo "$id"
    done; true
}
judge() { if grep -q -- '-[pq] absent'; then echo "no such queue" >&2; exit 1; fi; }
cancel() { if [ "$1" = 0007 ]; then rm "$JOBS/held"; else kill -- "-$1"; fi; true; }
"""
COMMANDS = {
    "slurm": {
        "sbatch": """[ "$1" = --test-only ] && judge && exit
            start "$1" "$(log_in "$1")"; echo "Submitted batch job $!" """,
        "squeue": "live",
        "scancel": 'cancel "$1"',
    },
    "lsf": {
        "bsub": """[ "$1" = -H ] && judge && touch "$JOBS/held" && echo "Job <0007> is submitted" && exit
            cat >"$JOBS/given"; start "$JOBS/given" "$(log_in "$JOBS/given")"
            echo "Job <$!> is submitted to default queue <normal>." """,
        "bjobs": """[ -z "$(live)" ] && echo "No unfinished job found" >&2 && exit 255
            echo "JOBID USER STAT"; live | sed 's/$/ me RUN/'""",
        "bkill": 'cancel "$1"',
    },
    "pbs": {
        "qsub": """[ "$1" = -h ] && judge && touch "$JOBS/held" && echo 0007.head1 && exit
            export PBS_O_WORKDIR=$PWD; cd /; start "$1" "$(log_in "$1")%J.head1.ER"; echo "$!.head1" """,
        "qselect": "live | sed 's/$/.head1/'",
        "qdel": 'cancel "$1"',
    },
}


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Gives a function that puts scripts on the PATH."""
    (folder := tmp_path / "jobs").mkdir()
    monkeypatch.setenv("JOBS", str(folder))
    monkeypatch.setenv("PATH", f"{folder}:{os.environ['PATH']}")

    def write(commands):
        for name, script in commands.items():
            (folder / name).write_text(f"#!/bin/bash\n{FUNCTIONS}\n{script}\n")
            (folder / name).chmod(0o755)

    yield write
    for job in folder.glob("*.job"):
        with suppress(ProcessLookupError):
            os.killpg(int(job.stem), signal.SIGKILL)


@pytest.fixture
def cluster_file(cohort, install, monkeypatch):
    """Gives a function that installs a system and describes it. The current folder's name has a space."""
    (home := cohort / "my project").mkdir()
    monkeypatch.chdir(home)

    def write(kind, **job):
        install(COMMANDS[kind])
        job |= {"memory": "2GB", "walltime": "01:00:00", "interface": "lo"}
        job |= {"log_directory": str(home / "the logs"), "local_directory": str(home / "scratch space")}
        settings = {"kind": kind, "maximum": 1, "scheduler": {"interface": "lo"}, "job": job}
        return cohort.text("cluster.yaml", yaml.dump(settings))

    return write


def test_a_folder_with_a_space(cluster_file, cohort, unbroken):
    done = command(*cohort.arguments("run", "--cluster", cluster_file("slurm")))
    assert done.returncode == 0, done.stderr
    assert (cohort / "run" / "results.tsv").read_bytes() == unbroken


@pytest.mark.parametrize("kind", COMMANDS)
def test_workers_that_die_at_start_up_end_the_run_with_their_log(
    kind, cluster_file, scan, cohort, monkeypatch
):
    monkeypatch.setattr(jobs, "CHECK_EVERY_SECONDS", 0.1)
    file = cluster_file(kind, job_script_prologue=['echo "no module in $PWD" >&2', "exit 1"])
    with pytest.raises(RunError, match=r"(?s)died at start-up.*no module in \S+/my project"):
        scan(cluster=file, out=cohort / "run")
    assert not (cohort / "jobs" / "held").exists()


@pytest.mark.parametrize("kind", COMMANDS)
def test_a_refused_job_is_an_error(kind, cluster_file):
    cluster = read_cluster_file(cluster_file(kind, queue="absent"))
    with pytest.raises(InputError, match="refuses the job: no such queue"), cluster.started():
        pass


@pytest.mark.parametrize(
    ("kind", "answer", "live"),
    [
        ("slurm", r"printf '12\n13\n'", {"12", "13"}),
        ("slurm", "exit 1", None),
        ("lsf", r"printf 'JOBID USER STAT\n12 me PEND\n13 me RUN 4*node7\n'", {"12", "13"}),
        ("lsf", "echo 'No unfinished job found' >&2", set()),
        ("lsf", "echo 'No unfinished job found' >&2; exit 255", set()),
        ("lsf", "echo 'LSF is down. Please wait' >&2; exit 255", None),
        ("pbs", r"printf '12.head1\n13.head1@head2\n'", {"12", "13"}),
        (
            "sge",
            r"printf 'job-ID prior\n---\n   12 0.5 skatter me qw 1\n   13 0.5 skatter me Eqw 1\n'",
            {"12"},
        ),
    ],
)
def test_asking_after_jobs(install, kind, answer, live):
    system = BATCH_SYSTEMS[kind]
    install({system.listing.split()[0]: answer})
    assert system.live_jobs() == live


def example(kind, folder, old="", new=""):
    (folder / "cluster.yaml").write_text(
        (ROOT / "deploy" / kind / "cluster.yaml").read_text().replace(old, new)
    )
    return read_cluster_file(folder / "cluster.yaml")


@pytest.mark.parametrize(
    ("kind", "lines"),
    [
        ("slurm", ["#SBATCH -t 26:30:00", "#SBATCH --mem=3G", "#SBATCH --cpus-per-task=1"]),
        ("lsf", ["#BSUB -W 26:30", "#BSUB -M 3000", "#BSUB -n 1"]),
        ("pbs", ["#PBS -l walltime=26:30:00", "#PBS -l select=1:ncpus=1:mem=2862MB"]),
        ("sge", ["#$ -l h_rt=26:30:00", "#$ -l mem_free=3G", "#$ -S /bin/bash", "#$ -cwd"]),
    ],
)
def test_the_script_that_dask_jobqueue_writes(kind, lines, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("LSF_ENVDIR", str(tmp_path))
    (tmp_path / "lsf.conf").write_text("LSF_UNIT_FOR_LIMITS=MB\n")
    cluster = example(kind, tmp_path, "02:00:00", "1-02:30:00")
    job = cluster.cluster_class.job_cls("tls://127.0.0.1:1", name="first", **cluster.job_options())
    script = job.job_script()
    assert set(lines) <= set(script.splitlines())
    assert job.submit_command == cluster.system.trial.split()[0]
    lifetime, stagger = (
        int(re.search(rf"--{flag} (\d+)s", script)[1]) for flag in ("lifetime", "lifetime-stagger")
    )
    assert 0.75 < (lifetime + stagger) / (26.5 * 3600) < 0.95
    assert "OPENBLAS_NUM_THREADS=1" in script and "--nthreads 1" in script


@pytest.mark.parametrize(
    ("kind", "old", "new", "message"),
    [
        ("slurm", "memory:", "memroy:", "there is no setting 'memroy'"),
        ("slurm", '"02:00:00"', "2:00:00", "write walltime in quotes"),
        ("slurm", "kind: slurm", "kind: condor", "one of slurm, lsf, pbs, sge, kubernetes"),
        ("slurm", "maximum: 50", "maximum: 1", "minimum <= maximum"),
        ("slurm", "cores: 1", "cores: [", r"line \d+: this is not valid YAML"),
        ("lsf", "02:00:00", "02:00", "write walltime in quotes"),
        ("lsf", "# project:", "account:", "there is no setting 'account'"),
        ("pbs", "# account:", "job_script_prologue:", "write job_script_prologue as a list"),
        ("sge", "resource_spec:", "#", "'resource_spec' is required"),
        ("sge", "# queue: all.q", "cores: 4", r'gives a job one core.*\["-pe smp 4"\]'),
    ],
)
def test_a_bad_cluster_file(tmp_path, kind, old, new, message):
    with pytest.raises(InputError, match=message):
        example(kind, tmp_path, old, new)

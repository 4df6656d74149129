"""SLURM's job scripts, run by stand-ins for its commands. test_slurm.py uses the real ones."""

import os
import signal
from contextlib import suppress

import pytest
import yaml

from tests.cohorts import command
from tests.processes import ENVIRONMENT

# A job's number is its process, which leads a group of its own.
COMMANDS = {
    "sbatch": """[ "$1" = --test-only ] && exit
        cp "$1" "$JOBS/$$.sh"
        log=$(eval echo "$(sed -n 's/^#SBATCH -e //p' "$1")")
        setsid bash -c 'exec bash "$0" >"${1/\\%J/$$}" 2>&1' "$JOBS/$$.sh" "$log" >/dev/null 2>&1 &
        touch "$JOBS/$!.job"; echo "Submitted batch job $!"
    """,
    "squeue": """for job in "$JOBS"/*.job; do
        id=$(basename "$job" .job); grep -qs '^State:.[^Z]' "/proc/$id/status" && echo "$id"
        done; true""",
    "scancel": 'kill -- "-$1"; true',
}


@pytest.fixture
def run_on_slurm(cohort):
    jobs, home = cohort / "jobs", cohort / "my project"
    for folder in (jobs, home):
        folder.mkdir()
    for name, script in COMMANDS.items():
        (jobs / name).write_text(f"#!/bin/bash\n{script}\n")
        (jobs / name).chmod(0o755)

    def run(*prologue):
        job = {
            "memory": "2GB",
            "walltime": "01:00:00",
            "interface": "lo",
            "job_script_prologue": list(prologue),
        }
        job |= {"log_directory": str(home / "the logs"), "local_directory": str(home / "scratch space")}
        settings = {"kind": "slurm", "maximum": 1, "scheduler": {"interface": "lo"}, "job": job}
        file = cohort.text("cluster.yaml", yaml.dump(settings))
        environment = ENVIRONMENT | {"JOBS": str(jobs), "PATH": f"{jobs}:{ENVIRONMENT['PATH']}"}
        return command(*cohort.arguments("run", "--cluster", file), cwd=home, env=environment)

    yield run
    for job in jobs.glob("*.job"):
        with suppress(ProcessLookupError):
            os.killpg(int(job.stem), signal.SIGKILL)


def test_a_folder_with_a_space(run_on_slurm, cohort, unbroken):
    done = run_on_slurm()
    assert done.returncode == 0, done.stderr
    assert (cohort / "run" / "results.tsv").read_bytes() == unbroken


def test_workers_that_die_at_start_up_end_the_run_with_their_log(run_on_slurm):
    done = run_on_slurm("echo 'module skatter is unknown' >&2", "exit 1")
    assert done.returncode == 1
    assert all(text in done.stderr for text in ("died at start-up", "module skatter is unknown"))

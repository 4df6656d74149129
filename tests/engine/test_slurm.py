"""A real one-node SLURM on loopback. Run by `make test-slurm`."""

import getpass
import os
import shutil
import subprocess
import tempfile
from contextlib import ExitStack
from pathlib import Path

import pytest
import yaml

from tests.cohorts import ROOT
from tests.processes import ENVIRONMENT, free_port, running, wait_for

pytestmark = pytest.mark.slurm
DEPLOY = ROOT / "deploy" / "slurm"
PATH = ENVIRONMENT["PATH"] + ":/usr/sbin"


@pytest.fixture
def slurm(faults):
    """Gives a function that runs SLURM's commands."""
    if absent := [
        name for name in ("munged", "slurmctld", "slurmd", "sbatch") if not shutil.which(name, path=PATH)
    ]:
        pytest.fail(
            f"{', '.join(absent)} not found. On Debian: apt-get install slurmctld slurmd slurm-client munge"
        )
    with ExitStack() as stack:
        home = Path(stack.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True)))
        home.chmod(0o755)
        (home / "key").write_bytes(os.urandom(64))
        (home / "key").chmod(0o600)
        settings = {
            "ClusterName": "test",
            "SlurmctldHost": "localhost(127.0.0.1)",
            "CommunicationParameters": "NoInAddrAny,NoCtldInAddrAny",
            "SlurmctldPort": free_port(),
            "SlurmdPort": free_port(),
            "SlurmUser": getpass.getuser(),
            "SlurmdUser": getpass.getuser(),
            "AuthInfo": f"socket={home}/munge",
            "ProctrackType": "proctrack/linuxproc",
            "TaskPlugin": "task/none",
            "SelectType": "select/cons_tres",
            "SlurmdParameters": "config_overrides",
            "SchedulerParameters": "sched_interval=1,batch_sched_delay=0",
            "KillWait": 2,
            **{
                name: home / name
                for name in ("StateSaveLocation", "SlurmdSpoolDir", "SlurmctldPidFile", "SlurmdPidFile")
            },
            "NodeName": "localhost NodeAddr=127.0.0.1 CPUs=4 RealMemory=20000",
            "PartitionName": "all Nodes=localhost Default=YES",
        }
        (home / "slurm.conf").write_text("".join(f"{name}={value}\n" for name, value in settings.items()))
        env = ENVIRONMENT | faults("pause:G2") | {"SLURM_CONF": str(home / "slurm.conf"), "PATH": PATH}

        def run(*arguments, **options):
            return subprocess.run(
                list(map(str, arguments)), env=env, capture_output=True, text=True, **options
            ).stdout.strip()

        munge = [f"--{name}-file={home}/{name}" for name in ("key", "pid", "log", "seed")]
        stack.enter_context(
            running(["munged", "-F", "--force", f"--socket={home}/munge", *munge], home / "out", env)
        )
        wait_for((home / "munge").exists)
        for daemon in (["slurmctld", "-D"], ["slurmd", "-D", "-N", "localhost"]):
            stack.enter_context(running(daemon, home / "out", env))
        wait_for(lambda: run("sinfo", "-h", "-o", "%t") == "idle")
        yield run
        for job in run("squeue", "-h", "-o", "%i").split():
            run("scancel", job)
        wait_for(lambda: not run("squeue", "-h"))


def test_a_scan_survives_a_cancelled_job(slurm, cohort, unbroken):
    settings = yaml.safe_load((DEPLOY / "cluster.yaml").read_text())
    settings["job"]["interface"], settings["scheduler"] = "lo", {"interface": "lo"}
    cluster = cohort.text("cluster.yaml", yaml.dump(settings))
    client = slurm(
        "sbatch", "--parsable", DEPLOY / "scan.sbatch", cluster, *cohort.arguments(), cwd=cohort.folder
    )

    def workers():
        return slurm("squeue", "-h", "-n", "skatter", "-t", "running", "-o", "%i").split()

    wait_for(lambda: (cohort / "paused").exists() and len(workers()) == 2)
    slurm("scancel", cancelled := (cohort / "paused").read_text())
    wait_for(lambda: cancelled not in workers() and len(workers()) == 2)  # adaptive scaling replaces it
    (cohort / "go").touch()
    wait_for(lambda: not slurm("squeue", "-h"))
    assert "JobState=COMPLETED" in slurm("scontrol", "show", "job", client), (
        cohort / f"skatter-{client}.log"
    ).read_text()
    assert (cohort / "run" / "results.tsv").read_bytes() == unbroken
    assert "tls://127.0.0.1" in (cohort / "skatter-logs" / f"skatter-{cancelled}.err").read_text()
    assert not list(cohort.folder.glob(".skatter-tls-*"))

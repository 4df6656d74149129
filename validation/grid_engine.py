"""Scan on a real one-node Grid Engine, with a job deleted midway, and compare with one process.

Then try the ways in which jobs fail. Grid Engine gets a temporary cell, and namespaces of its own: a network
with no route out, a host name, and processes that all end with this script.
This needs root, iproute2, and Debian's gridengine-master, gridengine-exec and gridengine-client.
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import yaml

from tests.cohorts import ROOT, SKATTER, Cohort, command
from tests.processes import wait_for

NAMESPACES = "unshare --net --uts --pid --mount-proc --kill-child"
HOST, ADDRESS = "node", "10.0.0.1"  # Grid Engine refuses to be localhost
PROGRAMS, DEFAULTS = Path("/usr/lib/gridengine"), Path("/usr/share/gridengine")


def run(*arguments, check=True):
    done = subprocess.run(list(map(str, arguments)), capture_output=True, text=True)
    assert not (check and done.returncode), f"{arguments}: {done.stdout}{done.stderr}"
    return done.stdout


def write_settings(path, text, **changes):
    """Write a file of Grid Engine's, which has a name and a value on each line."""
    for name, value in changes.items():
        text, count = re.subn(rf"^{name}\s.*$", f"{name} {value}", text, flags=re.MULTILINE)
        assert count == 1, name
    path.write_text(text)
    return path


def become_a_host(folder):
    (folder / "hosts").write_text(f"127.0.0.1 localhost\n{ADDRESS} {HOST}\n")
    run("mount", "--bind", folder / "hosts", "/etc/hosts")
    run("hostname", HOST)
    run("ip", "link", "set", "lo", "up")
    run("ip", "address", "add", f"{ADDRESS}/32", "dev", "lo")


def make_cell(root):
    common = root / "default" / "common"
    for folder in (common, root / "spool", root / "qmaster" / "job_scripts", root / "execd"):
        folder.mkdir(parents=True)
    for name in ("bin", "lib", "util", "utilbin"):
        (root / name).symlink_to(f"/var/lib/gridengine/{name}")
    os.environ.update(SGE_ROOT=str(root), SGE_CELL="default")
    (common / "act_qmaster").write_text(f"{HOST}\n")
    write_settings(
        common / "bootstrap",
        (DEFAULTS / "default-bootstrap").read_text(),
        admin_user="none",
        spooling_params=root / "spool",
        qmaster_spool_dir=root / "qmaster",
    )
    configuration = write_settings(
        root / "global",
        (DEFAULTS / "default-configuration").read_text(),
        execd_spool_dir=root / "execd",
        mailer="/bin/true",
        min_uid=0,
        min_gid=0,
        load_report_time="00:00:02",
    )
    run(PROGRAMS / "spoolinit", "berkeleydb", "libspoolb", root / "spool", "init")
    run(PROGRAMS / "spooldefaults", "configuration", configuration)
    run(PROGRAMS / "spooldefaults", "complexes", DEFAULTS / "util/resources/centry")
    run(PROGRAMS / "spooldefaults", "usersets", DEFAULTS / "util/resources/usersets")
    run(PROGRAMS / "spooldefaults", "managers", "root")


def start_grid_engine(root):
    make_cell(root)
    run("/usr/sbin/sge_qmaster")
    wait_for(lambda: HOST in run("qconf", "-sh", check=False))
    run("qconf", "-as", HOST)
    run("/usr/sbin/sge_execd")
    scheduler = write_settings(root / "scheduler", run("qconf", "-ssconf"), schedule_interval="0:0:1")
    run("qconf", "-Msconf", scheduler)
    changes = {"qname": "all.q", "hostlist": HOST, "slots": 2, "load_thresholds": "NONE", "pe_list": "NONE"}
    run("qconf", "-Aq", write_settings(root / "queue", run("qconf", "-sq"), **changes))
    wait_for(lambda: "lx-" in run("qhost"))


def cluster_file(cohort, **job):
    settings = yaml.safe_load((ROOT / "deploy" / "sge" / "cluster.yaml").read_text())
    settings["job"] |= {"interface": "lo", **job}
    return cohort.text("cluster.yaml", yaml.dump(settings | {"maximum": 2}))


def running_jobs():
    return re.findall(r"^ *(\d+) ", run("qstat", "-s", "r"), flags=re.MULTILINE)


def scan_with_a_deleted_job(cohort):
    """The first worker to reach the set G2 waits there, and its job is deleted."""
    (cohort / "site").mkdir()
    shutil.copy(ROOT / "tests" / "faults.py", cohort / "site" / "sitecustomize.py")
    prologue = [
        f'export PYTHONPATH="{cohort / "site"}:{ROOT}" FAULT_FOLDER="{cohort.folder}" FAULTS=pause:G2',
        f'export SLURM_JOB_ID=$JOB_ID NUMBA_CACHE_DIR="{os.environ.get("NUMBA_CACHE_DIR", "")}"',
    ]
    file = cluster_file(cohort, job_script_prologue=prologue, log_directory=str(cohort / "the logs"))
    scan = subprocess.Popen([*SKATTER, *cohort.arguments("run", "--cluster", file)])
    wait_for(lambda: scan.poll() is not None or ((cohort / "paused").exists() and len(running_jobs()) == 2))
    run("qdel", deleted := (cohort / "paused").read_text())
    wait_for(lambda: deleted not in running_jobs() and len(running_jobs()) == 2)  # another takes its place
    (cohort / "go").touch()
    assert scan.wait(300) == 0
    wait_for(lambda: not run("qstat"))
    assert "tls://127.0.0.1" in (cohort / "the logs" / f"skatter.o{deleted}").read_text()
    assert command(*cohort.arguments("alone")).returncode == 0
    assert (cohort / "run" / "results.tsv").read_bytes() == (cohort / "alone" / "results.tsv").read_bytes()
    print(f"With job {deleted} deleted midway, results.tsv is identical to one process's", flush=True)


def scan_with_failing_jobs(cohort):
    for job, status, words in [
        ({"queue": "absent.q"}, 2, "Grid Engine refuses the job"),
        ({"resource_spec": "memory_free=3G"}, 2, "Grid Engine refuses the job"),
        ({"job_script_prologue": ["echo no such module", "exit 1"]}, 1, "no such module"),
        ({"job_extra_directives": ["-wd /absent"]}, 1, "left no log"),
    ]:
        done = command(*cohort.arguments("failing", "--cluster", cluster_file(cohort, **job)))
        assert done.returncode == status and words in done.stderr, done.stderr
        wait_for(lambda: not run("qstat"))
        print(f"{job}: exit {status}, {done.stderr[done.stderr.rindex('error:') :].strip()}", flush=True)


def main():
    if os.getpid() != 1:  # not yet in the namespaces
        os.execvp("unshare", [*NAMESPACES.split(), sys.executable, "-m", __spec__.name])
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        folder = Path(scratch)
        become_a_host(folder)
        start_grid_engine(folder / "sge")
        cohort = Cohort.make(folder / "my project")
        os.chdir(cohort.folder)
        scan_with_a_deleted_job(cohort)
        scan_with_failing_jobs(cohort)


if __name__ == "__main__":
    main()

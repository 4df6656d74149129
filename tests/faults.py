"""Loaded into skatter's processes as `sitecustomize`, to inject the faults that FAULTS names.

Each fault is ACTION:SET, and strikes when a worker begins that set.
Every read of a shared file is recorded.
"""

import os
import signal
import sys
import time
from importlib import abc, util
from pathlib import Path

FOLDER = Path(os.environ["FAULT_FOLDER"])
FAULTS = [fault.split(":") for fault in os.environ["FAULTS"].split()]


def first_time(name):
    try:
        (FOLDER / name).touch(exist_ok=False)
    except FileExistsError:
        return False
    return True


def strike(action):
    if action == "pause":
        if first_time("paused"):
            (FOLDER / "paused").write_text(os.environ.get("SLURM_JOB_ID", ""))
        while not (FOLDER / "go").exists():
            time.sleep(0.05)
    elif action == "die" and first_time("died"):
        os.kill(os.getpid(), signal.SIGKILL)
    elif action == "hang" and first_time("hung"):
        time.sleep(600)
    elif action == "freeze" and first_time("frozen"):
        os.kill(os.getpid(), signal.SIGSTOP)
    elif action == "exhaust":
        hoard = []
        for _ in range(200):  # the nanny's limit is far lower
            hoard.append(b"x" * 20_000_000)
            time.sleep(0.01)


def patch(module):
    rows, shared = module.ScanJob.rows, module.ScanJob.shared

    def faulty_rows(job, planned, *rest):
        for action, name in FAULTS:
            if name == planned.name:
                strike(action)
        return rows(job, planned, *rest)

    def traced(job, name):
        with open(FOLDER / "reads", "a") as file:
            file.write(f"{os.getpid()} {name}\n")
        return shared(job, name)

    module.ScanJob.rows, module.ScanJob.shared = faulty_rows, traced


class Finder(abc.MetaPathFinder):
    """Patches on import, so that importing NumPy stays the command's own business."""

    def find_spec(self, name, path, target=None):
        if name != "skatter.scan.worker.job":
            return None
        sys.meta_path.remove(self)
        spec = util.find_spec(name)
        execute = spec.loader.exec_module
        spec.loader.exec_module = lambda module: (execute(module), patch(module))
        return spec


sys.meta_path.insert(0, Finder())

"""What differs among SLURM, LSF, PBS and Grid Engine, beyond what dask-jobqueue knows of them."""

import getpass
import os
import re
import subprocess
from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class BatchSystem:
    title: str
    cluster_class: str  # in dask-jobqueue
    walltime: str = "{hours:02}:{minutes:02}:{seconds:02}"
    # What every job's script needs, and the settings that dask-jobqueue cannot work out.
    directives: tuple[str, ...] = ()
    prologue: tuple[str, ...] = ()
    required: tuple[str, ...] = ()
    cores_directive: str | None = None
    # A command that fails if a script is refused. Most systems must be given the job, on hold.
    trial: str
    trial_submits: bool = True
    # A command that lists the user's jobs, the lines of those that may yet run, and its complaint at none.
    listing: str
    live_job: str = r"^\s*(\d+)"
    no_jobs: str | None = None
    # The name of the file that takes a job's errors.
    log: str = r".*-{job_id}\.err"

    def format_walltime(self, seconds: int) -> str:
        """Write a walltime as the system takes it. Only SLURM has days, and LSF has no seconds."""
        return self.walltime.format(hours=seconds // 3600, minutes=seconds // 60 % 60, seconds=seconds % 60)

    def live_jobs(self) -> set[str] | None:
        """The numbers of the user's jobs that wait or run; or None if the system does not answer."""
        try:
            command = self.listing.format(user=getpass.getuser()).split()
            listed = subprocess.run(command, capture_output=True, text=True, errors="replace")
        except (OSError, KeyError):  # no such command, or a user with no name
            return None
        if listed.returncode and not (self.no_jobs and self.no_jobs in listed.stdout + listed.stderr):
            return None
        return set(re.findall(self.live_job, listed.stdout, flags=re.MULTILINE))

    def find_log(self, folder: str, job_id: str) -> str | None:
        names = os.listdir(folder) if os.path.isdir(folder) else []
        pattern = self.log.format(job_id=job_id)
        return next((f"{folder}/{name}" for name in names if re.fullmatch(pattern, name)), None)


BATCH_SYSTEMS = {
    "slurm": BatchSystem(
        title="SLURM",
        cluster_class="SLURMCluster",
        trial="sbatch --test-only",
        trial_submits=False,
        listing="squeue --me -h -o %i",
    ),
    "lsf": BatchSystem(
        title="LSF",
        cluster_class="LSFCluster",
        walltime="{hours:02}:{minutes:02}",
        trial="bsub -H",
        listing="bjobs -w",
        no_jobs="No unfinished job found",
    ),
    "pbs": BatchSystem(
        title="PBS",
        cluster_class="PBSCluster",
        prologue=('cd "$PBS_O_WORKDIR"',),  # a job starts in the home folder
        trial="qsub -h",
        listing="qselect -u {user}",
        log=r"{job_id}\..*ER|.*\.e{job_id}",  # PBS Professional's, or Torque's
    ),
    "sge": BatchSystem(
        title="Grid Engine",
        cluster_class="SGECluster",
        directives=("-S /bin/bash",),  # a queue may ignore the script's first line, and use csh
        required=("resource_spec",),  # each site has its own name for memory
        cores_directive="-pe",
        trial="qsub -h",  # `-w v` would refuse any request for a measured resource, such as mem_free
        listing="qstat -u {user}",
        live_job=r"^ *(\d+) (?!.* Eqw )",  # a job that could not start stays listed, in this state
        log=r".*\.o{job_id}",
    ),
}

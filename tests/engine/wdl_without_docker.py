"""miniwdl's command line, with each task run on this machine. It runs in miniwdl's own environment."""

import os
import subprocess


def main():
    from WDL import CLI
    from WDL.runtime import task_container

    class OnThisMachine(task_container.TaskContainer):
        @classmethod
        def global_init(cls, cfg, logger):
            pass

        @classmethod
        def detect_resource_limits(cls, cfg, logger):
            return {"cpu": 1, "mem_bytes": 1 << 40}

        def __init__(self, cfg, run_id, host_dir):
            super().__init__(cfg, run_id, host_dir)
            self.container_dir = host_dir

        def _run(self, logger, terminating, command):
            self.copy_input_files(logger)
            with open(self.host_stdout_txt(), "w") as out, open(self.host_stderr_txt(), "w") as errors:
                return subprocess.call(
                    ["bash", "-c", command], cwd=self.host_work_dir(), stdout=out, stderr=errors
                )

    task_container._backends["here"] = OnThisMachine
    os.environ["MINIWDL__SCHEDULER__CONTAINER_BACKEND"] = "here"
    CLI.main()


if __name__ == "__main__":
    main()

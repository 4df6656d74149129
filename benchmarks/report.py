"""What the report adds to a scan, on one core."""

import argparse
import tempfile
import time
from pathlib import Path

from benchmarks.timing import scan_command, timed
from skatter.runs.run_folder import RunFolder
from skatter.scan import run  # noqa: F401  (a scan has loaded this before it writes its report)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cohort", type=Path, help="a folder that benchmarks.cohorts wrote")
    parser.add_argument("traits", help="such as Q1, or N{001:100}")
    parser.add_argument("--out", type=Path, help="keep the run here")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        out = arguments.out or Path(scratch, "run")
        scan = timed(scan_command(arguments.cohort, out, arguments.traits, 0.01, "--no-report"))
        began = time.perf_counter()
        from skatter.report.run import write_report  # a scan pays for loading it too

        write_report(RunFolder(out))
        seconds, size = time.perf_counter() - began, (out / "report.html").stat().st_size
        print(
            f"scan: {scan}; report: {seconds:.2f} s, {seconds / scan.seconds:.1%} more, {size / 1e6:.1f} MB"
        )


if __name__ == "__main__":
    main()

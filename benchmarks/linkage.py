"""What calibration costs where variants are linked and genes act, in a cohort of make_population.py."""

import argparse
import statistics
import tempfile
from pathlib import Path

from benchmarks.phenome import names
from benchmarks.timing import scan_command, timed

KINDS = {"P": "normal", "D": "binary", "W": "log-normal"}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cohort", type=Path)
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    seconds = {kind: [] for kind in KINDS}
    with tempfile.TemporaryDirectory() as scratch:
        commands = {kind: scan_command(arguments.cohort, scratch, names(kind, 10)) for kind in KINDS}
        for command in commands.values():  # fills Numba's cache
            timed([*command, "--keep-sets", "G{1:60}"])
        for _ in range(arguments.repeats):
            for kind, command in commands.items():
                seconds[kind].append(timed(command).seconds)
    medians = {kind: statistics.median(times) for kind, times in seconds.items()}
    for kind, name in KINDS.items():
        each = ", ".join(f"{time:.1f}" for time in seconds[kind])
        print(f"ten {name} traits: {medians[kind]:.1f} s ({each}), {medians[kind] / medians['P']:.2f} times")


if __name__ == "__main__":
    main()

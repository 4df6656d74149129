"""Cohorts that are written on first use, and kept in a folder that git ignores."""

import shutil
import sys
from pathlib import Path

CACHE = Path(__file__).resolve().parents[2] / "benchmark-data"


def cached(writer, **sizes):
    """The folder that `writer(folder, **sizes)` wrote, such as `cached(write_biobank, samples=50_000)`."""
    words = [writer.__name__.removeprefix("write_"), *(f"{name}-{sizes[name]}" for name in sorted(sizes))]
    folder = CACHE / "-".join(words)
    if not folder.is_dir():
        print(f"Writing {folder}", file=sys.stderr, flush=True)
        # Renamed when whole, so that an interrupted cohort is never timed.
        unfinished = folder.with_name(f"{folder.name}.unfinished")
        shutil.rmtree(unfinished, ignore_errors=True)
        writer(unfinished, **sizes)
        unfinished.rename(folder)
    return folder

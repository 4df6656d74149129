"""The bytes that a mock S3 server sends for an import, over the files' size. Needs plink2 and bcftools."""

import argparse
import os
import subprocess
import tempfile
from pathlib import Path

from benchmarks.cohorts.cache import cached
from benchmarks.timing import SKATTER
from skatter.io.readers.registry import reader_for
from tests.buckets import served_bucket

NAMES = ("x.vcf.gz", "x.bcf", "x.pgen", "x.bed", "x.bgen")


def write_random_calls(folder, samples, variants):
    """The same calls in each format. They are random, so that the files are large for their work."""
    folder.mkdir(parents=True)
    plink = "plink2 --silent --pfile x --out x"
    for step in (
        f"plink2 --silent --dummy {samples} {variants} acgt --seed 1 --make-pgen --out x",
        *(f"{plink} {output}" for output in ("--make-bed", "--export bgen-1.2 bits=8", "--export vcf bgz")),
        f"{plink} --export bcf",
        "bcftools index x.bcf",
    ):
        subprocess.run(step.split(), cwd=folder, check=True, capture_output=True)


def measure(bucket, path, workers):
    files = [*map(Path, reader_for(path).files()), *path.parent.glob(f"{path.name}.csi")]
    bucket.upload(files)
    with tempfile.TemporaryDirectory() as scratch:
        command = [*SKATTER, "import", f"s3://data/{path.name}", "--out", scratch, "--workers", str(workers)]
        subprocess.run(command, env=os.environ | bucket.settings, check=True, capture_output=True)
    print(
        f"{path.name}, {sum(file.stat().st_size for file in files) / 1e6:,.1f} MB, {workers} workers: "
        f"{bucket.share_sent(files):.3f} times its size, in {bucket.n_requests} requests",
        flush=True,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", type=Path, nargs="*", help="default: random calls in each format")
    parser.add_argument("--workers", type=int, nargs="+", default=[1, 2], help="default: %(default)s")
    arguments = parser.parse_args()
    folder = None if arguments.files else cached(write_random_calls, samples=10_001, variants=16_000)
    with served_bucket() as served:
        for file in arguments.files or [folder / name for name in NAMES]:
            for count in arguments.workers:
                measure(served, file, count)

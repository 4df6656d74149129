"""The environment of every test, and the folder in which the examples of skatter/api.py run."""

import gc
import os

# Before NumPy and matplotlib load, whichever tests are chosen.
os.environ.update(OPENBLAS_NUM_THREADS="1", MPLBACKEND="agg", AWS_EC2_METADATA_DISABLED="true")

import bed_reader
import numpy as np
import pandas as pd
import pytest

import skatter

gc.set_threshold(100_000)  # the tests hold many objects, which the collector would visit again and again


def write_example_cohort(folder):
    rng = np.random.default_rng(1)
    people, variants = [f"S{k}" for k in range(400)], [f"v{k}" for k in range(12)]
    calls = rng.binomial(2, 0.02, (len(people), len(variants))).astype(float)
    sites = {"sid": variants, "chromosome": ["1"] * 12, "bp_position": 1000 + 100 * np.arange(12)}
    bed_reader.to_bed(folder / "cohort.bed", calls, {"iid": people, **sites})
    ldl = 1.5 * calls[:, :6].sum(axis=1) + rng.standard_normal(len(people))
    traits = pd.DataFrame({"IID": people, "ldl": ldl, "age": rng.integers(40, 70, len(people))})
    traits.to_csv(folder / "pheno.tsv", sep="\t", index=False)
    (folder / "sets.txt").write_text("".join(f"GENE{1 + k // 6} {name}\n" for k, name in enumerate(variants)))
    (folder / "north.txt").write_text("\n".join(people[::2]))


@pytest.fixture(autouse=True)
def _example_folder(request):
    if isinstance(request.node, pytest.DoctestItem):
        folder = request.getfixturevalue("tmp_path")
        write_example_cohort(folder)
        request.getfixturevalue("monkeypatch").chdir(folder)
        request.getfixturevalue("doctest_namespace").update(skatter=skatter, np=np)

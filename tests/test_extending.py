"""A model and a test can be added from outside the package."""

import re
import subprocess
import sys

import numpy as np
import pytest

import skatter
from skatter.io.readers import base
from skatter.io.readers.registry import READERS
from skatter.io.text.lines import Lines
from tests import dense
from tests.cohorts import ROOT, assert_same


def test_a_toy_model_and_test_reach_workers_in_other_processes(cohort):
    """In a process of its own, so that no other test meets the toys."""
    script = f"""
import skatter, tests.toys
skatter.run_scan(
    "{cohort / "cohort.bed"}", pheno="{cohort / "pheno.tsv"}", covar="{cohort / "covar.tsv"}", traits="qt",
    sets="{cohort / "sets.txt"}", trait_type="signs", tests="best-variant,skat,burden-lrt", workers=1,
    out="{cohort / "run"}", report=False,
)"""
    subprocess.run([sys.executable, "-c", script], cwd=ROOT, check=True)
    residuals = dense.Model(cohort.people.qt.to_numpy(), cohort.covariates).r
    twin = dense.Model(np.sign(residuals - np.median(residuals)), cohort.covariates)
    results = skatter.read_results(cohort / "run").set_index(["set", "test"])
    for name in ("G0", "G1", "G2", "G3"):
        genotypes, _, maf = dense.prepare(cohort.gene(name))
        best = min(twin.burden(column) for column in genotypes.T)
        assert results.p[name, "best-variant"] == pytest.approx(min(best * len(maf), 1), rel=1e-8)
        assert results.p[name, "skat"] == pytest.approx(
            twin.skat(genotypes * dense.beta_weights(maf)), rel=1e-4
        )
        assert results.status[name, "burden-lrt"] == "not_for_this_model"


def test_the_reader_in_the_contributing_guide(scan, cohort, monkeypatch):
    code = re.findall(
        r"```python\n(class DosageReader.*?)```", (ROOT / "CONTRIBUTING.md").read_text(), re.DOTALL
    )
    names = vars(base) | {"Lines": Lines, "__name__": "guide"}
    exec(code[0], names)
    monkeypatch.setitem(READERS, ".dosages", names["DosageReader"])
    calls = np.nan_to_num(cohort.genotypes.T, nan=-1).astype(str)
    lines = (
        f"{v.chrom} {v.position} A G {' '.join(own)}" for v, own in zip(cohort.variants.itertuples(), calls)
    )
    assert_same(scan(cohort.text("x.dosages", "\n".join([" ".join(cohort.people.IID), *lines]))), scan())

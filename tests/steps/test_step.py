"""What every step gets from `Step`, shown with one that writes a covariate."""

from dataclasses import dataclass

import pandas as pd
import pytest

from skatter import InputError
from skatter.steps import sequence
from skatter.steps.step import Step
from tests.cohorts import assert_same


@dataclass(frozen=True)
class Copying(Step):
    title, flag, file_name, choices = "Copies", "--copy", "copied.tsv", None

    tables: list[pd.DataFrame]  # each run uses one up

    def make(self, work, location):
        return {"": self.tables.pop().to_csv(sep="\t", index=False).encode()}


def with_step(monkeypatch, table):
    tables = [table]
    monkeypatch.setattr(sequence, "steps_of", lambda options, sources: [Copying(sources, tables)])


def test_a_steps_table_joins_the_covariates_and_is_made_once(scan, cohort, monkeypatch, caplog):
    wanted, out = scan(covariates="age,sex"), cohort / "stepped"
    with_step(monkeypatch, cohort.people[["FID", "IID", "age"]])
    assert_same(scan(covariates="sex", out=out), wanted, tolerance=1e-8)
    assert_same(scan(covariates="sex", out=out, overwrite=True), wanted, tolerance=1e-8)
    assert "copied.tsv was made from these genotypes, and is kept" in caplog.text


def test_a_table_that_lacks_a_sample_is_refused(scan, cohort, monkeypatch):
    with_step(monkeypatch, cohort.people[["FID", "IID", "age"]][3:])
    with pytest.raises(InputError, match=r"age \(--copy\) is missing for 3 "):
        scan(covariates="sex")

"""Whole scans give the same results with the block on and off, under the default calibration."""

from collections import Counter

import numpy as np
import pandas as pd
import pytest

from skatter.scan.worker import job, testing  # noqa: F401  (so that only testing's name is patched)
from skatter.stats.scores.choice import SWITCH
from tests.cohorts import Cohort, assert_same

N, N_ROWS = 6000, 4 * 2 * 3  # genes, frequency limits and tests
CASE_SHARES = {"cases_1": 0.01, "cases_10": 0.1, "cases_22": 0.22, "cases_50": 0.5}
TRAITS = ["normal", "skewed", *CASE_SHARES, "event"]


@pytest.fixture
def cohort(tmp_path):
    cohort, rng = Cohort.make(tmp_path, n=N, size=30), np.random.default_rng(1)
    people = cohort.people
    signal = np.nan_to_num(cohort.gene("G0")).clip(0, 1)[:, np.nanmean(cohort.gene("G0"), 0) < 0.1].sum(1)
    liability = 1.0 * signal + rng.standard_normal(N) + 0.7 * rng.standard_normal(N // 2).repeat(2)
    traits = {"normal": liability, "skewed": np.exp(0.5 * liability), "time": rng.exponential(1, N)}
    for name, share in (CASE_SHARES | {"event": 0.1}).items():
        traits[name] = 1 * (liability > np.quantile(liability, 1 - share))
    cohort.table("pheno.tsv", people[["FID", "IID"]].assign(**traits))
    siblings = {"IID1": people.IID[::2].to_numpy(), "IID2": people.IID[1::2].to_numpy(), "KINSHIP": 0.25}
    cohort.table("kinship.tsv", pd.DataFrame(siblings))
    predictions = pd.DataFrame(rng.normal(0, 0.2, (2, N)), [1, 2], people.FID + "_" + people.IID)
    cohort.table("step1.loco", predictions.round(4), index=True, index_label="FID_IID")
    cohort.text("pred.list", "".join(f"{name} step1.loco\n" for name in TRAITS))
    return cohort


@pytest.fixture
def rows_alone(monkeypatch):
    """Count each trait's rows that are tested outside the block."""
    counts, findings_alone = Counter(), testing.findings_alone

    def counted(variants, members, model, traits, settings, tests, known=()):
        counts.update({model.traits[k]: sum(map(len, tests)) for k in traits})
        return findings_alone(variants, members, model, traits, settings, tests, known)

    monkeypatch.setattr(testing, "findings_alone", counted)
    return counts


@pytest.mark.parametrize(
    ("traits", "options"),
    [
        (TRAITS[:-1], {}),
        (["event"], {"time": "time"}),
        (["normal", "skewed", "cases_10"], {"kinship": "kinship.tsv"}),
    ],
    ids=["unrelated", "survival", "related"],
)
def test_both_back_ends_agree(scan, cohort, rows_alone, monkeypatch, traits, options):
    monkeypatch.chdir(cohort.folder)
    options = options | {"traits": traits, "max_maf": [0.005, 0.05], "loco": "pred.list"}
    on = scan(**options)
    in_block = {name: N_ROWS - rows_alone[name] for name in traits}
    rows_alone.clear()
    monkeypatch.setenv(SWITCH, "1")
    off = scan(**options)
    assert rows_alone == dict.fromkeys(traits, N_ROWS)
    assert in_block.pop("normal", N_ROWS) == N_ROWS
    for name, count in in_block.items():  # a hit goes on to its calibration, and common cases never enter
        assert count == 0 if CASE_SHARES.get(name, 0) > 0.2 else N_ROWS / 2 < count < N_ROWS
    assert list(on.method.fillna("")) == list(off.method.fillna(""))
    assert_same(on, off, tolerance=1e-9)


def test_the_log_says_why_a_scan_leaves_the_block(scan, caplog):
    scan(traits="normal", tests="burden,acat-v")
    assert "each trait is tested alone" in caplog.text and "and not acat-v" in caplog.text

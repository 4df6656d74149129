"""Whole scans give the same results with the block on and off, under the default calibration."""

from collections import Counter

import numpy as np
import pandas as pd
import pytest

from skatter.scan.worker import job, testing  # noqa: F401  (so that only testing's name is patched)
from skatter.stats.scores.alone import ModelMasks
from skatter.stats.scores.choice import SWITCH
from tests.cohorts import Cohort, assert_same

N, N_GENES = 6000, 4
N_ROWS = N_GENES * 2 * 4  # frequency limits and tests
CASE_SHARES = {"cases_1": 0.01, "cases_10": 0.1, "cases_22": 0.22, "cases_50": 0.5}
TRAITS = ["normal", "skewed", "five_points", *CASE_SHARES, "event"]


@pytest.fixture
def cohort(tmp_path):
    cohort, rng = Cohort.make(tmp_path, n=N, size=30), np.random.default_rng(1)
    people = cohort.people
    signal = np.nan_to_num(cohort.gene("G0")).clip(0, 1)[:, np.nanmean(cohort.gene("G0"), 0) < 0.1].sum(1)
    liability = 1.0 * signal + rng.standard_normal(N) + 0.7 * rng.standard_normal(N // 2).repeat(2)
    traits = {"normal": liability, "skewed": np.exp(0.5 * liability), "time": rng.exponential(1, N)}
    traits["five_points"] = np.digitize(liability, np.quantile(liability, [0.2, 0.4, 0.6, 0.8]))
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
def routes(monkeypatch):
    """Count each trait's rows that are run singly, and its sets that are tested with no block."""
    singly, alone, run_tests = Counter(), Counter(), testing.run_tests

    def counted(mask, tests):
        singly.update({mask.model.traits[k]: len(names) for k, names in tests.items()})
        return run_tests(mask, tests)

    def masks(variants, members, model, settings):
        alone.update(model.traits)
        return ModelMasks(variants, members, model, settings)

    monkeypatch.setattr(testing, "run_tests", counted)
    monkeypatch.setattr(testing, "ModelMasks", masks)
    return singly, alone


@pytest.mark.parametrize(
    ("traits", "options"),
    [
        (TRAITS[:-1], {}),
        (["event"], {"time": "time"}),
        (["normal", "skewed", "cases_10"], {"kinship": "kinship.tsv"}),
    ],
    ids=["unrelated", "survival", "related"],
)
def test_both_back_ends_agree(scan, cohort, routes, monkeypatch, traits, options):
    monkeypatch.chdir(cohort.folder)
    (singly, alone), tests = routes, "burden,skat,skato,burden-max"
    options = options | {"traits": traits, "max_maf": [0.005, 0.05], "loco": "pred.list", "tests": tests}
    on = scan(**options)
    assert not alone and not singly["normal"]
    for name in set(traits) - {"normal"}:  # a hit goes on to its calibration
        assert 0 < singly[name] < N_ROWS / 2
    singly.clear()
    monkeypatch.setenv(SWITCH, "1")
    off = scan(**options)
    assert singly == dict.fromkeys(traits, N_ROWS) and alone == dict.fromkeys(traits, N_GENES)
    assert list(on.method.fillna("")) == list(off.method.fillna(""))
    assert_same(on, off, tolerance=1e-9)


def test_every_other_test_takes_its_masks_from_the_block(scan, routes, monkeypatch, caplog):
    options = {
        "traits": "normal,cases_10",
        "tests": "all,burden-recessive",
        "max_maf": 0.05,
        "collapse_mac": 10,
    }
    on = scan(**options)
    assert not routes[1] and "is run a trait at a time, since a block gives it only scores" in caplog.text
    monkeypatch.setenv(SWITCH, "1")
    assert_same(on, scan(**options), tolerance=1e-7)
    assert f"with no block, which is slower, since {SWITCH} is set" in caplog.text


def test_the_log_says_why_a_trait_is_slower(scan, caplog):
    scan(traits="cases_10", calibration="saddlepoint")
    assert "Speed: cases_10 is tested a trait at a time, since the calibration saddlepoint" in caplog.text

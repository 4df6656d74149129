from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from skatter.engine.verdict import PValueCounts
from skatter.runs.rows import RowKind

N_SETS = 3000


def verdict_of(z, control_z=None, kind="scan", **options):
    masks = {"lof": z} | ({} if control_z is None else {"synonymous": control_z})
    manifest = SimpleNamespace(
        kind=kind,
        options=options,
        inputs={},
        traits={"y": None},
        settings=SimpleNamespace(mask_tests=["burden"]),
        mask_kinds=[RowKind(name, 0.01, "burden") for name in masks],
        controls={name: name == "synonymous" for name in masks},
    )
    counts, scores = PValueCounts(manifest, np.arange(1)), np.column_stack(list(masks.values()))[:, None]
    for part in np.array_split(scores, 3):
        counts.add(-stats.chi2.logsf(part**2, 1) / np.log(10), part, np.ones(part.shape))
    return counts.verdicts()[0]


@pytest.fixture
def null():
    return np.random.default_rng(1).normal(size=N_SETS)


def test_null_p_values_pass_with_ratios_near_one(null):
    found = verdict_of(null)
    assert (found.verdict, found.likely_cause) == ("ok", None)
    assert (found.tail_ratio, found.bulk_ratio) == pytest.approx((1, 1), abs=0.2)


def test_many_true_genes_are_not_inflation(null):
    null[:300] += np.linspace(-8, 8, 300)
    assert np.median(null**2) / 0.455 > 1.15
    assert verdict_of(null).verdict == "ok"


def test_the_remedy_is_an_option_that_was_not_used(null):
    assert verdict_of(1.3 * null).remedy == "use --pcs auto and --kinship auto"
    assert verdict_of(1.3 * null, pcs=["auto"]).remedy == "use --kinship auto"
    assert "--loco" in verdict_of(1.3 * null, pcs=["auto"], kinship=["auto"]).remedy
    assert "asymptotic" in verdict_of(1.3 * null, calibration="asymptotic").remedy
    assert "study" in verdict_of(1.3 * null, kind="meta").remedy


def test_burdens_that_point_one_way_suggest_batches(null):
    assert "batches" in verdict_of(1.2 * null + 0.4).likely_cause


def test_a_negative_control_needs_no_bulk(null):
    tailed = np.where(np.arange(N_SETS) < 150, 2.5, null)
    assert verdict_of(tailed).verdict == "ok"
    assert verdict_of(null, tailed).verdict == "inflated"


def test_a_few_sets_are_not_judged(null):
    assert verdict_of(3 * null[:50]).verdict == "too_few_sets"

"""Cox's model against its dense twin, and its calibration."""

import numpy as np
import pytest
from scipy import stats

import skatter
from skatter.stats.distributions import covariance
from skatter.stats.effects import firth
from tests import dense
from tests.cohorts import random_genotypes
from tests.dense_cox import Cox, random_survival


def weighted(genotypes):
    g, _, maf = dense.prepare(genotypes)
    return g * dense.beta_weights(maf)


@pytest.mark.parametrize("delayed", [False, True])
@pytest.mark.parametrize("n_covariates", [0, 2])
def test_the_tests_equal_a_dense_twins(delayed, n_covariates):
    rng = np.random.default_rng(1)
    genotypes = random_genotypes(rng, 400, 10)
    g = weighted(genotypes)
    covariates, events, time, entry = random_survival(rng, 400, signal=0.03 * g.sum(axis=1), delayed=delayed)
    covariates = covariates[:, :n_covariates]
    given = covariates if n_covariates else None
    null = skatter.fit_null(events, given, time=time, entry_time=entry, calibration="asymptotic")
    found = skatter.associate(genotypes, null, tests="all").set_index("test")
    assert set(found.status) == {"ok"}
    twin = Cox(events, time, covariates, entry)
    (u, v), larger = twin.summary(g), twin.with_column(g.sum(axis=1) / 25)
    assert found.statistic["burden"] == pytest.approx(u.sum() ** 2 / v.sum(), rel=1e-7)
    assert found.p["skat"] == pytest.approx(dense.mixture_tail(np.linalg.eigvalsh(v), u @ u), rel=1e-5)
    assert found.statistic["burden-lrt"] == pytest.approx(2 * (larger.log_likelihood - twin.log_likelihood))
    assert 25 * found.beta["burden-lrt"] == pytest.approx(larger.beta[-1], rel=1e-6)


@pytest.mark.parametrize("delayed", [False, True])
def test_a_hit_has_firths_hazard_ratio(delayed, monkeypatch):
    rng = np.random.default_rng(2)
    carrier = 1.0 * (np.arange(500) < 15)
    covariates, events, time, entry = random_survival(rng, 500, 0.15, 1.5 * carrier, delayed)
    null = skatter.fit_null(events, covariates, time=time, entry_time=entry)
    twin = Cox(events, time, covariates, entry).with_column(carrier, firth=True)
    row = skatter.associate(carrier, null, tests="burden-max").iloc[0]
    assert row.method.endswith("+firth")
    assert (row.beta, row.se) == pytest.approx((twin.beta[-1], twin.se[-1]), rel=1e-4)


@pytest.mark.parametrize("test", ["burden-max", "burden-lrt"])
def test_carriers_alone_give_nearly_the_same_effect_in_a_large_cohort(monkeypatch, test):
    carrier = 1.0 * (np.arange(20_000) < 100)
    covariates, events, time, _ = random_survival(np.random.default_rng(3), 20_000, 0.05, 1.2 * carrier)
    null, rows = skatter.fit_null(events, covariates, time=time), []
    for bound in (0, -np.inf):
        monkeypatch.setattr(firth, "WHOLE_FIT_BELOW", bound)
        rows.append(skatter.associate(carrier, null, tests=test).iloc[0][["beta", "se", "mlog10p"]].tolist())
    assert rows[0] != rows[1] == pytest.approx(rows[0], rel=0.02)


@pytest.mark.parametrize("share", [0.01, 0.2, 0.7])
@pytest.mark.parametrize("delayed", [False, True])
def test_the_calibrated_variance_is_near_the_observed_information(share, delayed):
    rng = np.random.default_rng(4)
    covariates, events, time, entry = random_survival(rng, 30_000, share, delayed=delayed)
    genotypes = rng.binomial(2, 0.1, 30_000)
    nulls = (
        skatter.fit_null(events, covariates, time=time, entry_time=entry, calibration=own)
        for own in ("auto", "asymptotic")
    )
    calibrated, observed = (skatter.associate(genotypes, null, tests="burden").statistic[0] for null in nulls)
    assert calibrated == pytest.approx(observed, rel=0.05)


def test_two_early_events_in_a_few_carriers_are_not_overrated():
    rng = np.random.default_rng(5)
    _, events, time, _ = random_survival(rng, 20_000, 0.01)
    carriers = [*np.flatnonzero(events)[np.argsort(time[events > 0])[:2]], *np.flatnonzero(events == 0)[:8]]
    row = skatter.associate(
        np.bincount(carriers, minlength=20_000), skatter.fit_null(events, time=time)
    ).iloc[0]
    chance = stats.binom.sf(1, 10, events.mean())
    assert chance / 4 < row.p < 1.2 * chance


def test_a_set_too_large_for_a_dense_matrix_has_nearly_the_same_p(monkeypatch):
    rng = np.random.default_rng(6)
    genotypes, (covariates, events, time, _) = random_genotypes(rng, 3000, 60), random_survival(rng, 3000)
    null = skatter.fit_null(events, covariates, time=time, calibration="asymptotic")
    exact = skatter.associate(genotypes, null)
    monkeypatch.setattr(covariance, "DENSE_LIMIT", 20)
    large = skatter.associate(genotypes, null)
    assert "lanczos" in large.method[1]
    assert list(large.p) == pytest.approx(list(exact.p), rel=0.01)

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

from skatter import InputError, associate, fit_null
from skatter.stats.distributions.bernoulli import two_sided_log_p
from skatter.stats.tails.binomials import Binomials
from skatter.stats.tails.published.small_sample import draw_phenotypes
from tests import dense
from tests.cohorts import assert_same, random_genotypes, random_traits


def test_bootstraps_follow_the_conditional_distribution():
    mean = np.array([0.1, 0.5, 0.8, 0.3, 0.6])
    drawn = np.unpackbits(draw_phenotypes(mean, 2, 40_000, np.random.default_rng(0)), axis=1)
    pairs = list(itertools.combinations(range(5), 2))
    odds = np.array([np.prod((mean / (1 - mean))[list(pair)]) for pair in pairs])
    counts = [np.sum(drawn[a] & drawn[b]) for a, b in pairs]
    assert stats.chisquare(counts, 40_000 * odds / odds.sum()).pvalue > 0.001


def test_bootstraps_keep_the_case_count_across_blocks():
    mean = np.random.default_rng(0).uniform(0.01, 0.5, 1300)
    drawn = np.unpackbits(draw_phenotypes(mean, round(mean.sum()), 2000, np.random.default_rng(1)), axis=1)
    assert set(drawn.sum(0)) == {round(mean.sum())}
    assert np.abs(drawn.mean(1) - mean).max() < 0.05


@pytest.mark.parametrize("bootstraps", [0, 2000])
def test_the_small_sample_adjustment_from_equation_10(bootstraps):
    rng = np.random.default_rng(5)
    raw, (covariates, _, y) = random_genotypes(rng, 120, 9), random_traits(rng, 120)
    null = fit_null(y, covariates, bootstraps=bootstraps)
    model = dense.Model(y, covariates)
    g, _, maf = dense.prepare(raw)
    rows = associate(raw, null).set_index("test")
    assert set(rows.method.str.removesuffix("+firth")) == {"small-sample"}
    for test, columns in (
        ("skat", g * dense.beta_weights(maf)),
        ("burden", g @ dense.beta_weights(maf)[:, None]),
    ):
        u, singular, _ = np.linalg.svd(
            np.sqrt(model.d)[:, None] * model.adjusted(columns), full_matrices=False
        )
        values, fourth = singular**2, (3 * model.mu**2 - 3 * model.mu + 1) / model.d
        overlap = (u**2).T @ u**2
        c = (u**2).T @ (u**2 * fourth[:, None]) + (1 - overlap) + 2 * ((u.T @ u) ** 2 - overlap) - 1
        adjusted = values * np.sqrt(np.diag(c) / 2)
        df = np.sum(adjusted**2) ** 2 / np.sum(adjusted**4)
        if bootstraps:
            drawn = np.unpackbits(null._model.bootstraps, axis=1)
            df = 12 / stats.kurtosis(np.sum((columns.T @ (drawn - model.mu[:, None])) ** 2, 0))
        q = np.sum((columns.T @ model.r) ** 2)
        assert rows.p[test] == pytest.approx(
            stats.chi2.sf((q - values.sum()) * np.sqrt(2 * df / (values @ c @ values)) + df, df), rel=1e-4
        )
    assert 0 < rows.p["skato"] <= 1


def test_few_carriers_are_enumerated():
    values = np.array([1.0, 1, 2, -1])
    means = np.array([0.01, 0.2, 0.05, 0.1])
    outcomes = np.array(list(itertools.product((0, 1), repeat=4)))
    chances = np.prod(np.where(outcomes, means, 1 - means), 1)
    sums = (outcomes - means) @ values
    wanted = chances @ (stats.norm.sf(2.5, sums, 0.1) + stats.norm.cdf(-2.5, sums, 0.1))
    assert np.exp(two_sided_log_p(values, means, np.ones(4), 0.01, 2.5)) == pytest.approx(wanted)


@pytest.mark.parametrize(("size", "cases"), [(40, 3), (40, 8), (500, 14), (500, 60), (200, 120)])
def test_the_saddlepoint_lies_between_the_binomial_tails(size, cases):
    found = two_sided_log_p(
        np.ones(1), np.full(1, 0.01), np.full(1, float(size)), 1e-4 * size, cases - 0.01 * size
    )
    at_least, more = stats.binom.logsf([cases - 1, cases], size, 0.01)
    assert max(more, at_least - 4) < found < at_least


def test_the_saddlepoint_with_every_sample_exact():
    rng = np.random.default_rng(1)
    g = rng.binomial(2, 0.004, 5000).astype(float)
    covariates, _, y = random_traits(rng, 5000, 0.02, 2.2 * g)
    model = dense.Model(y, covariates)
    adjusted = model.adjusted(g[:, None])[:, 0]
    score = g @ model.r
    mu = model.mu

    def tail(s):
        def tilted(t):
            return mu * np.exp(t * adjusted) / (1 - mu + mu * np.exp(t * adjusted))

        t = optimize.brentq(lambda t: adjusted @ (tilted(t) - mu) - s, -300, 20)
        w = np.sqrt(2 * (t * s - np.sum(np.log(1 - mu + mu * np.exp(t * adjusted)) - t * adjusted * mu)))
        return stats.norm.sf(
            w + np.log(abs(t) * np.sqrt(adjusted**2 @ (tilted(t) * (1 - tilted(t)))) / w) / w
        )

    rows = associate(g, fit_null(y, covariates, calibration="saddlepoint"), weights="flat")
    assert list(rows.method) == ["saddlepoint+firth", "saddlepoint", "saddlepoint"]
    assert list(rows.p) == pytest.approx([tail(score) + tail(-score)] * 3, rel=0.01)
    assert rows.p[0] > 100 * model.burden(g)
    beta, _, inverse = dense.logistic(np.column_stack([model.x, g]), y, firth=True)
    assert (rows.beta[0], rows.se[0]) == pytest.approx((beta[-1], inverse[-1, -1] ** 0.5), rel=1e-3)


def test_the_convolution_agrees_with_simulation():
    rng = np.random.default_rng(0)
    sizes = rng.integers(11, 100, 12).astype(float)
    weights = rng.uniform(0.7, 1, 12)
    squares = (rng.binomial(sizes.astype(int), 0.01, (1_000_000, 12)) - 0.01 * sizes) ** 2 @ weights**2
    for target in (0.02, 1e-3, 1e-4):
        found = Binomials(sizes, np.full(12, 0.01), weights).far_squares_log_p(
            np.quantile(squares, 1 - target), -20
        )
        assert np.exp(found) == pytest.approx(target, rel=0.25)


def test_a_category_with_no_cases_is_named_and_adds_nothing(caplog):
    rng = np.random.default_rng(2)
    raw, (covariates, _, y) = random_genotypes(rng, 400, 8, missing=0), random_traits(rng, 400)
    y[:40] = 0
    frame = pd.DataFrame({"age": covariates[:, 0], "site": np.where(np.arange(400) < 40, "far", "near")})
    null = fit_null(y, frame, calibration="asymptotic")
    without = fit_null(y[40:], covariates[40:, 0], calibration="asymptotic")
    assert "covariate site=far predicts 40 samples perfectly" in caplog.text
    assert_same(
        associate(raw, null, weights="flat"), associate(raw[40:], without, weights="flat"), ("mlog10p",), 1e-6
    )
    for calibration in ("small-sample", "saddlepoint"):
        assert set(associate(raw, fit_null(y, frame, calibration=calibration), tests="all").status) == {"ok"}


def test_complete_separation_is_survived_and_named(caplog):
    rng = np.random.default_rng(2)
    raw, (covariates, _, y) = random_genotypes(rng, 300, 8), random_traits(rng, 300)
    rows = associate(raw, fit_null(y, pd.DataFrame({"age": covariates[:, 0], "leak": y})))
    assert "covariate leak separates cases from controls" in caplog.text
    assert rows.p.min() > 0.05


def test_too_few_cases():
    with pytest.raises(InputError, match="3 cases and 97 controls"):
        fit_null(np.arange(100) < 3)


def gaps_from_firth(row, genotypes, covariates, cases):
    """The estimate's error in standard errors, and the standard error's relative one."""
    design = np.column_stack([np.ones(len(cases)), covariates, genotypes.sum(1)])
    beta, _, inverse = dense.logistic(design, cases, True)
    return (row.beta - beta[-1]) / row.se, row.se / inverse[-1, -1] ** 0.5 - 1


def test_a_modest_effect_in_a_large_cohort_is_near_firths():
    rng, gaps = np.random.default_rng(0), []
    covariates, _, cases = random_traits(rng, 20_000, risk=0.03)
    null = fit_null(cases, covariates)
    while len(gaps) < 6:
        genotypes = 1.0 * (rng.random((20_000, 4)) < 0.003 * (1 + 0.9 * cases[:, None]))
        row = associate(genotypes, null, tests="burden", weights="flat").iloc[0]
        if 1e-3 < row.p < 0.05:
            gaps.append(gaps_from_firth(row, genotypes, covariates, cases))
    assert np.abs(gaps).max() < 0.03


def test_a_gene_behind_half_of_the_cases_has_firths_own_estimate():
    rng = np.random.default_rng(0)
    covariates, _, cases = random_traits(rng, 12_000, risk=0.01)
    genotypes = 1.0 * (rng.random((12_000, 4)) < np.where(cases, 0.15, 0.003)[:, None])
    row = associate(genotypes, fit_null(cases, covariates), tests="burden", weights="flat").iloc[0]
    assert np.abs(gaps_from_firth(row, genotypes, covariates, cases)).max() < 1e-3


@pytest.mark.parametrize(("n", "survival"), [(400, False), (400, True), (20_000, False)])
@pytest.mark.parametrize("carriers_are_cases", [False, True])
def test_refits_reach_their_limit_if_carriers_are_alike_and_a_call_is_missing(
    n, survival, carriers_are_cases
):
    """The limit predicts the six carriers perfectly, and the person with a missing call."""
    cases = np.arange(n) < n // 10
    cases, genotypes = ~cases if carriers_are_cases else cases, np.zeros((n, 3))
    genotypes[-np.arange(1, 7), np.arange(6) % 3], genotypes[-7, 0] = 1, np.nan
    null = fit_null(cases, time=1 + np.arange(n) if survival else None, bootstraps=0)
    found = associate(genotypes, null, tests="burden-lrt,mist-f", collapse_mac=0).set_index("test")
    assert found.status[["burden-lrt", "mist-f"]].eq("ok").all() and not found.status.eq("failed").any()
    if not survival:
        before, after = (-size * stats.entropy([n // 10, size - n // 10]) for size in (n, n - 7))
        assert found.statistic["burden-lrt"] == pytest.approx(
            2 * (after - before), rel=1e-4 if n < 1000 else 0.1
        )
        assert np.isnan(found.beta["burden-lrt"])

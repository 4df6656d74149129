"""STAAR against a dense twin."""

import mpmath
import numpy as np
import pytest
from scipy import stats

import skatter
from skatter.stats.distributions.tails import log_t_tails
from tests import dense
from tests.cohorts import random_genotypes, random_traits


def twin_ps(model, genotypes, scores):
    """By test: the p-values that it combines."""
    usable = np.nanmax(genotypes, axis=0) > np.nanmin(genotypes, axis=0)
    (g, called, maf), ranks = dense.prepare(genotypes), 1 - 10 ** (-scores[usable] / 10)
    own = np.array([model.burden(column) for column in g.T])
    if not model.binary:
        df, z2 = len(g) - model.x.shape[1], stats.chi2.isf(own, 1)
        own = stats.f.sf(z2 * (df - 1) / (df - z2), 1, df - 1)
    ps, rare = {"staar-b": [], "staar-s": [], "staar-a": []}, called.sum(axis=0) <= 10
    for w in (dense.beta_weights(maf), 1):
        for a in (np.ones(len(maf)), *ranks.T):
            shares = a * w**2 * maf * (1 - maf)
            ps["staar-b"].append(model.burden(g @ (a * w)))
            ps["staar-s"].append(model.skat(g * np.sqrt(a) * w))
            pooled = model.burden(g @ (a * w * rare))
            ps["staar-a"].append(dense.cauchy([*own[~rare], pooled], [*shares[~rare], shares[rare].mean()]))
    return ps | {"staar-o": np.concatenate(list(ps.values()))}


def test_against_a_dense_twin():
    rng = np.random.default_rng(0)
    genotypes, scores = random_genotypes(rng, 600, 15), rng.exponential(5, (15, 2))
    covariates, *traits = random_traits(rng, 600, signal=0.3 * np.nan_to_num(genotypes[:, 0]))
    for trait in traits:
        null = skatter.fit_null(trait, covariates, calibration="asymptotic")
        wanted = twin_ps(dense.Model(trait, covariates), genotypes, scores)
        found = skatter.associate(genotypes, null, tests=list(wanted), scores=dict(enumerate(scores.T)))
        assert list(found.p) == pytest.approx([dense.cauchy(own) for own in wanted.values()], rel=1e-5)


@pytest.mark.parametrize(("t", "df"), [(0.3, 5), (8, 100), (40, 2000), (60, 200_000), (500, 300)])
def test_students_tail(t, df):
    wanted = mpmath.log(mpmath.betainc(df / 2, 0.5, 0, mpmath.mpf(df) / (df + t * t), regularized=True))
    assert log_t_tails(np.array([t]), df)[0] == pytest.approx(float(wanted), rel=1e-5)


def test_every_part_is_calibrated_for_few_cases():
    cases, genotypes = np.arange(20_000) < 100, np.zeros((20_000, 3))
    genotypes[98:112, 0] = genotypes[200:230, 1] = genotypes[300:305, 2] = 1
    options = {"tests": "staar-b,staar-s,staar-a,staar-o", "scores": {"a": [30, 3, 3]}, "collapse_mac": 0}
    calibrated, plain = (
        skatter.associate(genotypes, skatter.fit_null(cases, calibration=own), **options).p
        for own in ("auto", "asymptotic")
    )
    assert calibrated.min() > stats.binom.sf(1, 14, 0.005) / 4 > 1e-4 > plain.max()

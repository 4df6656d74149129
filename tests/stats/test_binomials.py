"""Convolved tails of a binary trait's scores, against plain simulation."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import skatter
from skatter.stats.tails.binomials import Binomials
from tests import dense

N = 20_000


def mid_p(drawn, observed):
    return np.clip(0.5 + (drawn / observed - 1) / 0.1, 0, 1).mean()


@settings(max_examples=12)
@given(st.integers(0, 10**6), st.sampled_from([2, 7, 60]), st.sampled_from([0.002, 0.03, 0.2, 0.32]))
def test_the_convolution_matches_simulated_counts(seed, n_scores, risk):
    rng = np.random.default_rng(seed)
    sizes, risks = np.rint(10 ** rng.uniform(1, 3.3, n_scores)), risk * rng.uniform(0.5, 1.5, n_scores)
    binomials = Binomials(sizes, risks, rng.uniform(10, 25, n_scores))
    scores = binomials.units * (rng.binomial(sizes.astype(int), risks, (100_000, n_scores)) - sizes * risks)
    squares, z = np.sum(scores**2, axis=1), np.abs(scores.sum(axis=1)) / scores.sum(axis=1).std()
    for level in (0.95, 0.995):
        at = np.quantile(squares, level)
        assert np.exp(binomials.squares_log_p(at)) == pytest.approx(mid_p(squares, at), rel=0.2)
        at = np.quantile(z, level)
        assert np.exp(binomials.burden_log_p(at)) == pytest.approx(mid_p(z**2, at**2), rel=0.2)


@pytest.fixture(scope="module")
def cohort():
    rng = np.random.default_rng(2)
    genotypes = np.zeros((N, 4))
    genotypes[np.arange(110), np.repeat(range(4), [15, 20, 30, 45])] = 1
    cases = np.zeros(N)
    cases[rng.choice(np.flatnonzero(~genotypes.any(axis=1)), 246, replace=False)] = 1
    for column, count in ((0, 2), (1, 1), (3, 1)):
        cases[np.flatnonzero(genotypes[:, column])[:count]] = 1
    return genotypes, cases


def test_a_modest_p_value_matches_permutation(cohort):
    genotypes, cases = cohort
    found = skatter.associate(genotypes, skatter.fit_null(cases), tests="burden,skat", weights="flat")
    assert found.method.str.contains("convolution").all()
    counts = genotypes.sum(axis=0).astype(int)
    drawn = np.random.default_rng(0).multivariate_hypergeometric([*counts, N - counts.sum()], 250, 200_000)
    drawn, observed = (own - counts * cases.mean() for own in (drawn[:, :4], cases @ genotypes))
    wanted = [
        mid_p(drawn.sum(axis=1) ** 2, observed.sum() ** 2),
        mid_p(np.sum(drawn**2, axis=1), observed @ observed),
    ]
    np.testing.assert_allclose(found.p, wanted, rtol=0.1)


def test_linked_variants_and_uneven_dosages_are_sampled(cohort):
    genotypes, cases = cohort
    uneven = genotypes * np.where(np.arange(N) % 3, 1, 2)[:, None]
    for own in (genotypes[:, [0, 0, 1, 2, 3]], uneven):
        assert skatter.associate(own, skatter.fit_null(cases), tests="skat").method[0] == "carriers+sampled"


def test_unequal_risks_leave_the_observed_count_its_own_chance():
    rng = np.random.default_rng(3)
    age = np.append(np.linspace(-2, 2.5, 9), rng.standard_normal(N - 9))
    cases = 1.0 * (rng.random(N) < 1 / (1 + np.exp(4.5 - 1.2 * age)))
    cases[:9] = np.arange(9) > 6
    found = skatter.associate(1.0 * (np.arange(N) < 9), skatter.fit_null(cases, age), tests="burden")
    design = np.column_stack([np.ones(N), age])
    law = np.ones(1)
    for risk in 1 / (1 + np.exp(-design[:9] @ dense.logistic(design, cases)[0])):
        law = np.convolve(law, [1 - risk, risk])
    assert "convolution" in found.method[0]
    assert found.p[0] == pytest.approx(law[2] / 2 + law[3:].sum(), rel=0.25)

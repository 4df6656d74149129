import math

import mpmath as mp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, linalg, optimize, stats

from skatter.stats.association.rare_common import _least_of_shares
from skatter.stats.distributions import tails
from skatter.stats.distributions.contour import (
    COARSE,
    FINE,
    NO_FLOOR,
    RANDOM,
    contour_for,
    log_tail_on,
    quantile,
)
from skatter.stats.distributions.skato import mixture_log_ps, skat_log_p, skato_log_p
from skatter.stats.distributions.spectrum import Spectrum, spectrum_of_blocks
from tests import dense

LOG10_PS = (-1e-6, -0.01, -0.3, -2, -8, -50, -500)
RHOS = np.array(dense.RHOS, float)


def ruben(values, counts, q):
    """log10 of the tail, as a series of chi-square tails with positive coefficients."""
    least, q = mp.mpf(min(values)), mp.mpf(q)
    ratios = [1 - least / v for v in values]
    half_df = mp.mpf(sum(counts)) / 2
    x = q / least / 2
    coefficient = mp.fprod((least / v) ** (mp.mpf(c) / 2) for v, c in zip(values, counts))
    tail = mp.gammainc(half_df, x, regularized=True)
    rise = mp.exp(half_df * mp.log(x) - x - mp.loggamma(half_df + 1))
    total = mp.mpf(0)
    sums = [mp.mpf(0)] * len(values)
    k = 0
    while k < x - half_df or coefficient * tail > 1e-25 * total:
        total, k = total + coefficient * tail, k + 1
        sums = [ratio * (own + coefficient) for ratio, own in zip(ratios, sums)]
        coefficient = mp.fdot(counts, sums) / (2 * k)
        tail, rise = tail + rise, rise * x / (half_df + k)
    return float(mp.log10(total))


def hypoexponential(values, q):
    """log10 of the tail where each value stands twice, in closed form."""
    values = [mp.mpf(v) for v in values]
    return float(
        mp.log10(
            mp.fsum(mp.exp(-q / (2 * v)) * mp.fprod(v / (v - w) for w in values if w != v) for v in values)
        )
    )


def point_and_log10_tails(values, log10_p):
    """Both ways that skatter reaches a tail: from eigenvalues, and from the decomposition that SKAT uses."""
    q = quantile(values, 0 * values, 0.0, 0.0, log10_p * math.log(10), values.sum())
    found = [log_tail_on(contour_for(values, 0 * values, FINE), 0.0, 0.0, q, NO_FLOOR)[0]]
    if len(values) <= 400:
        found.append(skat_log_p(Spectrum.of_matrix(np.diag(values)), q))
    return q, np.array(found) / math.log(10)


@pytest.mark.parametrize(
    ("values", "counts"),
    [
        ([1], [1]),
        ([1, 0.3], [1, 1]),
        ([2, 1, 0.5], [1, 1, 1]),
        ([1, 0.6, 0.3], [1, 9, 40]),
        ([3, 1, 0.8], [1, 999, 4000]),
        ([1], [5000]),
    ],
)
def test_tails_agree_with_mpmath(values, counts):
    for log10_p in LOG10_PS:
        q, found = point_and_log10_tails(np.repeat(values, counts).astype(float), log10_p)
        with mp.workdps(40):
            assert found == pytest.approx(ruben(values, counts, q), abs=1e-8)
        assert found == pytest.approx(log10_p, rel=1e-3)


@pytest.mark.parametrize(("count", "smallest"), [(2, 1e-9), (8, 1e-6), (60, 1e-10), (60, 0.5)])
def test_widely_spread_eigenvalues_agree_with_mpmath(count, smallest):
    values = np.geomspace(1, smallest, count)
    for log10_p in LOG10_PS:
        q, found = point_and_log10_tails(values.repeat(2), log10_p)
        with mp.workdps(120):
            assert found == pytest.approx(hypoexponential(values, q), abs=1e-8)


@pytest.mark.parametrize(
    ("x", "df"), [(1e-9, 1), (3, 1), (1300, 1), (1e5, 1), (0.1, 7.5), (1500, 3), (9000, 5000), (5e4, 0.2)]
)
def test_chi_square_tails(x, df):
    with mp.workdps(60):
        wanted = float(mp.log(mp.gammainc(mp.mpf(df) / 2, mp.mpf(x) / 2, regularized=True)))
    assert tails.log_chi2_tail(x, df) == pytest.approx(wanted, rel=1e-10)
    assert tails.chi2_quantiles(wanted, np.array([df]))[0] == pytest.approx(x, rel=1e-6)
    if df == 1:
        assert tails.log_two_sided(x**0.5) == pytest.approx(wanted, rel=1e-10)
        assert tails.two_sided_z(wanted) == pytest.approx(x**0.5, rel=1e-8)


@pytest.mark.parametrize("log_ps", [(-1000, -2), (-40, -41, -1e-9), (-1e-12, -2e-12), (-0.5, -3)])
def test_combinations_stay_accurate_at_both_ends(log_ps):
    with mp.workdps(500):
        ps = [mp.exp(x) for x in log_ps]
        cauchy = mp.log(0.5 - mp.atan(mp.fsum(mp.cot(mp.pi * p) for p in ps) / len(ps)) / mp.pi)
        tippett = mp.log(1 - (1 - min(ps)) ** len(ps))
    assert tails.cauchy(log_ps) == pytest.approx(float(cauchy), rel=1e-9)
    assert tails.tippett(list(log_ps)) == pytest.approx(float(tippett), rel=1e-9, abs=1e-15)


def test_a_p_of_one_does_not_hide_a_signal():
    assert tails.cauchy([0, -20]) == pytest.approx(-20 + math.log(2), abs=1e-6)


def skato(matrix, scores):
    spectrum = Spectrum.of_matrix(matrix)
    squares = scores @ scores
    burden = scores.sum()
    each = mixture_log_ps(spectrum, squares, burden, RHOS)
    return skato_log_p(spectrum, squares, burden, RHOS, each), each


@pytest.mark.parametrize(("size", "shared"), [(2, 0), (3, 30), (8, 0.5), (25, 0)])
@pytest.mark.parametrize("target", [0.97, 0.5, 0.01])
def test_exact_skato_agrees_with_simulation(size, shared, target):
    rng = np.random.default_rng(size)
    root = (np.diag(rng.uniform(0.3, 2, size)) + 0.2 * rng.standard_normal((size, size))) + shared
    matrix = root @ root.T
    draws = rng.standard_normal((500_000, size)) @ root.T
    forms = np.outer(np.sum(draws**2, 1), 1 - RHOS) + np.outer(draws.sum(1) ** 2, RHOS)
    least = (1 - forms.argsort(0).argsort(0) / len(draws)).min(1)
    chosen = np.argsort(least)[int(target * len(draws))]
    log_p, each = skato(matrix, draws[chosen])
    assert math.exp(log_p) == pytest.approx(
        target, abs=4.5 * math.sqrt(target * (1 - target) / len(draws)) + 1e-4
    )
    for rho, own, q in zip(RHOS, each, forms[chosen]):
        values = np.linalg.eigvalsh(root.T @ ((1 - rho) * np.eye(size) + rho) @ root)
        assert math.exp(own) == pytest.approx(dense.mixture_tail(values, q), abs=1e-6)


def union_in_the_plane(forms, least):
    """log P(any 2 x 2 form passes its quantile at `least`), by integrating over directions."""

    def log_chance(pairs):
        angles = np.linspace(0, np.pi, 200_000, endpoint=False)
        directions = np.array([np.cos(angles), np.sin(angles)])
        radii = np.min(
            [q / np.maximum(np.sum(directions * (form @ directions), 0), 1e-300) for form, q in pairs], 0
        )
        return np.log(np.mean(np.exp((radii.min() - radii) / 2))) - radii.min() / 2

    bounds = [np.trace(form) * np.array([1e-3, 10 - 3 * least]) for form in forms]
    quantiles = [
        optimize.brentq(lambda q, f=form: log_chance([(f, q)]) - least, *b, rtol=1e-9)
        for form, b in zip(forms, bounds)
    ]
    return log_chance(list(zip(forms, quantiles)))


@pytest.mark.parametrize("scores", [(9, 4), (-30, 45)])
def test_skato_is_exact_far_into_the_tail(scores):
    root = np.array([[1.0, 0.2], [-0.3, 1.4]])
    log_p, each = skato(root @ root.T, np.array(scores, float))
    forms = [root.T @ ((1 - rho) * np.eye(2) + rho) @ root for rho in RHOS]
    assert log_p == pytest.approx(union_in_the_plane(forms, each.min()), abs=1e-4)


@pytest.mark.parametrize("statistics", [(2.0, 1.0), (25.0, 3.0), (90.0, 110.0)])
def test_the_adaptive_burden_is_exact_far_into_the_tail(statistics):
    least, log_p = _least_of_shares(*((q, np.ones(1)) for q in statistics))
    forms = [np.diag([1 - share, share]) for share in np.linspace(0, 1, 5)]
    assert log_p == pytest.approx(union_in_the_plane(forms, least), abs=1e-4)


def test_the_adaptive_skat_agrees_with_importance_sampling_near_1e_43():
    rng = np.random.default_rng(0)
    first = np.geomspace(0.5, 0.01, 30)
    second = np.array([0.8, 0.36, 0.28, 0.27])
    least, log_p = _least_of_shares((110.0, first), (1.0, second))
    forms = np.array([np.append((1 - share) * first, share * second) for share in np.linspace(0, 1, 5)])
    limits = np.array([quantile(f[f > 0], 0 * f[f > 0], 0.0, 0.0, least, 50.0) for f in forms])
    tilts = np.array(
        [
            optimize.brentq(lambda t, f=f, q=q: np.sum(f / (1 - 2 * t * f)) - q, 0, 0.4999999 / f.max())
            for f, q in zip(forms, limits)
        ]
    )
    shrunk = 1 - 2 * tilts[:, None] * forms
    draws = np.concatenate([rng.standard_normal((100_000, 34)) ** 2 / own for own in shrunk]) @ forms.T
    log_ratios = np.logaddexp.reduce(draws * tilts + np.log(shrunk).sum(1) / 2, 1) - np.log(5)
    weights = (draws > limits).any(1) * np.exp(-least - log_ratios)
    assert least < -95
    assert math.exp(log_p - least) == pytest.approx(weights.mean(), abs=4 * stats.sem(weights))


@given(st.integers(0, 2**32), st.integers(1, 12), st.sampled_from([0, 3, 9]), st.floats(-4, 2))
def test_skato_lies_between_its_least_p_and_bonferroni(seed, size, spread, magnitude):
    rng = np.random.default_rng(seed)
    rank = rng.integers(1, size + 1)
    root = rng.standard_normal((size, rank)) * 10 ** (-spread * rng.random(rank)) + rng.integers(2)
    root *= 10 ** (-spread * rng.random((size, 1)))
    log_p, each = skato(root @ root.T, root @ rng.standard_normal(rank) * 10**magnitude)
    assert each.min() <= log_p <= min(0, each.min() + math.log(len(RHOS)) + 1e-9)


def test_a_noncentral_tail_and_its_density():
    contour = contour_for(np.full(3, 2.0), np.array([1.0, 3, 0]), FINE)
    log_sf, log_density = log_tail_on(contour, 0.5, 4.0, 40.0, NO_FLOOR)
    assert log_sf == pytest.approx(stats.ncx2.logsf(19, 3, 8), abs=1e-9)
    assert math.exp(log_density) == pytest.approx(
        integrate.quad(stats.ncx2(3, 8).pdf, 18.999, 19.001)[0] / 0.004, rel=1e-6
    )


def test_blocks_decompose_as_their_whole():
    rng = np.random.default_rng(1)
    blocks = [(root := rng.standard_normal((size, size + 1))) @ root.T for size in (1, 6, 9)]
    parts = spectrum_of_blocks(blocks)
    whole = Spectrum.of_matrix(linalg.block_diag(*blocks))
    assert mixture_log_ps(parts, 300.0, 12.0, RHOS) == pytest.approx(
        mixture_log_ps(whole, 300.0, 12.0, RHOS), abs=1e-9
    )


@given(st.integers(0, 2**32), st.integers(1, 120), st.sampled_from([0.1, 1, 9]))
def test_a_shared_contour_gives_each_tail_as_its_own_does(seed, size, spread):
    rng = np.random.default_rng(seed)
    values, loads = 10 ** (-spread * rng.random((2, size))) * [[1], [rng.random()]]
    shared = contour_for(values, loads, COARSE)
    for _ in range(40):
        shift, x2 = 10 ** rng.uniform(-2, 2), rng.choice([RANDOM, 10 ** rng.uniform(-2, 3)])
        mean = values.sum() + (loads.sum() + shift) * abs(x2)
        q = mean * 10 ** (rng.choice([0.1, 0.5, 3]) * rng.uniform(-0.5, 1))
        found, wanted = (
            log_tail_on(contour, shift, x2, q, NO_FLOOR)[0]
            for contour in (shared, contour_for(values, loads, FINE))
        )
        assert found == pytest.approx(wanted, abs=3e-5)

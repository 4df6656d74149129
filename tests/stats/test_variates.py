"""The sampler's counts and sums have the laws that they should."""

import itertools

import numpy as np
import pytest
from scipy import special, stats

from skatter.compiled.kernel import kernel
from skatter.compiled.lanes import LANES, load, spread, store
from skatter.stats.tails.sampling.empirical import TILTS, EmpiricalLaw, level_of, levels_of
from skatter.stats.tails.sampling.variates import binomials, first_chances, normals, sums_of_bins

N_DRAWS = 20_000


@kernel
def draw(rng, sizes, tilts, laws, found):
    room = np.empty((6, LANES))
    for at in range(0, N_DRAWS * LANES, LANES):
        odds, of_none, _ = first_chances(load(sizes, 0), load(tilts, 0) - spread(3.0))
        store(found[0], at, binomials(rng, load(sizes, 0), odds, of_none))
        store(found[1], at, sums_of_bins(rng, laws, 0, levels_of(load(tilts, 0)), load(sizes, 0), room))
        store(found[2], at, normals(rng))


def test_each_lane_follows_its_own_law():
    rng = np.random.default_rng(0)
    sizes = np.array([0.0, 1, 5, 12, 13, 90, 400, 5000])
    tilts = np.array([1.0, 2.5, -1, 0, 0.3, -0.2, 0.01, 0.1])
    law, found = EmpiricalLaw.of(rng.lognormal(0, 0.6, 20_000)), np.empty((3, N_DRAWS, LANES))
    draw(rng, sizes, tilts, law.tilted, found)
    assert not found[:2, :, 0].any()
    for size, tilt, counts, sums in list(zip(sizes, tilts, found[0].T, found[1].T))[1:]:
        points = np.unique(counts)
        wanted = stats.binom.cdf(points, size, special.expit(tilt - 3))
        assert np.mean(counts <= points[:, None], axis=1) == pytest.approx(wanted, abs=0.012)

        shares = law.shares * np.exp(TILTS[level_of(tilt)] * np.array(law.values))
        plain = rng.multinomial(int(size), shares / shares.sum(), N_DRAWS) @ law.values
        plain += np.sqrt(size * law.spread) * rng.standard_normal(N_DRAWS)
        assert stats.ks_2samp(sums, plain).statistic < 0.02


def test_any_two_lanes_are_independent():
    law, found = EmpiricalLaw.of(np.arange(100.0)), np.empty((3, N_DRAWS, LANES))
    draw(np.random.default_rng(0), np.ones(LANES), np.zeros(LANES), law.tilted, found)
    assert min(stats.kstest(lane, "norm").pvalue for lane in found[2].T) > 1e-3
    quintiles = (5 * stats.norm.cdf(found[2].T)).astype(int)
    for first, second in itertools.combinations(quintiles, 2):
        assert stats.chisquare(np.bincount(5 * first + second)).pvalue > 1e-4

"""Eight numbers at once give what each gives alone."""

import numba
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, special

from skatter.compiled.lanes import LANES, load, store
from skatter.stats.distributions.elementary import cos_and_sin, exp, log
from skatter.stats.distributions.skato import mixture_log_ps
from skatter.stats.distributions.spectrum import Spectrum, spectrum_of_blocks
from skatter.stats.distributions.tails import two_sided_z
from skatter.stats.distributions.tridiagonal import tridiagonalise


@numba.njit
def elementary(x):
    found = np.empty((4, len(x)))
    for at in range(0, len(x), LANES):
        cosine, sine = cos_and_sin(load(x, at))
        for row, values in enumerate((exp(load(x, at)), cosine, sine, log(exp(load(x, at))))):
            store(found, row * len(x) + at, values)
    return found


def test_elementary_functions():
    x = np.concatenate([np.linspace(-700, 700, 4000), np.geomspace(1e-30, 1, 80)])
    found = elementary(x)
    np.testing.assert_allclose(found[0], np.exp(x), 1e-15)
    np.testing.assert_allclose(found[3], np.log(found[0]), 1e-15)
    np.testing.assert_allclose(found[1:3], [np.cos(x), np.sin(x)], 0, 5e-15)
    assert elementary(np.array([-np.inf, 1e4] * 4))[0, :2].tolist() == [0, np.inf]


def test_the_normal_quantile():
    logs = -np.geomspace(0.01, 1e9, 60)
    np.testing.assert_allclose(
        [two_sided_z(own) for own in logs], -special.ndtri_exp(logs - np.log(2)), 1e-11
    )
    np.testing.assert_allclose(two_sided_z(-1e-12), np.sqrt(np.pi / 2) * 1e-12, 1e-9)


def test_both_reductions_keep_the_eigenvalues():
    rng = np.random.default_rng(0)
    for size in (2, 7, 8, 9, 33, 420):
        matrix = np.cov(rng.standard_normal((size, size + 2)))
        diagonal, beside = tridiagonalise(matrix)
        np.testing.assert_allclose(diagonal[0], matrix.sum() / size)
        np.testing.assert_allclose(
            linalg.eigvalsh_tridiagonal(diagonal, beside), np.linalg.eigvalsh(matrix), 0, 1e-12
        )


@given(st.integers(0, 2**32), st.integers(1, 10))
def test_the_spectrum_of_blocks_is_that_of_their_matrix(seed, count):
    """Blocks may repeat, be singular, or be multiples of the identity."""
    rng, blocks = np.random.default_rng(seed), []
    for _ in range(count):
        factor = rng.standard_normal((rng.integers(1, 9), rng.integers(1, 9))) * 10 ** rng.uniform(-2, 1)
        blocks.append([factor @ factor.T, np.eye(len(factor)), *blocks[-1:]][rng.integers(2 + bool(blocks))])
    matrix, rhos = linalg.block_diag(*blocks), np.array([0, 0.1, 0.9, 1])
    for squares in (0.5 * np.trace(matrix), 20 * np.trace(matrix)):
        ours, whole = (
            mixture_log_ps(own, squares, 2 * matrix.sum() ** 0.5, rhos)
            for own in (spectrum_of_blocks(blocks), Spectrum.of_matrix(matrix))
        )
        np.testing.assert_allclose(ours, whole, 1e-7, 1e-9)

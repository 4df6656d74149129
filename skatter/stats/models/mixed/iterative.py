"""Solving with the covariance of a family that is too large to invert."""

import numpy as np
from scipy import sparse

from skatter.arrays import Array

TOLERANCE, MOST_ITERATIONS = 1e-8, 5000
ELEMENTS_AT_ONCE = 1 << 19
N_PROBES = 128


def solve(covariance: sparse.csr_array, right: Array, tolerance: float = TOLERANCE) -> Array:
    """Solve the covariance against `right`, which is samples x columns."""
    width, solution = max(1, ELEMENTS_AT_ONCE // len(right)), np.empty(right.shape)
    for at in range(0, right.shape[1], width):
        solution[:, at : at + width] = _conjugate_gradients(covariance, right[:, at : at + width], tolerance)
    return solution


def _conjugate_gradients(covariance: sparse.csr_array, right: Array, tolerance: float) -> Array:
    """Solve for all columns at once, which SciPy's cannot do, scaled to a unit diagonal."""

    def dots(first: Array, second: Array) -> Array:
        return np.asarray(np.einsum("ij,ij->j", first, second) + 1e-300)

    scale = covariance.diagonal() ** -0.5
    scaled = sparse.csr_array(sparse.diags_array(scale) @ covariance @ sparse.diags_array(scale))
    residual = np.ascontiguousarray(right * scale[:, None])
    solution, direction = np.zeros_like(residual), residual.copy()
    size = dots(residual, residual)
    goal = tolerance**2 * size + 1e-299
    for _ in range(MOST_ITERATIONS):
        if (size <= goal).all():
            return np.asarray(solution * scale[:, None])
        image = scaled @ direction
        step = size / dots(direction, image)
        solution += step * direction
        residual -= step * image
        size, earlier = dots(residual, residual), size
        direction *= size / earlier
        direction += residual
    raise ArithmeticError("the covariance of a very large family is too near singular to solve with")


def probed(covariance: sparse.csr_array, kinship: sparse.csr_array) -> tuple[Array, float]:
    """Estimates of the diagonal of Sigma^-1, and of tr(Sigma^-1 K).

    A probe has random signs at every 128th sample. Relatives lie near each other, and so in different probes.
    """
    n = covariance.shape[0]
    places = np.arange(n), np.arange(n) % N_PROBES
    probes, signs = np.zeros((n, N_PROBES)), np.random.default_rng(0).choice([-1.0, 1.0], n)
    probes[places] = signs
    solved = solve(covariance, probes, 1e-6)
    return solved[places] * signs, float(np.vdot(solved, kinship @ probes))

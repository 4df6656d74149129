"""The spectrum of a covariance that is too large to form."""

from collections.abc import Callable

import numpy as np

from skatter.arrays import Array
from skatter.stats.distributions.spectrum import Spectrum

STEPS = 400
PROBES = 24


def approximate_spectrum(
    times: Callable[[Array], Array], size: int, trace: float, sum_of_squares: float
) -> Spectrum:
    """Lanczos steps from (1, ..., 1) find the large eigenvalues and their link with the burden.

    The other eigenvalues are replaced by two repeated values with the same first four moments.
    """
    rng = np.random.default_rng(0)
    steps = min(STEPS, size)
    basis = np.empty((steps, size))
    diagonal = np.empty(steps)
    beside = np.empty(steps)

    def outside(vectors: Array, known: Array) -> Array:
        for _ in range(2):
            vectors = vectors - known.T @ (known @ vectors)
        return vectors

    vector = np.ones(size)
    for k in range(steps):
        basis[k] = vector / np.linalg.norm(vector)
        image = times(basis[k])
        diagonal[k] = basis[k] @ image
        vector = outside(image, basis[: k + 1])
        beside[k] = np.linalg.norm(vector)
        if beside[k] < 1e-12 * trace:
            beside[k] = 0.0
            vector = outside(rng.standard_normal(size), basis[: k + 1])
    found = Spectrum.of_tridiagonal(diagonal, beside[:-1], size)

    total = trace - diagonal.sum()
    squares = sum_of_squares - diagonal @ diagonal - 2 * beside[:-1] @ beside[:-1]
    if steps == size or total < 1e-9 * trace or squares < 1e-13 * sum_of_squares:
        return found
    probes = outside(rng.choice([-1.0, 1.0], (size, PROBES)), basis)
    once = outside(times(probes), basis)
    twice = outside(times(once), basis)
    powers = np.array(
        [np.vdot(a, b) for a, b in ((probes, once), (once, once), (once, twice), (twice, twice))]
    )
    bulk = _matching_values(total, squares / total, powers)
    loads = np.append(found.loads, np.zeros(len(bulk)))
    return Spectrum(np.append(found.values, bulk), loads, found.shift, found.burden_variance)


def _matching_values(total: float, typical: float, powers: Array) -> Array:
    """Gauss's two-point rule for the eigenvalues weighted by themselves. `powers` gives only its shape."""
    second, third = powers[2] * powers[0] / powers[1] ** 2, powers[3] * powers[0] ** 2 / powers[1] ** 3
    variance = max(second - 1, 1e-12)
    half_skew = (third - 3 * second + 2) / (2 * variance) if variance > 1e-6 else 0.0
    gaps = half_skew + np.array([-1, 1]) * np.sqrt(half_skew**2 + variance)
    shares = np.abs(gaps[::-1]) / np.ptp(gaps)
    values = []
    for value, share in zip(typical * np.maximum(1 + gaps, 1e-2), shares):
        copies, remainder = divmod(total * share, value)
        values += [value] * int(copies) + [remainder]
    return np.array([value for value in values if value > 0])

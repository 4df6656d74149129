"""The variants' effects on one trait, under a sparse prior that is learned from the trait.

The model is z = R theta + noise, for the variants' z scores and correlations. Each theta comes from a mixture
of normal laws. Variational Bayes updates one at a time, and EM updates the mixture's shares (Kim et al.
2024). Each lane is one fold's model, and knows nothing of that fold's people.
"""

import numpy as np

from skatter.arrays import Array
from skatter.compiled.kernel import kernel
from skatter.compiled.lanes import LANES, aligned_zeros, load, spread, store
from skatter.stats.distributions.elementary import exp
from skatter.steps.polygenic.linkage import UNIT, Linkage

# Of theta, whose noise has variance 1.
VARIANCES = np.array([0.0, 0.5, 3.0, 15.0, 100.0, 2000.0])
SWEEPS = 12
LEAST_EXCESS = 0.005


@kernel
def sweep(z: Array, sizes: Array, correlations: Array, shares: Array, thetas: Array) -> Array:
    """Update each of `thetas` to its posterior mean, and count the variants that each component has.

    `z` and `thetas` are variants x LANES. `shares` and the counts are components x LANES.
    """
    kept, priors = VARIANCES / (1 + VARIANCES), shares / np.sqrt(1 + VARIANCES).reshape(-1, 1)
    counts, chances = aligned_zeros(len(kept), LANES), aligned_zeros(len(kept), LANES)
    first = at = 0
    for size in sizes:
        for variant in range(first, first + size):
            own = other = spread(0.0)
            for k in range(0, size - 1, 2):  # two sums, so that neither waits for the other
                own -= correlations[at + k] * load(thetas, (first + k) * LANES)
                other -= correlations[at + k + 1] * load(thetas, (first + k + 1) * LANES)
            if size % 2:
                own -= correlations[at + size - 1] * load(thetas, (first + size - 1) * LANES)
            own, total, mean = load(z, variant * LANES) + UNIT * (own + other), spread(0.0), spread(0.0)
            for k in range(len(kept)):
                chance = load(priors, k * LANES) * exp(own * own * (0.5 * (kept[k] - kept[-1])))
                store(chances, k * LANES, chance)
                total, mean = total + chance, mean + chance * kept[k]
            inverse = 1.0 / total
            for k in range(len(kept)):
                store(counts, k * LANES, load(counts, k * LANES) + load(chances, k * LANES) * inverse)
            store(thetas, variant * LANES, own * mean * inverse)
            at += size
        first += size
    return counts


def first_shares(z: Array, linkage: Linkage) -> Array:
    """Start from the variance that the mean z^2 implies, and give each component an equal part of it."""
    squares = UNIT**2 * float(np.einsum("i,i->", linkage.correlations, linkage.correlations, dtype=float))
    mean_linkage = 1 + squares / len(z)
    variance = np.maximum(np.mean(z * z, axis=0) - 1, LEAST_EXCESS) / mean_linkage
    shares = np.outer(1 / VARIANCES[1:], variance / (len(VARIANCES) - 1))
    shares = np.vstack([np.maximum(1 - shares.sum(axis=0), 0.1), shares])
    return np.asarray(shares / shares.sum(axis=0))


def held_out_effects(scores: Array, counts: Array, linkage: Linkage) -> Array:
    """Estimate the effects for each fold from the other folds, as variants x folds.

    `scores` is Z'y within each fold, for residuals y of variance 1. `counts` has each fold's people.
    """
    others = 1 - np.eye(len(counts))
    units = linkage.deviations[:, None] * np.sqrt(np.maximum(counts @ others, 1))
    z = np.ascontiguousarray(scores @ others / units)
    shares, thetas = first_shares(z, linkage), np.zeros(z.shape)
    for _ in range(SWEEPS):
        shares = sweep(z, linkage.sizes, linkage.correlations, shares, thetas) / len(z) + 1e-12
    return np.asarray(thetas / units)

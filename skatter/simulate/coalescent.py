"""A plain coalescent for where msprime cannot be installed: one tree for each short stretch."""

import numpy as np

from skatter.arrays import Array

STRETCH = 3000
# The European history of `Panel.coalescent`: from this many generations ago, this many people.
EPOCHS, SIZES = np.array([0, 350, 3500]), np.array([100_000, 7_700, 12_500])


def _generations(scaled: Array) -> Array:
    """Convert to generations a time in units of twice the population's size at each moment."""
    bounds = np.append(0, np.cumsum(np.diff(EPOCHS) / (2 * SIZES[:-1])))
    epoch = np.searchsorted(bounds, scaled, "right") - 1
    return np.asarray(EPOCHS[epoch] + (scaled - bounds[epoch]) * 2 * SIZES[epoch])


def unlinked_stretches(
    size: int, length: int, mutation_rate: float, seed: int
) -> tuple[list[Array], list[int]]:
    """Each variant's carriers among `size` haplotypes, and its position.

    With the haplotypes in a random row, a coalescent tree is a random order of the gaps between them:
    while there are k lineages, the first k - 1 gaps divide the row among them.
    """
    rng = np.random.default_rng(seed)
    lineages = np.arange(size, 1, -1)
    carriers, positions = [], []
    for start in range(0, length, STRETCH):
        width = min(STRETCH, length - start)
        times = _generations(np.cumsum(rng.exponential(2 / (lineages * (lineages - 1.0)))))
        branch_lengths = lineages * np.diff(times, prepend=0)
        count = min(rng.poisson(mutation_rate * width * branch_lengths.sum()), width)
        row, gaps = rng.permutation(size), 1 + rng.permutation(size - 1)
        for k in rng.choice(lineages, count, p=branch_lengths / branch_lengths.sum()):
            bounds, chosen = np.sort(np.append(gaps[: k - 1], [0, size])), rng.integers(k)
            carriers.append(np.sort(row[bounds[chosen] : bounds[chosen + 1]]))
        positions += (start + 1 + np.sort(rng.choice(width, count, replace=False))).tolist()
    return carriers, positions

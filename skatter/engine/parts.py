"""Cutting a run into parts, each of which is one task and one file."""

import numpy as np

from skatter.arrays import Array

LEAST_PARTS, MOST_PARTS, PART_SECONDS = 32, 20_000, 2.0


def balanced_parts(costs: Array) -> Array:
    """From each set's seconds: where each part starts, then where the last one ends.

    The number of workers plays no role.
    """
    total = np.cumsum(costs + 1e-6)
    count = int(np.clip(total[-1] / PART_SECONDS, LEAST_PARTS, MOST_PARTS))
    return np.append(
        np.unique(
            (count * (total - costs / 2) / total[-1]).astype(int).clip(max=count - 1), return_index=True
        )[1],
        len(costs),
    )

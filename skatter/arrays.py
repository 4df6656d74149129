"""Small helpers for NumPy arrays, ragged ones above all."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[Any]


def offsets_of(lengths: ArrayLike) -> Array:
    """Where each run starts, then where the last one ends."""
    lengths = np.asarray(lengths)
    offsets = np.zeros(len(lengths) + 1, np.int64)
    lengths.cumsum(out=offsets[1:], dtype=np.int64)
    return offsets


def expand_ranges(starts: Array, lengths: Array) -> Array:
    """Every index of the ranges, one range after another."""
    offsets = offsets_of(lengths)
    return np.asarray(np.arange(offsets[-1]) + (starts - offsets[:-1]).repeat(lengths))


def owners(offsets: Array) -> Array:
    """The run that each element belongs to."""
    return np.arange(len(offsets) - 1).repeat(offsets[1:] - offsets[:-1])


def look_up(keys: Array, wanted: Array) -> Array:
    """Each wanted key's place among the sorted keys, or -1."""
    if np.array_equal(keys, wanted):
        return np.arange(len(keys))
    if not len(keys):
        return np.full(len(wanted), -1)
    at = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
    return np.where(keys[at] == wanted, at, -1)


def pairs_of(left: Array, right: Array) -> tuple[Array, Array]:
    """Find every pair of equal values: its place in `left`, ascending, and its place in `right`."""
    order = np.argsort(right, kind="stable")
    starts, stops = np.searchsorted(right[order], left), np.searchsorted(right[order], left, "right")
    return np.repeat(np.arange(len(left)), stops - starts), order[expand_ranges(starts, stops - starts)]

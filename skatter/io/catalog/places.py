"""Places in the genome as single numbers, and sets of intervals of them."""

from typing import NamedTuple

import numpy as np

from skatter.arrays import Array

POSITION_BITS = 41


def keys_of(chroms: Array, positions: Array) -> Array:
    """Make keys that sort by chromosome, which is a place in `Catalog.chroms`, and then by position."""
    return np.asarray(chroms.astype(np.int64) << POSITION_BITS | positions)


class Intervals(NamedTuple):
    """Closed, of keys, in order and apart."""

    starts: Array
    ends: Array

    @classmethod
    def of(cls, starts: Array, ends: Array) -> "Intervals":
        order = np.argsort(starts, kind="stable")
        starts, reach = starts[order], np.maximum.accumulate(ends[order])
        firsts = np.flatnonzero(starts > np.append(-1, reach[:-1])[: len(starts)])
        return cls(starts[firsts], np.append(reach[firsts[1:] - 1], reach[-1:]))

    def meet(self, lows: Array, highs: Array) -> Array:
        """Which of some other intervals overlap any of these."""
        return np.asarray(np.searchsorted(self.starts, highs, "right") > np.searchsorted(self.ends, lows))

    def hold(self, keys: Array) -> Array:
        return self.meet(keys, keys)

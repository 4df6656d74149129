"""Choosing counts that can be shown together, since no sum or difference of them is small."""

from bisect import bisect_left, bisect_right
from collections.abc import Hashable, Iterable
from typing import NamedTuple


class Count(NamedTuple):
    """Two counts are the same only if they are of the same thing. Equal values may still be added up."""

    of: Hashable
    value: int


def _signed_sums(sums: Iterable[int], values: Iterable[int]) -> list[int]:
    """The sizes of all that can be had from one of `sums`, by adding or subtracting any of `values`."""
    found = set(sums)
    for value in values:
        found |= {each + value for each in found} | {abs(each - value) for each in found}
    return sorted(found)


class Ledger:
    """Holds counts of which no sum or difference, of any number of them, is from 1 to `least` - 1.

    It does not ask which groups of people lie within which, and so cannot be wrong about that.
    """

    def __init__(self, least: int) -> None:
        self._least, self._sums = least, [0]
        self._counts: set[Count] = set()

    def admit(self, *counts: Count) -> bool:
        """Take all these counts if that is safe, and else none."""
        values = [count.value for count in set(counts) - self._counts]
        if not values:
            return True
        for size in _signed_sums([0], values):
            first, stop = (
                bisect_right(self._sums, size - self._least),
                bisect_left(self._sums, size + self._least),
            )
            if self._sums[first:stop] not in ([], [size]):
                return False
        self._counts.update(counts)
        self._sums = _signed_sums(self._sums, values)
        return True

"""A store's index of positions: where in the genome each run of its variants lies."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from skatter.arrays import Array

PAGE_VARIANTS, MOST_RUNS = 1 << 16, 32


class Span(NamedTuple):
    """The variants of one contig among those numbered from `first` to before `stop`, which is a page."""

    first: int
    stop: int
    contig: int
    lowest: int
    highest: int
    n_failed: int  # those that did not pass FILTER


SPAN_ARRAYS = tuple(f"span_{name}" for name in Span._fields)


def find_spans(at: Callable[[str, Array], Array], first: int, n_variants: int) -> Iterator[Span]:
    """Yield the index's spans, from the page that begins at `first`.

    `at` gives some rows of a store's array.
    """
    for start in range(first, n_variants, PAGE_VARIANTS):
        page = np.arange(start, min(start + PAGE_VARIANTS, n_variants))
        yield from _of_page(start, *(at(f"variant_{name}", page) for name in ("contig", "position", "pass")))


def _of_page(first: int, contigs: Array, positions: Array, passed: Array) -> list[Span]:
    """A span for each run of one contig; or for each contig, if they are shuffled."""
    if len(starts := np.flatnonzero(np.diff(contigs, prepend=-1))) > MOST_RUNS:
        order = np.argsort(contigs, kind="stable")
        contigs, positions, passed = contigs[order], positions[order], passed[order]
        starts = np.flatnonzero(np.diff(contigs, prepend=-1))
    columns = (
        contigs[starts],
        np.minimum.reduceat(positions, starts),
        np.maximum.reduceat(positions, starts),
        np.add.reduceat(~passed, starts, dtype=int),
    )
    return [
        Span(first, first + len(contigs), *bounds) for bounds in zip(*(column.tolist() for column in columns))
    ]

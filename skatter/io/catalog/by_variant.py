"""A number for each of very many variants."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from skatter.arrays import Array
from skatter.io.sorted_rows import KEY, SortedRows, numbers_of


@dataclass(frozen=True)
class ByVariant:
    rows: SortedRows
    largest: float  # of all the values, or else 0

    @classmethod
    def of(cls, batches: Iterable[tuple[Array, Array]]) -> "ByVariant":
        """A batch is some variants and their values. A variant that has several takes the largest."""
        largest = [0.0]

        def tables() -> Iterator[pa.Table]:
            yield pa.table({KEY: np.empty(0, np.int64), "value": np.empty(0)})
            for variants, values in batches:
                largest.append(float(np.fmax.reduce(values, initial=0)))
                yield pa.table({KEY: variants, "value": values})

        return cls(SortedRows(tables()), max(largest))

    def __len__(self) -> int:
        return len(self.rows)

    def at(self, variants: Array) -> Array:
        """Give each variant's value, or NaN."""
        places, rows = self.rows.pairs(variants)
        values = np.full(len(variants), np.nan)
        np.fmax.at(values, places, numbers_of(rows, "value"))
        return values

"""A number for each of very many variants."""

from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa

from skatter.arrays import Array
from skatter.io.sorted_rows import KEY, SortedRows, numbers_of


class ByVariant:
    def __init__(self, batches: Iterable[tuple[Array, Array]]) -> None:
        """A batch is some variants and their values. A variant that has several takes the largest."""
        self.largest = 0.0  # of all the values, or else 0

        def tables() -> Iterator[pa.Table]:
            yield pa.table({KEY: np.empty(0, np.int64), "value": np.empty(0)})
            for variants, values in batches:
                self.largest = np.fmax.reduce(values, initial=self.largest)
                yield pa.table({KEY: variants, "value": values})

        self._rows = SortedRows(tables())

    def __len__(self) -> int:
        return len(self._rows)

    def at(self, variants: Array) -> Array:
        """Give each variant's value, or NaN."""
        places, rows = self._rows.pairs(variants)
        values = np.full(len(variants), np.nan)
        np.fmax.at(values, places, numbers_of(rows, "value"))
        return values

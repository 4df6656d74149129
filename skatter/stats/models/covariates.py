"""A model's covariates X, as a recipe over a table that all traits share."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from skatter.arrays import Array
from skatter.compiled.kernel import kernel, prefetch, tiny_kernel
from skatter.compiled.lanes import LANES, load, spread, store
from skatter.stats.genotypes.calls import Calls
from skatter.stats.genotypes.columns import Columns


@dataclass(frozen=True, eq=False)
class Covariates:
    """X = table[people][:, columns] @ mixing. A trait then costs no copy of the covariates."""

    table: Array  # from `padded_table`. It is finite even where a covariate is missing
    people: Array  # samples, int32: each one's row
    columns: Array  # those that this model uses
    mixing: Array  # its columns x X's

    @classmethod
    def of_matrix(cls, matrix: Array) -> "Covariates":
        """Make covariates from a samples x covariates matrix."""
        n, width = matrix.shape
        return cls(
            padded_table(list(matrix.T)), np.arange(n, dtype=np.int32), np.arange(width), np.eye(width)
        )

    def times(self, matrix: Array) -> "Covariates":
        return replace(self, mixing=self.mixing @ matrix)

    @cached_property
    def places(self) -> Array:
        """Each person's place among the samples, or -1."""
        places = np.full(len(self.table), -1, np.int32)
        places[self.people] = np.arange(len(self.people))
        return places

    def restrict(self, calls: Calls) -> Calls:
        """Restrict calls from all the table's people to the samples."""
        is_everyone = len(self.people) == len(self.table)
        return calls if is_everyone else calls.renumbered(self.places, len(self.people))

    def of_samples(self, samples: Array) -> Array:
        """Their rows of X, stored column by column."""
        rows = self.table.take(self.people[samples], 0)
        return np.asarray((self.mixing.T @ rows.T[self.columns]).T)

    @cached_property
    def matrix(self) -> Array:
        """All of X. Only a small cohort should ask for it."""
        return np.ascontiguousarray(self.of_samples(np.arange(len(self.people))))

    def fitted(self, values: Array) -> Array:
        """XX'values, for a value for each sample."""
        sums = _column_sums(self.table, np.array([0, len(values)]), self.people, values)[0, self.columns]
        return _combined(self.table, self.people, self.columns, self.mixing @ (sums @ self.mixing))

    def combined(self, coefficients: Array, samples: Array) -> Array:
        """X @ coefficients, for some samples."""
        return _combined(self.table, self.people[samples], self.columns, self.mixing @ coefficients)

    def project(self, columns: Columns) -> Array:
        """G'X, which is columns x covariates."""
        sums = _column_sums(self.table, columns.offsets, self.people.take(columns.samples), columns.values)
        return np.asarray(sums.take(self.columns, 1) @ self.mixing)


def large_zeros(rows: int, width: int) -> Array:
    """Allocate zeros that start on a cache line.

    They are NumPy's own, since it asks the system for huge pages.
    """
    memory = np.zeros(rows * width + LANES)
    return memory[-memory.ctypes.data // 8 % LANES :][: rows * width].reshape(rows, width)


def padded_table(columns: Sequence[Array]) -> Array:
    """People x columns, and then zeros to fill their lanes."""
    table = large_zeros(len(columns[0]), -(-len(columns) // LANES) * LANES)
    for start in range(0, len(table), 4096):
        table[start : start + 4096, : len(columns)] = np.array(
            [column[start : start + 4096] for column in columns]
        ).T
    return table


@tiny_kernel
def _fetch_ahead(table: Array, people: Array, now: int, at: int) -> None:
    prefetch(table, people[min(now + 24, len(people) - 1)] * table.shape[1] + at)


@kernel
def _column_sums(table: Array, offsets: Array, people: Array, values: Array) -> Array:
    width = table.shape[1]
    sums = np.empty((len(offsets) - 1, width))
    for j in range(len(sums)):
        for at in range(0, width, LANES):
            total = spread(0.0)
            for e in range(offsets[j], offsets[j + 1]):
                _fetch_ahead(table, people, e, at)
                total += values[e] * load(table, people[e] * width + at)
            store(sums, j * width + at, total)
    return sums


@kernel
def _combined(table: Array, people: Array, columns: Array, coefficients: Array) -> Array:
    values = np.empty(len(people))
    for i, person in enumerate(people):
        total = 0.0
        _fetch_ahead(table, people, i, 0)
        _fetch_ahead(table, people, i, table.shape[1] - 1)
        for k, column in enumerate(columns):
            total += coefficients[k] * table[person, column]
        values[i] = total
    return values

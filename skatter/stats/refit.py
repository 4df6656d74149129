"""Logistic fits with genotype columns added to the null model, at a cost that follows carriers."""

from dataclasses import dataclass

import numpy as np

from skatter.arrays import Array
from skatter.stats.columns import Columns
from skatter.stats.logistic import LogisticFit, fit_logistic
from skatter.stats.null import Null

EXACT_UP_TO = 10_000


@dataclass(frozen=True)
class Refit:
    """Samples outside `samples` enter through a quadratic expansion about the null fit."""

    fit: LogisticFit
    samples: Array
    design: Array
    null: Null

    @classmethod
    def of(
        cls, null: Null, added: Columns, *, exact_for: Columns | None = None, firth: bool = False
    ) -> "Refit":
        n, rank = len(null.rows), null.rank
        place = np.full(n, n <= EXACT_UP_TO)
        place[added.samples] = True
        if exact_for:
            place[exact_for.samples] = True
        samples = np.flatnonzero(place)
        row = np.empty(n, np.int32)
        row[samples] = np.arange(len(samples))
        design = np.zeros((len(samples), rank + len(added)))
        design[:, :rank] = null.rows.take(samples, 0)[:, :rank]
        for column in range(len(added)):
            carriers, values = added.entries(column)
            design[row[carriers], rank + column] = values
        mean, cases, rest = null.mean[samples], null.cases[samples], None
        if len(samples) < n:
            # Over everyone, the gradient is 0 and the information is the identity.
            basis, width = design[:, :rank], design.shape[1]
            rest = np.zeros(width), np.zeros((width, width))
            rest[0][:rank] = (mean - cases) @ basis
            rest[1][:rank, :rank] = np.eye(rank) - basis.T @ (basis * null.variance[samples, None])
        return cls(
            fit_logistic(design, cases, np.log(mean / (1 - mean)), rest=rest, firth=firth),
            samples,
            design,
            null,
        )

    @property
    def approximation(self) -> str:
        return "+carrier-refit" if len(self.samples) < len(self.null.rows) else ""

    @property
    def last_effect(self) -> tuple[float, float]:
        """The last column's coefficient and standard error."""
        return float(self.fit.coefficients[-1]), float(np.linalg.norm(self.fit.whitener[-1]))

    def as_null(self, columns: Columns, calibration: str) -> tuple[Null, Columns]:
        """The refit as a null model over `samples` alone, and `columns` renumbered to match."""
        cases, width = self.null.cases[self.samples], self.design.shape[1]
        rows = np.empty((len(self.samples), width + 1))
        rows[:, :width], rows[:, width] = self.design @ self.fit.whitener, cases - self.fit.mean
        place = np.empty(len(self.null.rows), np.int32)
        place[self.samples] = np.arange(len(self.samples))
        local = Null(self.null.traits, rows, np.ones(1), calibration, self.fit.mean, cases)
        return local, columns.renumbered(place, len(self.samples))

"""Logistic fits with sums of variants added to the null model, at a cost that follows carriers.

Carriers are exact. Everyone else enters through a quadratic expansion about the null fit, which is
the whole cohort's, already known from the summary, less the carriers' own.
"""

from dataclasses import dataclass

import numpy as np

from skatter.arrays import Array
from skatter.stats.distributions.covariance import DenseCovariance
from skatter.stats.genotypes.columns import Columns
from skatter.stats.models.design import Null
from skatter.stats.models.logistic_fit import LogisticFit, fit_logistic
from skatter.stats.models.mask import Region, shared
from skatter.stats.models.summary import EXPLAINED, Summary

EXACT_UP_TO = 10_000


@shared
def _exact_samples(region: Region) -> Array:
    if region.source.n_samples <= EXACT_UP_TO:
        return np.arange(region.source.n_samples)
    return region.called().largest(region.spread(np.ones(len(region.chosen))) > 0)[0]


@shared
def _exact_columns(region: Region, tested: Region) -> Columns:
    return tested.columns.restricted(_exact_samples(region))


@dataclass(frozen=True)
class Refit:
    region: Region
    fit: LogisticFit
    design: Array  # the exact samples' covariates and added sums
    added_low_rank: Array

    @classmethod
    def of(cls, region: Region, mixing: Array, *, firth: bool = False) -> "Refit":
        """Each column of `mixing` weights the region's variants into one added sum."""
        key = cls, mixing.tobytes(), firth
        if key not in region.memory:
            region.memory[key] = cls._fitted(region, mixing, firth)
        return region.memory[key]

    @classmethod
    def _fitted(cls, region: Region, mixing: Array, firth: bool) -> "Refit":
        null = region.null
        summary = region.summary
        samples = _exact_samples(region)
        rank = region.null.rank
        design = np.zeros((len(samples), rank + mixing.shape[1]))
        design[:, :rank] = null.rows.take(samples, 0)[:, :rank]
        for column, weights in enumerate(mixing.T, rank):
            rows, values = _exact_columns(region, region).combined(np.ascontiguousarray(weights))
            design[rows, column] = values
        mean = null.mean[samples]
        cases = null.cases[samples]
        low_rank = mixing.T @ summary.low_rank
        rest = None
        if len(samples) < len(null.rows):
            factor = np.vstack([np.eye(rank), low_rank])
            weighted = design * np.sqrt(mean * (1 - mean))[:, None]
            information = factor @ factor.T - weighted.T @ weighted
            information[rank:, rank:] += mixing.T @ summary.covariance.times(mixing)
            gradient = np.append(np.zeros(rank), summary.scores[:, 0] @ mixing) - (cases - mean) @ design
            rest = gradient, information
        return cls(
            region,
            fit_logistic(design, cases, np.log(mean / (1 - mean)), rest=rest, firth=firth),
            design,
            low_rank,
        )

    @property
    def approximation(self) -> str:
        return "+carrier-refit" if len(self.design) < len(self.region.null.rows) else ""

    @property
    def last_effect(self) -> tuple[float, float]:
        """The last sum's coefficient and standard error."""
        return float(self.fit.coefficients[-1]), float(np.linalg.norm(self.fit.whitener[-1]))

    def as_null_of(self, tested: Region, link: Array, calibration: str) -> tuple[Columns, Summary, Null]:
        """`tested`'s columns and summary under the refit. `link` is their covariance with the added sums."""
        old = self.region.null
        fit = self.fit
        summary = tested.summary
        samples = _exact_samples(self.region)
        columns = _exact_columns(self.region, tested)
        mean = old.mean[samples]
        width = self.design.shape[1]
        before = mean * (1 - mean)
        change = fit.mean * (1 - fit.mean) - before
        rows = np.empty((len(samples), width + 1))
        # For now, the last column is what the expansion misses of each exact sample's residual.
        rows[:, :width] = self.design @ fit.whitener
        rows[:, width] = mean - fit.mean + before * (self.design @ fit.coefficients)
        missed = columns.project(rows, width, change)
        rows[:, width] = old.cases[samples] - fit.mean

        cross = np.column_stack([summary.low_rank, link + summary.low_rank @ self.added_low_rank.T])
        scores = summary.scores[:, 0] - cross @ fit.coefficients + missed[:, width]
        low_rank = cross @ fit.whitener + missed[:, :width]
        gram = summary.covariance.matrix + summary.low_rank @ summary.low_rank.T
        covariance = DenseCovariance(gram + columns.gram(change) - low_rank @ low_rank.T)
        informative = covariance.diagonal > EXPLAINED * gram.diagonal()
        null = Null(old.traits, rows, np.ones(1), calibration, fit.mean, old.cases[samples])
        return columns, Summary(scores[:, None], low_rank, covariance, informative), null

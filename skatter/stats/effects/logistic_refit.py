"""Logistic fits with sums of variants added to the null model, at a cost that follows carriers.

Carriers are exact. Everyone else enters through a quadratic expansion about the null fit, which is
the whole cohort's, already known from the summary, less the carriers' own.
"""

from dataclasses import dataclass

import numpy as np

from skatter.arrays import Array
from skatter.stats.distributions.covariance import DenseCovariance
from skatter.stats.genotypes.columns import Columns
from skatter.stats.models.covariates import Covariates
from skatter.stats.models.logistic_fit import MAX_LOG_ODDS, LogisticFit, fit_logistic
from skatter.stats.models.model import EXPLAINED, Summary
from skatter.stats.scores.mask import Mask, computed_once

EXACT_UP_TO = 10_000


@computed_once
def _exact_samples(mask: Mask) -> Array:
    if mask.model.n_samples <= EXACT_UP_TO:
        return np.arange(mask.model.n_samples)
    return mask.carriers


@computed_once
def _exact_columns(mask: Mask, tested: Mask) -> Columns:
    return tested.columns.restricted(_exact_samples(mask))


@dataclass(frozen=True)
class Refit:
    """Apart from `added_low_rank`, arrays have a row for each exact sample."""

    mask: Mask
    fit: LogisticFit
    design: Array  # the covariates, then the added sums
    added_low_rank: Array  # sums x covariates
    null_mean: Array
    cases: Array

    @classmethod
    def of(cls, mask: Mask, risks: Array, all_cases: Array, mixing: Array) -> "Refit":
        """Refit the model with some sums of a mask's columns as covariates.

        `risks` and `all_cases` are the null model's. `mixing` is the mask's columns x the sums to add.
        """
        model, summary = mask.model, mask.summary
        samples = _exact_samples(mask)
        rank = model.rank
        design = np.zeros((len(samples), rank + mixing.shape[1]), order="F")
        design[:, :rank] = model.covariates.of_samples(samples)
        for column, weights in enumerate(mixing.T, rank):
            rows, values = _exact_columns(mask, mask).combined(np.ascontiguousarray(weights))
            design[rows, column] = values
        mean = risks[samples]
        cases = all_cases[samples].astype(float)
        low_rank = mixing.T @ summary.low_rank
        rest = None
        if len(samples) < model.n_samples:
            factor = np.vstack([np.eye(rank), low_rank])
            weighted = design * np.sqrt(mean * (1 - mean))[:, None]
            information = factor @ factor.T - weighted.T @ weighted
            information[rank:, rank:] += mixing.T @ summary.covariance.times(mixing)
            gradient = np.append(np.zeros(rank), summary.scores[:, 0] @ mixing) - (cases - mean) @ design
            rest = gradient, information
        fit = fit_logistic(design, cases, np.log(mean / (1 - mean)), rest=rest)
        return cls(mask, fit, design, low_rank, mean, cases)

    @property
    def approximation(self) -> str:
        return "+carrier-refit" if len(self.design) < self.mask.model.n_samples else ""

    @property
    def is_unbounded(self) -> bool:
        """Whether the carriers' outcomes are all alike. Imputed calls may still hold the effect finite."""
        return self.fit.separated or bool(np.abs(self.design @ self.fit.coefficients).max() > MAX_LOG_ODDS)

    def summarise(self, tested: Mask, link: Array) -> tuple[Columns, Summary, Covariates]:
        """`tested`'s columns over the exact samples, and the refit's summary of them and covariates.

        `link` is `tested`'s columns x the added sums: their scores' covariance.
        """
        fit = self.fit
        summary = tested.summary
        columns = _exact_columns(self.mask, tested)
        mean = self.null_mean
        before = mean * (1 - mean)
        change = fit.mean * (1 - fit.mean) - before
        covariates = Covariates.of_matrix(self.design @ fit.whitener)
        # What the expansion misses of each exact sample's residual.
        missed = mean - fit.mean + before * (self.design @ fit.coefficients)

        cross = np.column_stack([summary.low_rank, link + summary.low_rank @ self.added_low_rank.T])
        scores = summary.scores[:, 0] - cross @ fit.coefficients + columns.sums(missed)
        low_rank = cross @ fit.whitener + covariates.project(columns.weighted(change))
        gram = summary.covariance.matrix + summary.low_rank @ summary.low_rank.T
        covariance = DenseCovariance(gram + columns.gram(change) - low_rank @ low_rank.T)
        informative = covariance.diagonal > EXPLAINED * gram.diagonal()
        return columns, Summary(scores[:, None], low_rank, covariance, informative), covariates


def refit_of(mask: Mask, risks: Array, cases: Array, mixing: Array) -> Refit:
    """Give `Refit.of` these, which several tests of one mask may ask for."""
    return mask.once(("logistic refit", mixing.tobytes()), lambda: Refit.of(mask, risks, cases, mixing))

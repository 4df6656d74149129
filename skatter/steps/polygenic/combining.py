"""From each chromosome's predictions of a trait to the scores that leave one chromosome out."""

from typing import NamedTuple

import numpy as np

from skatter.arrays import Array

# A chromosome's weight has this prior standard deviation, as a share of the weight of them all. Linkage that
# reaches beyond a block, as in the MHC, is counted more than once, and needs a lower one.
WEIGHTS_DIFFER_BY = 0.25
# A score is used if its held-out correlation is this many times 1 / sqrt(n). Under the null, it has an SD of
# 1.4 such units, since every pair of people predict each other.
LEAST_Z = 4.0


def adjusted(values: Array, basis: Array, spans: list[slice]) -> Array:
    """Take the covariates out of `values`, whose last axis is the samples, within each fold on its own."""
    left = values.astype(float)
    for span in spans:
        inside = basis[span]
        left[..., span] -= left[..., span] @ inside @ np.linalg.pinv(inside.T @ inside, 1e-9, True) @ inside.T
    return left


class Combined(NamedTuple):
    parts: Array  # chromosomes x samples: their sum predicts the residuals
    r2: float  # held out; 0 if the correlation is negative

    @property
    def predicts(self) -> bool:
        return bool(self.r2 * self.parts.shape[1] > LEAST_Z**2)


def combined(parts: Array, residuals: Array, spans: list[slice]) -> Combined:
    """Weight each fold's chromosomes by how well they predict in the other folds."""
    grams = np.array([parts[:, span] @ parts[:, span].T for span in spans])
    links = np.array([parts[:, span] @ residuals[span] for span in spans])
    weighted = np.zeros(parts.shape)
    for span, gram, link in zip(spans, grams.sum(axis=0) - grams, links.sum(axis=0) - links):
        if link.sum() > 0:
            common = link.sum() / gram.sum()
            penalty = np.eye(len(link)) / (WEIGHTS_DIFFER_BY * common) ** 2
            weights = common + np.linalg.solve(gram + penalty, link - common * gram.sum(axis=1))
            weighted[:, span] = weights[:, None] * parts[:, span]
    whole = weighted.sum(axis=0)
    link = float(whole @ residuals)
    return Combined(weighted, link**2 / (whole @ whole) / (residuals @ residuals) if link > 0 else 0.0)

"""Logistic regression by Newton's method, for null models and for refits over carriers."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.linalg import lapack

from skatter.arrays import Array
from skatter.compiled.kernel import kernel

MAX_LOG_ODDS, SETTLED = 30.0, 15.0
BATCH = 512
# Bounds on the Newton decrement. The step that meets one is still taken, and squares the error.
CONVERGED, FIRTH_CONVERGED = 1e-8, 1e-7


@dataclass(frozen=True)
class LogisticFit:
    coefficients: Array
    mean: Array
    whitener: Array  # W such that W' information W is the identity
    gain: float  # in log likelihood
    last_step: Array
    separated: bool

    @property
    def last_effect(self) -> tuple[float, float]:
        """The last column's coefficient and standard error."""
        return float(self.coefficients[-1]), float(np.linalg.norm(self.whitener[-1]))


def whitener_of(information: Array) -> Array:
    scale = 1 / np.sqrt(information.diagonal())
    correlation = information * scale * scale[:, None]
    correlation.flat[:: len(scale) + 1] += 1e-15
    factor, has_failed = lapack.dpotrf(correlation)
    if has_failed:  # separation has left a direction with no information at all
        values, vectors = np.linalg.eigh(correlation)
        return np.asarray(scale[:, None] * vectors / np.sqrt(np.maximum(values, 1e-14)))
    return np.asarray(scale[:, None] * lapack.dtrtri(factor)[0])


def longest_move(log_odds: Array, change: Array) -> float:
    """Find the largest change in log odds, apart from those that only take a certain outcome further.

    If no carrier is a case, a missing call's small imputed dosage must run off too. Limiting the step by
    the carriers, who are thousands of times as far out, would then take thousands of steps.
    """
    is_settled = (np.abs(log_odds) > SETTLED) & (log_odds * change > 0)
    return float(np.abs(change).max(initial=1e-300, where=~is_settled))


@partial(kernel, fastmath=True)
def _weighted_gram(by_column: Array, weights: Array) -> Array:
    """Find X'WX from columns x samples, in batches that stay in the cache.

    BLAS is slow for so few columns.
    """
    gram, weighted = np.zeros((len(by_column), len(by_column))), np.empty(BATCH)
    for start in range(0, len(weights), BATCH):
        batch_weights = weights[start : start + BATCH]
        for j in range(len(gram)):
            column = by_column[j, start:]
            for i in range(len(batch_weights)):
                weighted[i] = batch_weights[i] * column[i]
            for k in range(j + 1):
                other, total = by_column[k, start:], 0.0
                for i in range(len(batch_weights)):
                    total += weighted[i] * other[i]
                gram[k, j] = gram[j, k] = gram[j, k] + total
    return gram


def fit_logistic(
    design: Array,
    cases: Array,
    offset: Array,
    *,
    rest: tuple[Array, Array] | None = None,
    firth: bool = False,
    start: Array | None = None,
) -> LogisticFit:
    """Fit a logistic regression, with or without Firth's penalty.

    `rest` is the gradient and information of samples that enter through a quadratic expansion. The gain is
    counted from the coefficients at the `start`, which are 0 unless they are given.

    Under separation the coefficients grow until the likelihood stops changing, which is the limit fit.
    """
    width, by_column = design.shape[1], np.ascontiguousarray(design.T)
    rest_gradient, rest_information = rest or (np.zeros(width), np.zeros((width, width)))

    def evaluate(coefficients: Array, moves: Array) -> tuple[float, Array, Array]:
        """`moves` is design @ coefficients."""
        log_odds = offset + moves
        mean = np.exp(log_odds.clip(-MAX_LOG_ODDS, MAX_LOG_ODDS, out=log_odds))
        total = 1 + mean
        mean /= total
        information = _weighted_gram(by_column, mean / total) + rest_information
        value = cases @ log_odds - np.log(total).sum()
        value += coefficients @ (rest_gradient - rest_information @ coefficients / 2)
        whitener = whitener_of(information)
        return value - (np.linalg.slogdet(whitener)[1] if firth else 0), mean, whitener

    coefficients, step = np.zeros(width) if start is None else start, np.zeros(width)
    moves = change = design @ coefficients
    value, mean, whitener = evaluate(coefficients, moves)
    at_start = value
    for _ in range(200):
        residual = cases - mean
        if firth:
            whitened = whitener.T @ by_column
            residual += np.einsum("ji,ji->i", whitened, whitened) * mean * (1 - mean) * (0.5 - mean)
        gradient = residual @ design + rest_gradient - rest_information @ coefficients
        step = whitener @ (gradient @ whitener)
        decrement, change = gradient @ step, design @ step
        if decrement < 1e-20:
            break
        share = min(1.0, 8 / longest_move(offset + moves, change))  # a rare column's first step overshoots
        for _ in range(30):
            attempt = evaluate(coefficients + share * step, moves + share * change)
            if attempt[0] >= value - 1e-12 * (1 + abs(value)):
                break
            share /= 2
        step, change = share * step, share * change
        coefficients, moves, (value, mean, whitener) = coefficients + step, moves + change, attempt
        if decrement < (FIRTH_CONVERGED if firth else CONVERGED):
            break
    else:
        raise ArithmeticError("the logistic model did not converge")
    # At a finite optimum the last step is tiny. Under separation each step moves log odds by about 1.
    separated = bool(np.abs(change).max() > 0.1)
    return LogisticFit(coefficients, mean, whitener, value - at_start, step, separated)

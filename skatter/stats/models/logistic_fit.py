"""Logistic regression by Newton's method, for null models and for refits over carriers."""

from dataclasses import dataclass

import numpy as np

from skatter.arrays import Array

MAX_LOG_ODDS = 30.0
# Bounds on the Newton decrement. The step that meets one is still taken, and squares the error.
CONVERGED, FIRTH_CONVERGED = 1e-8, 1e-7


@dataclass(frozen=True)
class LogisticFit:
    coefficients: Array
    mean: Array
    whitener: Array  # W such that W' information W is the identity
    gain: float  # in log likelihood, over zero coefficients
    last_step: Array
    separated: bool


def whitener_of(information: Array) -> Array:
    scale = 1 / np.sqrt(np.diag(information))
    correlation = information * np.outer(scale, scale) + 1e-15 * np.eye(len(scale))
    try:
        return np.asarray(scale[:, None] * np.linalg.inv(np.linalg.cholesky(correlation)).T)
    except np.linalg.LinAlgError:  # separation has left a direction with no information at all
        values, vectors = np.linalg.eigh(correlation)
        return np.asarray(scale[:, None] * vectors / np.sqrt(np.maximum(values, 1e-14)))


def fit_logistic(
    design: Array,
    cases: Array,
    offset: Array,
    *,
    rest: tuple[Array, Array] | None = None,
    firth: bool = False,
) -> LogisticFit:
    """`rest` is the gradient and information of samples that enter through a quadratic expansion.

    Under separation the coefficients grow until the likelihood stops changing, which is the limit fit.
    """
    width = design.shape[1]
    rest_gradient, rest_information = rest or (np.zeros(width), np.zeros((width, width)))

    def evaluate(coefficients: Array) -> tuple[float, Array, Array]:
        log_odds = np.clip(offset + design @ coefficients, -MAX_LOG_ODDS, MAX_LOG_ODDS)
        odds = np.exp(log_odds)
        total = 1 + odds
        mean = odds / total
        weighted = design * np.sqrt(mean / total)[:, None]
        information = weighted.T @ weighted + rest_information
        value = cases @ log_odds - np.log(total).sum()
        value += coefficients @ (rest_gradient - rest_information @ coefficients / 2)
        return value + (np.linalg.slogdet(information)[1] / 2 if firth else 0), mean, whitener_of(information)

    coefficients = step = np.zeros(width)
    value, mean, whitener = evaluate(coefficients)
    start = value
    for _ in range(200):
        residual = cases - mean
        if firth:
            whitened = design @ whitener
            residual += np.einsum("ij,ij->i", whitened, whitened) * mean * (1 - mean) * (0.5 - mean)
        gradient = residual @ design + rest_gradient - rest_information @ coefficients
        step = whitener @ (gradient @ whitener)
        decrement = gradient @ step
        if decrement < 1e-20:
            break
        step = step * min(1.0, 8 / np.abs(design @ step).max())  # a rare column's first step overshoots
        for _ in range(30):
            attempt = evaluate(coefficients + step)
            if attempt[0] >= value - 1e-12 * (1 + abs(value)):
                break
            step = step / 2
        coefficients, (value, mean, whitener) = coefficients + step, attempt
        if decrement < (FIRTH_CONVERGED if firth else CONVERGED):
            break
    else:
        raise ArithmeticError("the logistic model did not converge")
    # At a finite optimum the last step is tiny. Under separation each step moves log odds by about 1.
    separated = bool(np.abs(design @ step).max() > 0.1)
    return LogisticFit(coefficients, mean, whitener, value - start, step, separated)

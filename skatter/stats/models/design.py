"""Null models: the covariates' fit, in the form that the score kernels read."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from skatter.arrays import Array
from skatter.errors import InputError
from skatter.stats.models.logistic_fit import fit_logistic, whitener_of

MIN_CASES = 10
SMALL_SAMPLE_BELOW = 2000
COLLINEAR = 1e-10
SEPARATED = 1e-7


@dataclass(frozen=True)
class Null:
    """Quantitative traits that share samples and covariates, or one binary trait.

    `rows` holds, for each sample, the covariates (orthonormal in the D metric), then one residual
    a trait. Quantitative residuals are divided by `scales`, so that those traits share V exactly.
    """

    traits: tuple[str, ...]
    rows: Array
    scales: Array
    calibration: str = "asymptotic"
    mean: Array = field(default_factory=lambda: np.empty(0))
    cases: Array = field(default_factory=lambda: np.empty(0))
    bootstraps: Array = field(default_factory=lambda: np.empty((0, 0), np.uint8))  # samples x bits

    @property
    def binary(self) -> bool:
        return len(self.mean) > 0

    @property
    def rank(self) -> int:
        return self.rows.shape[1] - len(self.traits)

    @property
    def basis(self) -> Array:
        return self.rows[:, : self.rank]

    @cached_property
    def variance(self) -> Array:
        """D's diagonal; empty for the identity."""
        return self.mean * (1 - self.mean)

    @cached_property
    def mean_variance(self) -> float:
        return float(self.variance.mean()) if self.binary else 1.0

    @cached_property
    def n_cases(self) -> int | None:
        return int(self.cases.sum()) if self.binary else None


@dataclass(frozen=True)
class Design:
    """An orthonormal basis of the intercept and the covariates that add to it."""

    basis: Array
    names: list[str]
    dropped: list[str]
    to_covariates: Array  # from coefficients of the basis to those of the standardised covariates

    @classmethod
    def of(cls, covariates: Array, names: Sequence[str]) -> "Design":
        columns = np.ones((covariates.shape[1] + 1, len(covariates)))
        np.subtract(covariates.T, covariates[:1].T, out=columns[1:])  # a constant becomes exactly 0
        columns[1:] -= columns[1:].mean(axis=1, keepdims=True)
        gram = columns @ columns.T
        lengths = np.sqrt(np.diag(gram))
        scale = 1 / np.where(lengths > 0, lengths, np.inf)
        left, kept = gram * np.outer(scale, scale), []
        for j in range(len(left)):
            if left[j, j] > COLLINEAR:
                kept.append(j)
                left -= np.outer(left[j], left[j] / left[j, j])
        if len(kept) + 2 > len(covariates):
            raise InputError(f"{len(covariates)} samples are too few for {len(names)} covariate columns")
        whitener = whitener_of(gram[np.ix_(kept, kept)])
        basis = columns[kept].T @ whitener
        polish = whitener_of(basis.T @ basis)
        labels = ["intercept", *names]
        dropped = [name for j, name in enumerate(labels) if j not in kept]
        return cls(
            basis @ polish, [labels[j] for j in kept], dropped, lengths[kept, None] * whitener @ polish
        )

    def residual(self, values: Array) -> Array:
        return values - self.basis @ (values @ self.basis)

    def explains(self, values: Array) -> bool:
        centred = values - values.mean()
        residual = self.residual(centred)
        return bool(residual @ residual <= 1e-16 * (centred @ centred))


def fit_linear(design: Design, traits: dict[str, Array], predictions: dict[str, Array] | None = None) -> Null:
    """`predictions` are REGENIE's, in units of the standardised residual."""
    n, rank = design.basis.shape
    rows = np.empty((n, rank + len(traits)))
    scales = np.empty(len(traits))
    rows[:, :rank] = design.basis
    for column, (name, values) in enumerate(traits.items()):
        residual = design.residual(values - values.mean())
        scale = np.sqrt(residual @ residual / (n - rank))
        if predictions:
            residual -= scale * predictions[name]
            scale = np.sqrt(residual @ residual / (n - rank))
            residual = design.residual(residual)
        rows[:, rank + column], scales[column] = residual / scale, scale
    return Null(tuple(traits), rows, scales)


def calibration_for(n_samples: int, asked: str) -> str:
    if asked != "auto":
        return asked
    return "small-sample" if n_samples < SMALL_SAMPLE_BELOW else "saddlepoint"


def too_few_cases(name: str, cases: Array) -> str | None:
    """Why a binary trait cannot be tested, if it cannot."""
    n_cases = int(cases.sum())
    if min(n_cases, len(cases) - n_cases) >= MIN_CASES:
        return None
    return (
        f"trait {name} has {n_cases} cases and {len(cases) - n_cases} controls; it needs {MIN_CASES} of each"
    )


def fit_binary(
    design: Design,
    name: str,
    cases: Array,
    *,
    calibration: str,
    bootstraps: int = 0,
    seed: int = 0,
    offset: Array | None = None,
) -> tuple[Null, list[str]]:
    """The model, and what the user should be told about it."""
    start = np.full(len(cases), np.log(cases.mean() / (1 - cases.mean()))) + (0 if offset is None else offset)
    fit = fit_logistic(design.basis, cases, start)
    notes = []
    if fit.separated:
        movement = np.abs(design.to_covariates @ fit.last_step)[1:]
        culprits = ", ".join(n for n, m in zip(design.names[1:], movement) if m > 0.05 * movement.max())
        informative = np.abs(cases - fit.mean) > SEPARATED
        if too_few_cases(name, cases[informative]):
            fit = fit_logistic(design.basis, cases, start, firth=True)
            notes.append(
                f"{name}: covariate {culprits} separates cases from controls. The null model uses Firth's "
                "penalty, and the tests have almost no power"
            )
        else:
            notes.append(
                f"{name}: covariate {culprits} predicts {(~informative).sum():,} samples perfectly "
                "(separation), so they add nothing to the tests"
            )
    basis, residual = design.basis @ fit.whitener, cases - fit.mean
    residual -= fit.mean * (1 - fit.mean) * (basis @ (residual @ basis))
    drawn = np.empty((0, 0), np.uint8)
    if calibration == "small-sample" and bootstraps:
        drawn = draw_phenotypes(fit.mean, int(cases.sum()), bootstraps, np.random.default_rng(seed))
    rows = np.ascontiguousarray(np.column_stack([basis, residual]))
    return Null((name,), rows, np.ones(1), calibration, fit.mean, cases, drawn), notes


def draw_phenotypes(mean: Array, n_cases: int, count: int, rng: np.random.Generator) -> Array:
    """Exact draws of independent cases given their number, as bits; `count` is rounded up to whole bytes.

    Entry k + 1 of a sample's table is proportional to the chance of k cases among the later samples.
    Tables are rebuilt block by block, which bounds memory in large cohorts.
    """
    n, count = len(mean), -(-count // 8) * 8

    def tables(last: Array, start: int, stop: int) -> list[Array]:
        found = [last]
        for i in range(stop - 1, start - 1, -1):
            table = (1 - mean[i]) * found[-1]
            table[1:] += mean[i] * found[-1][:-1]
            found.append(table)
        return found[::-1]

    starts = range(0, n, 512)
    ends = {starts[-1]: np.eye(1, n_cases + 2, 1)[0]}
    for start in starts[:0:-1]:
        ends[start - starts.step] = tables(ends[start], start, min(start + starts.step, n))[0]
    bits = np.empty((n, count // 8), np.uint8)
    left = np.full(count, n_cases)
    for start in starts:
        block = tables(ends[start], start, min(start + starts.step, n))
        for i, (with_sample, later) in enumerate(zip(block, block[1:]), start):
            chance = mean[i] * later[:-1] / np.maximum(with_sample[1:], 1e-300)
            case = rng.random(count) < chance[left]
            left -= case
            bits[i] = np.packbits(case)
    return bits


def rank_normal(values: Array) -> Array:
    """Normal quantiles of the ranks, with Blom's offset. Ties share their mean rank."""
    from scipy.special import ndtri

    _, which, counts = np.unique(values, return_inverse=True, return_counts=True)
    ranks = (np.cumsum(counts) - (counts - 1) / 2)[which]
    return ndtri((ranks - 0.375) / (len(values) + 0.25))

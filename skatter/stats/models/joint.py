"""The linear model of several quantitative traits at once (Li et al. 2025)."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from skatter.arrays import Array
from skatter.errors import InputError, Untestable
from skatter.options.scan import ModelOptions
from skatter.stats.models.design import Design
from skatter.stats.models.linear import LinearModel, rank_normal, transformed
from skatter.stats.models.model import Model, Observations
from skatter.stats.scores.mask import Mask
from skatter.stats.tails.choose import ASYMPTOTIC, departure_from_normal

RANKED = "+ranks"
RANKED_WARNING = (
    "the residuals are far from normal, so they are rank-normalised. --calibration asymptotic leaves them, "
    "and makes small p-values too small"
)


def _correlation(residuals: Array, name: str) -> Array:
    correlation = np.corrcoef(residuals.T)
    if np.linalg.eigvalsh(correlation)[0] < 1e-6:
        raise InputError(f"--joint: one of the traits of {name} is a sum of the others; leave it out")
    return np.asarray(correlation)


def _ranked(values: Array, design: Design) -> Array:
    """Rank-normalise residuals, and keep their size."""
    normal = design.residual(rank_normal(np.round(values / values.std(), 9)))
    return np.asarray(normal * values.std() / normal.std())


def _with_normal_distances(residuals: Array, design: Design) -> Array:
    """Some people are extreme in every trait. Each keeps its direction, and takes its rank's distance."""
    squares = np.sum(residuals * (residuals @ np.linalg.inv(np.cov(residuals.T))), axis=1)
    wanted = special.chdtri(residuals.shape[1], special.ndtr(-rank_normal(np.round(squares, 9))))
    scaled = residuals * np.sqrt(wanted / np.maximum(squares, 1e-12))[:, None]
    return np.column_stack([design.residual(column) for column in scaled.T])


def _as_normal(residuals: Array, design: Design, name: str) -> Array | None:
    """Rank-normalised along the directions that the tests use; or None if they look normal along them all.

    Those are each trait, each principal component, and each trait given the others. The difference between
    two related traits can have outliers that neither shows.
    """
    sizes, is_changed = residuals.std(axis=0), False
    residuals = residuals / sizes
    for directions_of in (
        lambda matrix: np.eye(len(matrix)),
        lambda matrix: np.linalg.eigh(matrix)[1],
        np.linalg.inv,
    ):
        directions = directions_of(_correlation(residuals, name))
        along = (residuals @ directions).T
        if is_changed := is_changed or any(map(departure_from_normal, along)):
            residuals = np.column_stack([_ranked(column, design) for column in along]) @ np.linalg.inv(
                directions
            )
    return _with_normal_distances(residuals, design) * sizes if is_changed else None


@dataclass(frozen=True)
class JointModel(Model):
    """Its one trait is all of them. Its residuals are samples x traits, whitened, so that all share V."""

    kind = "joint"

    whitener: Array  # traits x traits: from residuals in the traits' units. It is symmetric
    is_ranked: Array  # one flag

    @classmethod
    def fit(cls, observed: Observations, options: ModelOptions) -> tuple[Model, list[str]]:
        """The tests take residuals to be normal. Unless told to do so anyway, it makes them that."""
        (name,), design, columns = observed.traits, observed.design, []
        for trait, values in observed.columns.items():
            if refusal := LinearModel.refusal(trait, values, design):
                raise InputError(f"--joint: {refusal.cause}")
            columns.append(design.residual(transformed(values, design, options)))
        residuals = np.column_stack(columns)
        _correlation(residuals, name)  # refuses a trait that adds nothing
        ranked = None if options.calibration == ASYMPTOTIC else _as_normal(residuals, design, name)
        residuals, warnings = (residuals, []) if ranked is None else (ranked, [f"{name}: {RANKED_WARNING}"])
        _, lengths, rotation = np.linalg.svd(residuals, full_matrices=False)
        whitener = rotation.T / lengths @ rotation * math.sqrt(design.n_samples - design.rank)
        parts = design.covariates, residuals @ whitener, np.ones(1), (ASYMPTOTIC,)
        return cls((name,), *parts, whitener, np.array(ranked is not None)), warnings

    def regression(self, mask: Mask, trait: int, *, roughly: bool) -> tuple[float, float]:
        raise Untestable("not_for_this_model")

    def why_calibrated(self, trait: int) -> str:
        return "joint tests take the residuals to be normal"

    @property
    def method(self) -> str:
        return ASYMPTOTIC + RANKED * bool(self.is_ranked)

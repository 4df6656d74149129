"""The linear mixed model of a quantitative trait, fitted by REML."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from skatter.arrays import Array
from skatter.options.scan import ModelOptions
from skatter.stats.models.linear import LinearModel, standardised, stored_variances
from skatter.stats.models.mixed.base import NOT_CONVERGED, MixedModel
from skatter.stats.models.mixed.families import Families
from skatter.stats.models.mixed.precision import Precision
from skatter.stats.models.mixed.reml import CONVERGED, MOST_STEPS, Projection, Search
from skatter.stats.models.model import EXPOSURE, HERITABILITY, Model, Observations
from skatter.stats.tails.choose import ASYMPTOTIC, quantitative_calibration

# No residual variance falls below this share of the trait's, which keeps Sigma invertible.
LEAST_VARIANCE = 1e-8
# The extremes of an exposure have most of the say in an interaction, so groups are narrow there.
CUTS = (0.001, 0.005, 0.02, 0.06, 0.15, 0.35, 0.65, 0.85, 0.94, 0.98, 0.995, 0.999)
FEWEST_IN_A_GROUP = 20


def _cuts(exposure: Array) -> list[float]:
    """Each group but the last ends at one of these."""
    ordered, levels = np.sort(exposure), np.unique(exposure)
    candidates = (
        levels if len(levels) <= len(CUTS) else ordered[(np.array(CUTS) * (len(ordered) - 1)).astype(int)]
    )
    cuts, below = [], 0
    for cut, count in zip(candidates.tolist(), np.searchsorted(ordered, candidates, "right").tolist()):
        if min(count - below, len(ordered) - count) >= FEWEST_IN_A_GROUP:
            cuts.append(cut)
            below = count
    return cuts


def split_by_exposure(groups: dict[str, Array], exposure: Array) -> dict[str, Array]:
    """Each group marks its members, as in `Observations.variance_groups`."""
    found = {}
    for label, members in groups.items():
        bounds = [-np.inf, *_cuts(exposure[members]), np.inf]
        for low, high in zip(bounds, bounds[1:]):
            inside = members & (exposure > low) & (exposure <= high)
            span = " to ".join(
                f"{value:g}" for value in dict.fromkeys([exposure[inside].min(), exposure[inside].max()])
            )
            found[f"{label} exposure {span}".strip()] = inside
    return found


def _fitted(
    values: Array, covariates: Array, families: Families, groups: Array
) -> tuple[Projection, Array, bool]:
    """P; each group's residual variance, then the genetic one; and whether they converged.

    `groups` is groups x samples, with 1 for a member. K is given its ridge, so that only 0 bounds the search.
    """
    if families.spectrum and len(groups) == 1:
        # Along K's eigenvectors the samples are independent, so no step needs an inverse.
        eigenvalues, vectors = families.spectrum
        turned = replace(Families.of(sparse.diags_array(eigenvalues, format="csr")), largest_size=len(values))
        _, taus, converged = _fitted(values @ vectors, vectors.T @ covariates, turned, groups)
        return Projection.of(Precision.of(families, taus[:1] @ groups, taus[1]), covariates), taus, converged
    n, ridge, is_related = len(values), families.ridge, families.largest_size > 1
    matrices = [*map(sparse.diags_array, groups), families.kinship + ridge * sparse.eye_array(n)]
    totals = np.maximum(groups @ values**2 / groups.sum(axis=1), LEAST_VARIANCE)
    genetic = 0.3 * totals.min() * is_related
    count = len(groups) + is_related
    search = Search(np.append(totals - genetic, genetic)[:count], matrices[:count])
    for _ in range(MOST_STEPS):
        genetic = search.taus[-1] if is_related else 0.0
        residual = np.maximum(search.taus[: len(groups)] + ridge * genetic, LEAST_VARIANCE)
        precision = Precision.of(families, residual @ groups, genetic)
        projection = Projection.of(precision, covariates)
        traces = [*groups @ precision.diagonal, precision.kinship_trace + ridge * precision.diagonal.sum()]
        scales = (np.append(residual, residual.min()) + genetic) / 2
        search.step(projection, projection.times(values), traces[:count], scales[:count])
        if search.change < CONVERGED:
            break
    return projection, np.append(residual, genetic), search.change < 100 * CONVERGED


@dataclass(frozen=True, kw_only=True)
class LinearMixedModel(MixedModel, LinearModel):
    """Sigma = each group's residual variance + tau K, in units of the trait's scale."""

    kind = "quantitative-mixed"

    group_spreads: Array  # samples; empty without groups

    @classmethod
    def fit(cls, observed: Observations, options: ModelOptions) -> tuple[Model, list[str]]:
        (name,), covariates = observed.traits, np.ascontiguousarray(observed.design.basis)
        families = observed.families or Families.unrelated(len(covariates))
        labels = observed.variance_groups or {"": np.ones(len(covariates), bool)}
        if EXPOSURE in observed.columns and options.calibration != ASYMPTOTIC:
            labels = split_by_exposure(labels, observed.columns[EXPOSURE])
        groups = np.array(list(labels.values()), float)
        scaled, scale = standardised(observed, name, options)
        values = scaled.residuals
        projection, taus, converged = observed.first(
            "components", lambda: _fitted(values, covariates, families, groups)
        )
        residuals, precision = projection.times(values), projection.precision

        names = [f"residual variance in {label}" if label else "residual variance" for label in labels]
        components = dict(zip(names, (taus[:-1] * scale**2).tolist()))
        if observed.families:
            genetic = float(taus[-1] * families.kinship.diagonal().mean())
            heritability = genetic / (genetic + float(taus[:-1] @ groups.mean(axis=1)))
            components |= {"genetic variance": float(taus[-1]) * scale**2, HERITABILITY: heritability}
        warnings = [] if converged else [f"{name}: {NOT_CONVERGED}"]
        if families.ridge and taus[:-1].min() <= 1.001 * families.ridge * taus[-1]:
            is_indefinite = families.lowest < -0.02
            cause = (
                "are not positive definite" if is_indefinite else "have twins or duplicates with equal values"
            )
            warnings.append(
                f"{name}: the residual variance is held at the least that is possible, since the kinships "
                f"{cause}"
            )
        spreads = np.sqrt(groups @ precision.diagonal / groups.sum(axis=1)) @ groups
        model = cls(
            (name,),
            observed.design.covariates.times(projection.whitener),
            residuals[:, None],
            np.array([scale]),
            (
                quantitative_calibration(
                    residuals / np.sqrt(precision.diagonal), options.calibration, scaled.strata
                ),
            ),
            precision=precision,
            components=components,
            group_spreads=spreads if len(groups) > 1 else np.empty(0),
            **stored_variances([scaled]),
        )
        return model, warnings

    def exchangeable_residuals(self, trait: int) -> Array:
        return np.asarray(self.residuals[:, 0] / np.sqrt(self.precision.diagonal))

    @property
    def spreads(self) -> Array:
        return self.group_spreads

"""Gene by environment (Wang et al. 2020): the scores of genotypes times an exposure, given their own."""

import numpy as np
from scipy import special

from skatter.arrays import Array
from skatter.errors import Untestable
from skatter.stats.association.mask_scores import MaskScores
from skatter.stats.distributions.covariance import RANK_TOLERANCE, whitening
from skatter.stats.genotypes.columns import Columns
from skatter.stats.genotypes.weights import check_weights
from skatter.stats.models.covariates import Covariates
from skatter.stats.models.logistic import LogisticModel
from skatter.stats.models.logistic_fit import fit_logistic
from skatter.stats.models.model import Model
from skatter.stats.outcome import Outcome
from skatter.stats.scores.mask import Mask, computed_once
from skatter.stats.tails.calibration import Scores
from skatter.stats.tails.choose import ASYMPTOTIC, CARRIERS
from skatter.stats.tails.laws import NO_BOOTSTRAPS

# A main effect with a score beyond this changes its carriers' risks, and so the interaction's variance.
NOTABLE_Z, NOTABLE_MAC = 2.0, 10


def _notable_effects(given: MaskScores) -> Array:
    """Columns x sums: the burden, and each variant that stands out."""
    mask, weights = given.mask, given.mask.features.weights
    scores, covariance = mask.scores(given.trait), mask.summary.covariance
    is_notable = (scores**2 > (1.5 * NOTABLE_Z) ** 2 * covariance.diagonal) & (
        mask.features.mac > NOTABLE_MAC
    )
    sums = np.eye(len(scores))[:, is_notable]
    others = weights * ~is_notable
    if (scores @ others) ** 2 > NOTABLE_Z**2 * others @ covariance.times(others):
        return np.column_stack([sums, others / others.max()])
    return sums


def _with_main_effects(given: MaskScores, columns: Columns) -> tuple[Columns, Model]:
    """Where a trait has risks, and the set changes them: the carriers alone, with their risks refitted."""
    mask, model = given.mask, given.mask.model
    law = model.residual_law(given.trait)
    if model.calibrations[given.trait] == ASYMPTOTIC or not len(law.risks):
        return columns, model
    if not (sums := _notable_effects(given)).size:
        return columns, model
    samples = mask.carriers
    assert model.is_case is not None
    cases, design = model.is_case[samples], mask.columns.restricted(samples).sparse() @ sums
    risks = fit_logistic(design, cases.astype(float), special.logit(law.risks[samples]), firth=True).mean
    # The covariates would explain a share of the variance that is about the carriers' share of the samples.
    nothing = Covariates.of_matrix(np.zeros((len(samples), 1)))
    parts = (cases - risks)[:, None], np.ones(1), (CARRIERS,), risks, cases, NO_BOOTSTRAPS
    return columns.restricted(samples), LogisticModel(model.traits, nothing, *parts)


@computed_once
def _interactions(given: MaskScores) -> Scores:
    mask, size, weights = given.mask, given.mask.n_columns, given.mask.features.weights
    check_weights(weights)
    both = Columns.join([mask.columns, mask.columns.weighted(mask.model.exposure)])
    both, model = _with_main_effects(given, both)
    summary = model.summarise(both)
    joined = Mask.of(both, np.ones(2 * size), model, mask.settings, summary)
    chosen = np.flatnonzero(summary.informative)
    matrix, is_main = joined.summary.covariance.matrix, chosen < size
    whitener, weights = whitening(matrix[np.ix_(is_main, is_main)]), weights[chosen[~is_main] - size]
    link = whitener.T @ matrix[np.ix_(is_main, ~is_main)]
    before = matrix.diagonal()[~is_main]
    # A variant whose carriers share one exposure has nothing left.
    kept = (before - np.sum(link**2, axis=0) > RANK_TOLERANCE * before) & (weights > 0)
    if not kept.any():
        raise Untestable("no_variance")
    mixing = np.vstack([-whitener @ link, np.eye(len(weights))]) * weights
    return MaskScores(joined, given.trait).calibration.sums(mixing[:, kept])


def burden(given: MaskScores) -> Outcome:
    """Test the burden's interaction with the exposure.

    Its effect is the change in the burden's for one unit of the exposure.
    """
    outcome, scale = _interactions(given).burden(), float(given.mask.model.scales[given.trait])
    return outcome._replace(beta=outcome.beta * scale, se=outcome.se * scale)


def skat(given: MaskScores) -> Outcome:
    return _interactions(given).skat()

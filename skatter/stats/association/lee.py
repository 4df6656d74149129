"""The tests of Lee et al. (2012): burden, SKAT and SKAT-O."""

import numpy as np

from skatter.stats.association.mask_scores import MaskScores
from skatter.stats.outcome import Outcome
from skatter.stats.tails.calibration import Calibration


def burden(given: MaskScores) -> Outcome:
    return given.mask.model.with_effect(given.mask, given.trait, given.scores.burden())


def one_column(given: MaskScores) -> Outcome:
    """The score test of a mask that has only one."""
    return given.mask.model.with_effect(given.mask, given.trait, given.calibration.of_one_sum(np.ones(1)))


def burden_lrt(given: MaskScores) -> Outcome:
    """The paper's W: the likelihood-ratio form of the burden test."""
    mask = given.mask
    score_test = Calibration(mask, given.trait).weighted(mask.features.weights).burden()
    return mask.model.likelihood_ratio(mask, given.trait, score_test)


def skat(given: MaskScores) -> Outcome:
    return given.scores.skat()


def skato(given: MaskScores, published: bool = False) -> Outcome:
    return given.scores.skato(given.mask.settings.grid, published=published)

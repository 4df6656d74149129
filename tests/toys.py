"""A model and a test that are not skatter's. CONTRIBUTING.md walks through both."""

import math

import numpy as np

from skatter.stats.association.registry import register_test
from skatter.stats.distributions.tails import log_two_sided
from skatter.stats.models.model import Model
from skatter.stats.models.registry import register_model
from skatter.stats.outcome import Outcome


@register_model
class SignModel(Model):
    """Only whether a residual is above the median counts."""

    kind = "signs"

    @classmethod
    def fit(cls, observed, options):
        ((name, values),), design = observed.traits.items(), observed.design
        residuals = design.residual(values)
        signs = design.residual(np.sign(residuals - np.median(residuals)))
        scale = math.sqrt(signs @ signs / (len(signs) - design.rank))
        return cls((name,), design.covariates, signs[:, None] / scale, np.array([scale]), ("asymptotic",)), []


def best_variant(given):
    """The least p among the variants, with Bonferroni's correction."""
    scores = given.marginal
    z = np.abs(scores.values / np.sqrt(scores.covariance.diagonal)).max()
    return Outcome(min(log_two_sided(z) + math.log(len(scores.values)), 0.0), z**2, scores.calibration)


register_test("best-variant", best_variant)

"""The tests of Lee et al. (2013), on studies' aligned scores."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import optimize, special

from skatter.arrays import Array
from skatter.errors import Untestable
from skatter.stats.association import staar
from skatter.stats.association.registry import TESTS, AssociationTest
from skatter.stats.distributions.tails import fisher, log_two_sided, two_sided_z
from skatter.stats.meta.mask import MetaMask
from skatter.stats.outcome import Outcome, joint_method
from skatter.stats.tails.choose import NORMAL_WITHIN


def _some(outcomes: dict[int, Outcome]) -> tuple[list[Outcome], str]:
    if not outcomes:
        raise Untestable("no_variants")
    return list(outcomes.values()), joint_method(outcome.method for outcome in outcomes.values())


def fisher_of_studies(mask: MetaMask) -> Outcome:
    outcomes, method = _some(mask.skatos)
    statistic, log_p = fisher([outcome.log_p for outcome in outcomes])
    return Outcome(log_p, statistic, method)


def stouffer_of(log_ps: Sequence[float], sizes: Sequence[float]) -> tuple[float, float]:
    """Combine p-values, with weights that are the square roots of the sizes. Returns log p and z."""
    z = np.sqrt(np.divide(sizes, sum(sizes))) @ -special.ndtri_exp(log_ps)
    return float(special.log_ndtr(-z)), float(z)


def stouffer(mask: MetaMask) -> Outcome:
    outcomes, method = _some(mask.skatos)
    log_ps = [min(outcome.log_p, -1e-16) for outcome in outcomes]
    return Outcome(*stouffer_of(log_ps, [mask.studies[k].n for k in mask.skatos]), method)


def study_effects(outcomes: Sequence[Outcome]) -> tuple[Array, Array]:
    """Effects and variances. Under a calibration, a variance is the one that gives the corrected p."""
    betas = np.array([outcome.beta for outcome in outcomes])
    errors = [
        o.se if o.statistic < NORMAL_WITHIN**2 else abs(o.beta) / two_sided_z(min(o.log_p, -0.1))
        for o in outcomes
    ]
    return betas, np.array(errors) ** 2


def heterogeneity(burdens: Sequence[Outcome]) -> tuple[float, float]:
    """Cochran's Q and I^2."""
    if len(burdens) < 2:
        return math.nan, math.nan
    betas, variances = study_effects(burdens)
    weights = 1 / variances
    q = float((betas - weights @ betas / weights.sum()) ** 2 @ weights)
    return q, max(0.0, 1 - (len(betas) - 1) / q) if q else 0.0


def reml_variance(betas: Array, variances: Array) -> float:
    """The variance between studies. The likelihood can have two peaks, so a grid picks the higher.

    Near its top, heights differ by less than their rounding, so the top is found from the slope.
    """

    def slope(between: float) -> float:
        weights = 1 / (variances + between)
        total = weights.sum()
        residuals = betas - weights @ betas / total
        return float(weights**2 @ (residuals**2 + 1 / total) - total)

    grid = np.append(
        0, np.geomspace(1e-6 * variances.min(), 10 * (np.ptp(betas) ** 2 + variances.max()), 200)
    )
    weights = 1 / (variances + grid[:, None])
    total = weights.sum(axis=1)
    residuals = betas - (weights @ betas / total)[:, None]
    best = int(np.argmax(np.log(weights).sum(axis=1) - np.log(total) - (weights * residuals**2).sum(axis=1)))
    below, above = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
    if slope(below) > 0 > slope(above):
        return float(optimize.brentq(slope, below, above, xtol=1e-15 * variances.min()))
    return float(grid[best])


def by_inverse_variance(betas: Array, variances: Array, method: str) -> Outcome:
    weights = 1 / variances
    beta = float(weights @ betas / weights.sum())
    se = float(weights.sum() ** -0.5)
    return Outcome(log_two_sided(beta / se), (beta / se) ** 2, method, beta, se)


def random_effects_burden(mask: MetaMask) -> Outcome:
    outcomes, method = _some(mask.burdens)
    betas, variances = study_effects(outcomes)
    between = reml_variance(betas, variances) if len(betas) > 1 else 0
    return by_inverse_variance(betas, variances + between, method + "+reml")


SHARED = "SKAT-type tests for effects that the studies share"
DIFFERING = "SKAT-type tests for effects that differ between studies"
COMBINED = "a combination of the studies' SKAT-O p-values"
META_TESTS: dict[str, AssociationTest[MetaMask]] = {
    "burden": AssociationTest(lambda mask: mask.homogeneous.burden(), "a weighted burden test"),
    "hom-skat": AssociationTest(lambda mask: mask.homogeneous.skat(), SHARED),
    "hom-skato": AssociationTest(lambda mask: mask.homogeneous.skato(mask.settings.grid), SHARED),
    "het-skat": AssociationTest(lambda mask: mask.heterogeneous.skat(), DIFFERING),
    "het-skato": AssociationTest(lambda mask: mask.heterogeneous.skato(mask.settings.grid), DIFFERING),
    "burden-re": AssociationTest(random_effects_burden, "a random-effects burden test"),
    "fisher": AssociationTest(fisher_of_studies, COMBINED),
    "stouffer": AssociationTest(stouffer, COMBINED),
}


def _staar(name: str, *forms: str) -> AssociationTest[MetaMask]:
    return AssociationTest(
        lambda mask: staar.combined(mask.as_one_study, forms), TESTS[name].description, in_all=False
    )


META_TESTS |= {
    "staar-b": _staar("staar-b", staar.BURDEN),
    "staar-s": _staar("staar-s", staar.SKAT),
    "staar-a": _staar("staar-a", staar.ACAT_V),
    "staar-o": _staar("staar-o", staar.BURDEN, staar.SKAT, staar.ACAT_V),
}
OMNIBUS_ROWS = ("burden", "hom-skat", "hom-skato")  # what the omnibus test brings. It takes in the last two

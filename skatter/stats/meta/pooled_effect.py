"""The effect of one allele of a mask, from studies' summaries. They do not say who carries two."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from skatter.arrays import Array
from skatter.stats.effects.firth import root_of_score
from skatter.stats.effects.per_carrier import with_interval
from skatter.stats.meta.pooling import Contribution, pooled_covariance, pooled_scores
from skatter.stats.outcome import Effect


def _log_ratio(score: float, variances: Array, risks: Array) -> tuple[float, float]:
    """Firth's, as if each study's alleles were in people of one risk, and as many as give its variance.

    The score over its variance is far too large where cases are few.
    """
    sizes = variances / (risks * (1 - risks))
    cases = np.clip(score + sizes @ risks, 0, sizes.sum())

    def cumulants(effect: float) -> tuple[float, float, float]:
        moved = special.expit(special.logit(risks) + effect)
        return tuple([moved, moved * (1 - moved), moved * (1 - moved) * (1 - 2 * moved)] @ sizes)

    return root_of_score(float(cases - sizes @ risks), 0.0, cumulants, 2.0)


def _carriers_risk(study: Contribution, chosen: Array) -> float:
    if not study.counts.shape[1]:
        return (study.n_cases or 0) / study.n
    return float(np.average(study.counts[chosen, 2], weights=study.variances[chosen] + 1e-300))


def _risk_like(study: Contribution, chosen: Array, variance: float) -> float:
    """Find the risk at which a disease would give an ordinal trait's variance, and the sign of its skew."""
    distance = np.sqrt(max(0.25 - variance / study.copies[chosen].sum(), 0.0))
    return float(0.5 + distance if study.law and study.law.skewness < 0 else 0.5 - distance)


def per_allele(studies: Sequence[Contribution], members: Array, *, is_ordinal: bool = False) -> Effect:
    """Estimate the effect of one allele of the variants that `members` marks."""
    chosen = np.flatnonzero(members)
    variances = np.array(
        [pooled_covariance([study], chosen).times(np.ones(len(chosen))).sum() for study in studies]
    )
    studies, variances = [study for study, v in zip(studies, variances) if v > 0], variances[variances > 0]
    if not studies:
        return Effect()
    score = float(sum(pooled_scores([study])[chosen].sum() for study in studies))
    if not (is_ordinal or all(study.n_cases for study in studies)):
        return with_interval(score / variances.sum(), variances.sum() ** -0.5, "difference per allele")
    if is_ordinal:
        risks = np.array([_risk_like(study, chosen, variance) for study, variance in zip(studies, variances)])
    else:
        risks = np.array([_carriers_risk(study, chosen) for study in studies])
    return with_interval(*_log_ratio(score, variances, risks.clip(1e-12, 0.99)), "ratio per allele")

"""The Cauchy combinations of Liu et al. (2019)."""

import numpy as np

from skatter.arrays import Array
from skatter.stats.calibration import scores
from skatter.stats.calibration.scores import Outcome
from skatter.stats.distributions.tails import cauchy, log_two_sided
from skatter.stats.genotypes.weights import Weights
from skatter.stats.models.mask import Trial

POOLED_UP_TO_MAC = 10


def _variant_combination(trial: Trial, rule: Weights, weights: Array) -> float:
    features, marginal = trial.region.features, trial.marginal
    trial.region.weighted_covariance(weights)  # refuses missing and all-zero weights
    single = features.mac > POOLED_UP_TO_MAC
    log_ps = [log_two_sided(z) for z in (marginal.values / np.sqrt(marginal.covariance.diagonal))[single]]
    maf, sizes = features.maf[single], weights[single]
    if weights[~single].any():
        pooled = trial.sums(np.where(single, 0, weights)[:, None], moments=False)
        log_ps.append(scores.burden(pooled).log_p)
        maf = np.append(maf, features.maf[~single].mean())
        sizes = np.append(
            sizes, weights[~single].mean() if rule.kind == "given" or rule.times_given else rule.at(maf[-1:])
        )
    return cauchy(log_ps, sizes**2 * maf * (1 - maf))


def acat_v(trial: Trial) -> Outcome:
    log_p = _variant_combination(trial, trial.region.settings.weights, trial.region.features.weights)
    return Outcome(log_p, method=trial.marginal.calibration)


def acat_o(trial: Trial) -> Outcome:
    """Burden, SKAT and ACAT-V, each under the user's weights and under flat ones."""
    weights, log_ps = trial.region.features.weights, []
    flat = np.ones(len(weights))
    for rule, values, weighted in (
        (trial.region.settings.weights, weights, trial.scores),
        (Weights("flat"), flat, trial.weighted(flat)),
    ):
        log_ps += [scores.skat(weighted).log_p, _variant_combination(trial, rule, values)]
        if weighted.burden_variance:
            log_ps.append(scores.burden(weighted).log_p)
    return Outcome(
        cauchy(log_ps), method=scores.joint_method([trial.scores.method, trial.marginal.calibration])
    )

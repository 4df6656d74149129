"""MiST (Sun et al. 2013): a test of variant characteristics, and an independent test of what is left."""

import math

import numpy as np

from skatter.arrays import Array
from skatter.errors import Untestable
from skatter.stats.association.chen import score_test
from skatter.stats.association.kernels import under_kernel
from skatter.stats.calibration import scores
from skatter.stats.calibration.scores import Outcome, Scores
from skatter.stats.distributions.covariance import RANK_TOLERANCE, DenseCovariance, whitening
from skatter.stats.distributions.tails import fisher, tippett
from skatter.stats.genotypes.columns import Columns
from skatter.stats.models.mask import Region, Trial, shared
from skatter.stats.models.refit import Refit
from skatter.stats.models.summary import EXPLAINED, summarise


@shared
def _characteristics(region: Region) -> Array:
    """Z: the weights, then each characteristic that adds to the earlier ones."""
    features, covariance = region.features, region.summary.covariance
    region.weighted_covariance(features.weights)  # refuses missing and all-zero weights
    if np.isnan(features.characteristics).any():
        raise Untestable("missing_score")
    candidates = np.column_stack([features.weights, features.characteristics])
    left = candidates.T @ covariance.times(candidates)
    kept = []
    for j, size in enumerate(covariance.diagonal @ candidates**2):
        if left[j, j] > RANK_TOLERANCE * size:
            kept.append(j)
            left = left - np.outer(left[j], left[j] / left[j, j])
    if not kept:
        raise Untestable("no_variance")
    return candidates[:, kept]


@shared
def mean(trial: Trial) -> Outcome:
    return score_test(trial, _characteristics(trial.region))


def characteristic(trial: Trial, name: str) -> Outcome:
    """One characteristic's own score test."""
    region = trial.region
    values = region.features.characteristics[:, [region.settings.characteristics.index(name)]]
    if np.isnan(values).any():
        raise Untestable("missing_score")
    if not values.any():
        raise Untestable("no_variants")
    return score_test(trial, values)


def _link(region: Region, tested: Region) -> Array:
    """The covariance of the tested scores with those of the characteristics."""
    z = _characteristics(region)
    size = len(tested.chosen)
    if tested is region:
        return region.summary.covariance.times(z)
    sums = Columns.of_entries(region.source.n_samples, [region.combination(weights) for weights in z.T])
    return summarise(Columns.join([tested.columns, sums]), region.null).covariance.matrix[:size, size:]


@shared
def _linear_refit(region: Region, tested: Region) -> tuple[Array, Array, DenseCovariance]:
    """The map to whitened characteristic scores, their link with the weighted tested scores, and Phi."""
    z = _characteristics(region)
    weights = tested.features.weights
    whitener = whitening(z.T @ region.summary.covariance.times(z))
    link = weights[:, None] * _link(region, tested) @ whitener
    before = tested.summary.covariance.scaled(weights).matrix
    after = before - link @ link.T
    if np.trace(after) <= EXPLAINED * np.trace(before):
        raise Untestable("no_variance")
    return z @ whitener, link, DenseCovariance(after)


@shared
def variance(trial: Trial) -> Outcome:
    region, null = trial.region, trial.region.null
    tested = under_kernel(trial, region.settings.kernel)
    weights = tested.region.features.weights
    if null.binary:
        refit = Refit.of(region, _characteristics(region))
        # The bootstrap phenotypes belong to the null model, not to this refit.
        calibration = null.calibration.replace("small-sample", "saddlepoint")
        columns, summary, local = refit.as_null_of(tested.region, _link(region, tested.region), calibration)
        outcome = scores.skat(Trial(Region.of(columns, weights, local, region.settings, summary), 0).scores)
        return outcome._replace(method=f"{outcome.method}{refit.approximation}")
    to_whitened, link, covariance = _linear_refit(region, tested.region)
    explained = trial.raw @ to_whitened
    df = len(null.rows) - null.rank
    if df - explained @ explained <= EXPLAINED * df or df <= len(explained):
        raise Untestable("no_variance")
    scale = math.sqrt((df - explained @ explained) / (df - len(explained)))
    return scores.skat(Scores((weights * tested.raw - link @ explained) / scale, covariance))


def combined(trial: Trial, by: str) -> Outcome:
    first = mean(trial)
    try:
        second = variance(trial)
    except Untestable as reason:
        if reason.args[0] != "no_variance":
            raise
        return first  # the characteristics already account for every variant
    log_ps = [first.log_p, second.log_p]
    statistic, log_p = fisher(log_ps) if by == "fisher" else (-min(log_ps) / math.log(10), tippett(log_ps))
    return Outcome(log_p, statistic, scores.joint_method([first.method, second.method]))

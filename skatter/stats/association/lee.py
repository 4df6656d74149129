"""The tests of Lee et al. (2012): burden, SKAT and SKAT-O."""

import math

from skatter.stats.calibration import scores
from skatter.stats.calibration.scores import Outcome, Scores
from skatter.stats.distributions.tails import log_two_sided
from skatter.stats.models.mask import Trial
from skatter.stats.models.refit import Refit

FIRTH_BELOW = math.log(0.05)


def _refit(trial: Trial, firth: bool = False) -> Refit:
    return Refit.of(trial.region, trial.region.features.weights[:, None], firth=firth)


def burden(trial: Trial) -> Outcome:
    outcome = scores.burden(trial.scores)
    null = trial.region.null
    if null.calibration != "asymptotic" and outcome.log_p < FIRTH_BELOW:
        beta, se = _refit(trial, firth=True).last_effect
        return outcome._replace(beta=beta, se=se, method=f"{outcome.method}+firth")
    scale = float(null.scales[trial.trait])
    return outcome._replace(beta=outcome.beta * scale, se=outcome.se * scale)


def burden_lrt(trial: Trial) -> Outcome:
    region, null = trial.region, trial.region.null
    weights = region.features.weights
    kept, covariance = region.weighted_covariance(weights)
    score_test = scores.burden(Scores((trial.raw * weights)[kept], covariance))
    if null.binary:
        refit = _refit(trial)
        statistic = max(2 * refit.fit.gain, 0.0)
        method = "asymptotic" + refit.approximation
        # With every carrier a case, or a control, the likelihood has a limit but the effect has none.
        beta, se = (math.nan, math.nan) if refit.fit.separated else refit.last_effect
    else:
        n = len(null.rows)
        scale = float(null.scales[trial.trait])
        method = "asymptotic"
        unexplained = max(1 - score_test.statistic / (n - null.rank), 1e-300)
        statistic = -n * math.log(unexplained)
        beta = score_test.beta * scale
        se = score_test.se * scale * math.sqrt(unexplained * (n - null.rank) / (n - null.rank - 1))
    return Outcome(log_two_sided(math.sqrt(statistic)), statistic, method, beta, se)


def skat(trial: Trial) -> Outcome:
    return scores.skat(trial.scores)


def skato(trial: Trial, published: bool = False) -> Outcome:
    return scores.skato(trial.scores, trial.region.settings.grid, published=published)

"""The tests of Ionita-Laza et al. (2013), which give rare and common variants an equal say."""

import math
from dataclasses import dataclass

import numpy as np

from skatter.arrays import Array
from skatter.stats.association.chen import score_test
from skatter.stats.association.mask_scores import MaskScores
from skatter.stats.distributions.contour import central_tails, quantile
from skatter.stats.distributions.covariance import DenseCovariance, whitening
from skatter.stats.distributions.quadrature import integrate_under
from skatter.stats.distributions.skato import bounded, skat_log_p
from skatter.stats.distributions.spectrum import ROUNDING, Spectrum
from skatter.stats.distributions.tails import log_chi2_tail
from skatter.stats.genotypes.columns import Columns
from skatter.stats.genotypes.weights import Weights, check_weights
from skatter.stats.models.model import EXPLAINED
from skatter.stats.outcome import Outcome
from skatter.stats.scores.mask import Mask, computed_once
from skatter.stats.tails.calibration import Scores

COMMON_WEIGHTS = Weights("beta", 0.5, 0.5)
SHARES = np.array([0.0, 0.25, 0.5, 0.75, 1.0])


@dataclass(frozen=True)
class Split:
    """The weights of the rare and the common part, each 0 outside it. An empty part is left out."""

    parts: list[Array]
    rare: Array


@computed_once
def _split(mask: Mask) -> Split:
    maf = mask.features.maf
    rare = maf < mask.settings.rare_below(mask.model.n_samples)
    parts = [np.where(rare, mask.features.weights, 0), np.where(rare, 0, COMMON_WEIGHTS.at(maf))]
    present = [part for part in parts if part.any()] or parts[:1]
    check_weights(present[0])
    return Split(present, rare)


@computed_once
def _part_outcomes(given: MaskScores, form: str) -> list[Outcome]:
    parts = map(given.calibration.weighted, _split(given.mask).parts)
    outcomes = (part.burden() if form == "burden" else part.skat() for part in parts)
    return [outcome._replace(beta=math.nan, se=math.nan) for outcome in outcomes]


@computed_once
def _balanced(mask: Mask, form: str) -> tuple[list[Array], float]:
    """The parts' weights, scaled so that their statistics have equal variance; and their correlation."""
    covariance = mask.summary.covariance
    parts = _split(mask).parts
    if form == "burden":
        sums = np.column_stack(parts)
        squares = (sums.T @ covariance.times(sums)) ** 2
    else:
        squared = np.column_stack(parts) ** 2
        squares = squared.T @ covariance.matrix**2 @ squared
    sizes = squares.diagonal()
    return [part / size**0.25 for part, size in zip(parts, sizes)], squares[0, 1] / math.sqrt(sizes.prod())


def combined_sum(given: MaskScores, form: str) -> Outcome:
    if len(_split(given.mask).parts) == 1:
        return _part_outcomes(given, form)[0]
    parts, _ = _balanced(given.mask, form)
    if form == "burden":
        return given.calibration.sums(np.column_stack(parts)).skat()
    return given.calibration.weighted(sum(parts[1:], parts[0])).skat()


def fisher(given: MaskScores, form: str) -> Outcome:
    """Fisher's sum of the parts' log p-values, with Brown's correction for their correlation."""
    outcomes = _part_outcomes(given, form)
    if len(outcomes) == 1:
        return outcomes[0]
    _, r = _balanced(given.mask, form)
    statistic = -2 * sum(outcome.log_p for outcome in outcomes)
    variance = 8 + 2 * r * (3.25 + 0.75 * r)
    return Outcome(log_chi2_tail(statistic * 8 / variance, 32 / variance), statistic, outcomes[0].method)


def cmc(given: MaskScores) -> Outcome:
    """Carrying any rare allele is one column, and each common variant another."""
    mask = given.mask
    rare = _split(given.mask).rare
    parts = [mask.columns.take(np.flatnonzero(~rare))]
    if rare.any():
        carriers, largest = mask.called.largest(rare)
        parts.append(Columns.of_entries(mask.model.n_samples, [(carriers, np.minimum(largest, 1))]))
    columns = Columns.join(parts)
    collapsed = Mask.of(columns, np.ones(len(columns)), mask.model, mask.settings)
    return score_test(MaskScores(collapsed, given.trait), np.eye(len(collapsed.summary.covariance.matrix)))


def adaptive(given: MaskScores, form: str, reverse: bool = False) -> Outcome:
    """Project one part off the other (the rare off the common, unless `reverse`), and take the least p."""
    split = _split(given.mask)
    if len(split.parts) == 1:
        return _part_outcomes(given, form)[0]
    if form == "burden":
        calibrated = given.calibration.rescaled(np.column_stack(split.parts))
        weights = np.ones(2)
        moved = np.array([True, False])
    else:
        calibrated, weights, moved = given.marginal, split.parts[0] + split.parts[1], split.rare
    matrix, moved = calibrated.covariance.matrix, moved ^ reverse
    fixed = matrix[np.ix_(~moved, ~moved)]
    whitener = whitening(fixed)
    link = matrix[np.ix_(moved, ~moved)] @ whitener
    before = DenseCovariance(matrix[np.ix_(moved, moved)]).scaled(weights[moved]).matrix
    link *= weights[moved, None]
    left = (calibrated.values * weights)[moved] - link @ (calibrated.values[~moved] @ whitener)
    of_kept = DenseCovariance(fixed).scaled(weights[~moved])
    kept = Scores((calibrated.values * weights)[~moved], of_kept, calibrated.calibration)
    after = before - link @ link.T
    if np.trace(after) <= EXPLAINED * np.trace(before):
        return kept.skat()
    # Each part is scaled by its size before the projection, and not again after it, as in R SKAT.
    unmoved = kept.covariance.matrix
    least, log_p = _least_of_shares(
        _scaled_part(left, after, float(np.linalg.norm(before))),
        _scaled_part(kept.values, unmoved, float(np.linalg.norm(unmoved))),
    )
    return Outcome(log_p, -least / math.log(10), calibrated.calibration)


def _scaled_part(values: Array, covariance: Array, size: float) -> tuple[float, Array]:
    """A part's statistic and eigenvalues, in units of `size`."""
    eigenvalues = np.linalg.eigvalsh(covariance)
    eigenvalues = eigenvalues[eigenvalues > ROUNDING * eigenvalues.sum()]
    return float(values @ values / size), eigenvalues / size


def _least_of_shares(first: tuple[float, Array], second: tuple[float, Array]) -> tuple[float, float]:
    """The least log p of (1 - share) Q1 + share Q2 for independent parts, and the log p of that."""
    if len(second[1]) > len(first[1]):  # the grid is symmetric, and a small part's density is cheaper
        first, second = second, first
    mixtures = [np.concatenate([(1 - share) * first[1], share * second[1]]) for share in SHARES]
    mixtures = [values[values > 0] for values in mixtures]
    observed = (1 - SHARES) * first[0] + SHARES * second[0]
    least = min(
        skat_log_p(Spectrum(values, 0 * values, 0.0, 0.0), q) for values, q in zip(mixtures, observed)
    )
    if not least < -1e-12:
        return least, least
    near = [max(q, 0.1 * values.sum()) for values, q in zip(mixtures, observed)]
    quantiles = np.array(
        [quantile(values, 0 * values, 0.0, 0.0, least, q) for values, q in zip(mixtures, near)]
    )
    limit = float((quantiles[1:] / SHARES[1:]).min())
    unit = float(second[1].max())  # Q2 = unit x^2 makes the integrand smooth and about 1 wide

    def integrand(x: Array, threshold: Array) -> Array:
        log_density = central_tails(second[1], unit * x * x)[1]
        return np.asarray(2 * unit * x * np.exp(log_density + central_tails(first[1], threshold)[0] - least))

    rare_shares = 1 - SHARES[:-1]
    ratio = math.exp(central_tails(second[1], np.array([limit]))[0][0] - least)
    ratio += integrate_under(
        integrand, quantiles[:-1] / rare_shares, unit * SHARES[:-1] / rare_shares, math.sqrt(limit / unit)
    )
    return least, bounded(least, ratio, len(SHARES))

"""Each variant's own test. The normal law does most of them at once, and a calibration the rest."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from skatter.arrays import Array
from skatter.stats.association.lee import one_column
from skatter.stats.association.mask_scores import MaskScores
from skatter.stats.association.registry import attempt
from skatter.stats.distributions.tails import log_chi2_tails
from skatter.stats.genotypes.calls import Calls
from skatter.stats.genotypes.columns import Columns
from skatter.stats.genotypes.variants import Variants
from skatter.stats.models.joint import JointModel
from skatter.stats.models.model import Model
from skatter.stats.outcome import Outcome
from skatter.stats.scores.mask import Mask
from skatter.stats.scores.summary import EXPLAINED
from skatter.stats.settings import Settings
from skatter.stats.tails.choose import NORMAL_ABOVE, NormalRange
from skatter.stats.tails.registry import CALIBRATIONS

# Below this log ratio, the score's estimate of an effect is within a few percent of Firth's.
SMALL_EFFECT, HIT_BELOW = 0.1, math.log(1e-5)


class VariantTests(NamedTuple):
    """For one trait, and the variants that are tested. NaN stands for what does not apply."""

    variant: Array  # each one's place among those given
    is_flipped: Array  # the minor allele here is the store's major one
    maf: Array
    mac: Array
    n_called: Array
    n_carriers: Array
    n_case_carriers: Array
    log_p: Array
    beta: Array
    se: Array
    method: Array
    status: Array

    def take(self, chosen: Array) -> "VariantTests":
        return VariantTests(*(column[chosen] for column in self))

    @classmethod
    def join(cls, parts: Sequence["VariantTests"]) -> "VariantTests":
        return cls(*map(np.concatenate, zip(*parts)))


def normal_log_ps(scores: Array, variances: Array) -> Array:
    return np.asarray(np.minimum(special.log_ndtr(-np.abs(scores) / np.sqrt(variances)) + math.log(2), 0.0))


def needs_more(
    log_ps: Array,
    betas: Array,
    variances: Array,
    copies: Array,
    normal: NormalRange,
    refined_below: Array | float,
) -> Array:
    """Which normal tests need a calibration, or a better effect. `variances` are in an average person's."""
    bounds = normal.above(np.ones(1), variances[..., None], copies[..., None])
    is_rough = (log_ps < refined_below) & ((np.abs(betas) > SMALL_EFFECT) | (log_ps < HIT_BELOW))
    return np.asarray((log_ps <= np.minimum(bounds, NORMAL_ABOVE)) | is_rough)


def _scores_and_variances(columns: Columns, model: Model) -> tuple[Array, Array]:
    """A column that the covariates explain has a variance of NaN."""
    (scores, low_rank), squares = model.project(columns), model.gram_diagonal(columns)
    variances = squares - np.sum(low_rank**2, axis=1)
    size = columns.with_values(columns.values**2).sums() * model.mean_variance
    return scores, np.where(variances > EXPLAINED * size, variances, np.nan)


def calibrated(calls: Calls, variant: int, model: Model, trait: int, settings: Settings) -> Outcome:
    def outcome() -> Outcome:
        chosen = np.array([variant])
        mask = Mask.of(calls.imputed(chosen), np.ones(1), model, settings)
        return one_column(MaskScores(replace(mask, gather=partial(calls.columns, chosen)), trait))

    return attempt(outcome, "a single variant")


def put_outcome(tests: VariantTests, row: int, outcome: Outcome) -> None:
    for name in ("log_p", "beta", "se", "method", "status"):
        getattr(tests, name)[row] = getattr(outcome, name)


def variant_tests(
    variants: Variants, model: Model, traits: Sequence[int], settings: Settings, least_mac: float
) -> list[VariantTests]:
    """Test each variant against some of a model's traits."""
    calls, chosen = variants.calls, np.flatnonzero(variants.counts.usable & (variants.mac >= least_mac))
    scores, variances = _scores_and_variances(calls.imputed(chosen), model)
    carriers = calls.with_copies()
    in_cases = np.full(len(carriers), np.nan) if model.is_case is None else carriers.sums(1.0 * model.is_case)
    counts = variants.flipped, calls.frequency, variants.mac, calls.n_called, carriers.sums(), in_cases
    found, varies = [], ~np.isnan(variances)
    for trait in traits:
        method, scale = model.calibrations[trait], model.scales[trait]
        log_ps = normal_log_ps(scores[:, trait], variances)
        if isinstance(model, JointModel):
            log_ps, method, scale = (
                log_chi2_tails(np.sum(scores**2, axis=1) / variances, scores.shape[1]),
                model.method,
                np.nan,
            )
        numbers = log_ps, scale * scores[:, trait] / variances, scale / np.sqrt(variances)
        texts = np.where(varies, method, np.array(None)), np.where(varies, "ok", "no_variance").astype(object)
        tests = VariantTests._make([chosen, *(column[chosen] for column in counts), *numbers, *texts])
        normal = CALIBRATIONS[model.calibrations[trait]].normal_range(model, trait)
        sizes = variances / model.mean_variance, calls.copies[chosen]
        for row in np.flatnonzero(
            needs_more(log_ps, tests.beta, *sizes, normal, model.effect_refined_below)
        ).tolist():
            put_outcome(tests, row, calibrated(calls, chosen[row], model, trait, settings))
        found.append(tests)
    return found

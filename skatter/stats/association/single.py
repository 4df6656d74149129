"""Each variant's own test. The normal law does most of them at once, and a calibration the rest."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from skatter.arrays import Array
from skatter.stats.association.lee import one_column
from skatter.stats.association.mask_scores import MaskScores
from skatter.stats.association.registry import attempt
from skatter.stats.distributions.tails import log_chi2_tails, log_two_sided_each
from skatter.stats.genotypes.calls import Calls
from skatter.stats.genotypes.variants import Variants
from skatter.stats.models.joint import JointModel
from skatter.stats.models.model import Model
from skatter.stats.outcome import Outcome
from skatter.stats.scores.mask import Mask
from skatter.stats.settings import Settings
from skatter.stats.tails.choose import NORMAL_ABOVE
from skatter.stats.tails.registry import CALIBRATIONS

# Below this log ratio, the score's estimate of an effect is within a few percent of Firth's.
SMALL_EFFECT, HIT_BELOW = 0.1, math.log(1e-5)
STATUSES = np.array(["no_variance", "ok"], object)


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


def _calibrated(calls: Calls, variant: int, model: Model, trait: int, settings: Settings) -> Outcome:
    chosen = np.array([variant])
    mask = Mask.of(calls.imputed(chosen), np.ones(1), model, settings)
    return one_column(MaskScores(replace(mask, gather=partial(calls.columns, chosen)), trait))


def tests_from_scores(
    counts: Sequence[Array],
    scores: Array,
    variances: Array,
    calls_of: Callable[[Array], Calls],
    model: Model,
    trait: int,
    settings: Settings,
) -> VariantTests:
    """Test variants against one trait, from what either back end has found.

    `counts` are the fields of `VariantTests` before `log_p`. `scores` has a column for each of the model's
    traits. A variance is NaN if the covariates explain the variant. `calls_of` gives some variants' calls.
    """
    method, scale = model.calibrations[trait], model.scales[trait]
    if isinstance(model, JointModel):
        method, scale = model.method, np.nan
        log_ps = log_chi2_tails(np.sum(scores**2, axis=1) / variances, scores.shape[1])
    else:
        log_ps = log_two_sided_each(scores[:, trait] / np.sqrt(variances))
    varies = ~np.isnan(variances)
    texts = np.where(varies, np.array(method, object), np.array(None)), STATUSES[1 * varies]
    numbers = log_ps, scale * scores[:, trait] / variances, scale / np.sqrt(variances)
    tests = VariantTests._make([*counts, *numbers, *texts])

    normal = CALIBRATIONS[model.calibrations[trait]].normal_range(model, trait)
    sizes = variances / model.mean_variance, 2 * tests.maf * tests.n_called
    bounds = np.minimum(normal.above(np.ones(1), sizes[0][:, None], sizes[1][:, None]), NORMAL_ABOVE)
    is_rough = (log_ps < model.refines_effect_below(trait)) & (
        (np.abs(tests.beta) > SMALL_EFFECT) | (log_ps < HIT_BELOW)
    )
    if len(rows := np.flatnonzero((log_ps <= bounds) | is_rough)):
        calls = calls_of(tests.variant[rows])
        for variant, row in enumerate(rows.tolist()):
            outcome = attempt(
                partial(_calibrated, calls, variant, model, trait, settings), "a single variant"
            )
            for name in ("log_p", "beta", "se", "method", "status"):
                getattr(tests, name)[row] = getattr(outcome, name)
    return tests


def variant_tests(
    variants: Variants, is_tested: Array, model: Model, traits: Sequence[int], settings: Settings
) -> list[VariantTests]:
    """Test the variants that are marked against some of a model's traits, with no block."""
    calls, chosen = variants.calls, np.flatnonzero(is_tested)
    (scores, variances), carriers = model.scores_and_variances(calls.imputed(chosen)), calls.with_copies()
    in_cases = np.full(len(carriers), np.nan) if model.is_case is None else carriers.sums(1.0 * model.is_case)
    counted = variants.flipped, calls.frequency, variants.mac, calls.n_called, carriers.sums(), in_cases
    counts = [chosen, *(column[chosen] for column in counted)]
    return [tests_from_scores(counts, scores, variances, calls.take, model, k, settings) for k in traits]

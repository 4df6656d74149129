"""An effect that a person can read: that of being a carrier, with its 95% interval."""

import numpy as np
from scipy import special

from skatter.arrays import Array
from skatter.errors import Untestable
from skatter.stats.association.collapsed import with_two_alleles
from skatter.stats.genotypes.calls import Calls
from skatter.stats.genotypes.columns import Columns
from skatter.stats.models.model import Model
from skatter.stats.outcome import CarrierCounts, Effect
from skatter.stats.scores.mask import Mask
from skatter.stats.settings import Settings

LARGEST_LOG = 700.0  # of a float
MOST_PEOPLE, PER_ALLELE = 0.5, " per allele"


def with_interval(beta: float, se: float, kind: str, df: int | None = None) -> Effect:
    """A ratio's `beta` is its logarithm. Student's law is used if `df` is given."""
    half = se * float(special.stdtrit(df, 0.975) if df else special.ndtri(0.975))
    ends = beta + np.array([0, -half, half])
    if Effect(effect_kind=kind).of_nothing:
        ends = np.exp(ends.clip(-LARGEST_LOG, LARGEST_LOG))
    return Effect(float(ends[0]), float(ends[1]), float(ends[2]), kind)


def _carrying(calls: Calls, is_recessive: bool) -> tuple[Array, Array]:
    """Who carries, and how surely: 1, but for a dosage below that. A missing call carries nothing."""
    if is_recessive:
        return with_two_alleles(calls)
    samples, dosages = calls.carriers.largest(np.ones(len(calls.carriers)))
    return samples, np.minimum(dosages, 1.0)


def per_carrier(
    calls: Calls, model: Model, trait: int, settings: Settings, *, is_recessive: bool, roughly: bool
) -> tuple[Effect, CarrierCounts]:
    """Estimate the effect of carrying any of these variants; or, if recessive, two of their alleles.

    Where most people carry one, carriers differ in how many they have, and the effect is that of one allele.
    """
    samples, values = _carrying(calls, is_recessive)
    counts = model.count_carriers(samples, values)
    is_per_allele = not is_recessive and counts[0] > MOST_PEOPLE * calls.n_samples
    if is_per_allele:
        samples, values = calls.imputed(np.arange(len(calls.carriers))).combined(np.ones(len(calls.carriers)))
    column = Columns.of_entries(calls.n_samples, [(samples, values)])
    try:
        beta, se = model.regression(Mask.of(column, np.ones(1), model, settings), trait, roughly=roughly)
    except (Untestable, ArithmeticError):
        return Effect(), counts
    kind = model.effect_kind + PER_ALLELE * is_per_allele
    return with_interval(beta, se, kind, model.residual_df and model.residual_df - 1), counts

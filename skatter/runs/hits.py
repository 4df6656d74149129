"""A run's hits: what a worker is asked about each, what it answers, and the tables that are written."""

import math
from collections.abc import Callable
from typing import NamedTuple

import pyarrow as pa

from skatter.arrays import Array
from skatter.errors import InputError
from skatter.runs.results import read_table
from skatter.runs.rows import DetailRow, RowKind
from skatter.runs.run_folder import RunFolder
from skatter.stats.outcome import Counts, Effect

ALPHA = 0.05
CANDIDATES = 4  # for the leading variant
_TEXT, _FLOAT, _INTEGER = pa.string(), pa.float64(), pa.int64()
_EFFECT = {**dict.fromkeys(["effect", "ci_low", "ci_high"], _FLOAT), "effect_kind": _TEXT}
_COUNTS = dict.fromkeys(["n_variants", "n_carriers", "n_case_carriers", "n_control_carriers"], _INTEGER)
_SUBJECT = {**dict.fromkeys(["trait", "set", "mask"], _TEXT), "max_maf": _FLOAT}
HITS = pa.schema(
    {
        **_SUBJECT,
        **dict.fromkeys(["test", "chrom"], _TEXT),
        **dict.fromkeys(["start", "end"], _INTEGER),
        **dict.fromkeys(["p", "mlog10p", "threshold"], _FLOAT),
        **dict.fromkeys(["threshold_from", "study_wide"], _TEXT),
        **_EFFECT,
        **dict.fromkeys(["n", "n_cases"], _INTEGER),
        **_COUNTS,
        "lead_variant": _TEXT,
        **dict.fromkeys(["lead_p", "p_without_lead"], _FLOAT),
        "flags": _TEXT,
        "p_conditional": _FLOAT,
        "conditioned_on": _TEXT,
    }
)
MASK_EFFECTS = pa.schema({**_SUBJECT, **_EFFECT, **_COUNTS})


class Lead(NamedTuple):
    """The row of one trait and set that has the smallest p-value."""

    trait: str
    set: str
    kind: RowKind
    strength: float  # -log10 p
    is_hit: bool
    is_shown: bool  # whether the report has a view of it, which needs every mask and variant


class MaskEffect(NamedTuple):
    mask: str
    max_maf: float | None
    effect: Effect = Effect()
    counts: Counts = Counts()


class LeadVariant(NamedTuple):
    name: str | None = None
    log_p: float = math.nan
    log_p_without: float = math.nan  # of the set's own test

    @classmethod
    def among(cls, log_ps: dict[int, float], names: Array, without: Callable[[int], float]) -> "LeadVariant":
        """Choose the variant whose removal weakens the hit most, among those with the smallest p-values."""
        left = {variant: without(variant) for variant in sorted(log_ps, key=log_ps.__getitem__)[:CANDIDATES]}
        if not left:
            return cls()
        chosen = max(left, key=lambda variant: math.inf if math.isnan(left[variant]) else left[variant])
        return cls(names[chosen], log_ps[chosen], left[chosen])


class Conditional(NamedTuple):
    """A hit's own test, given some variants."""

    names: tuple[str, ...] = ()
    log_p: float = math.nan


class Explanation(NamedTuple):
    best: MaskEffect
    variant: LeadVariant = LeadVariant()
    masks: tuple[MaskEffect, ...] = ()
    details: tuple[DetailRow, ...] = ()
    conditional: Conditional = Conditional()
    doubts: tuple[str, ...] = ()  # the flags that need the calls
    weighting: str | None = None  # the part of the omnibus test that won


def bonferroni(count: int) -> float:
    """The -log10 p that is significant among this many tests."""
    return math.log10(max(count, 1) / ALPHA)


def scientific(strength: float) -> str:
    """A p-value as text. It starts from -log10 p, so that it works where p underflows."""
    if strength < 3:
        return f"{10**-strength:.3g}"
    exponent = math.ceil(strength)
    mantissa = round(10 ** (exponent - strength), 1)
    return f"1.0e-{exponent - 1}" if mantissa == 10 else f"{mantissa}e-{exponent}"


def effect_in_words(row: dict[str, object]) -> str:
    """A row's effect, as people write it."""
    return "" if row["effect"] is None else "{effect:.3g} ({ci_low:.3g} to {ci_high:.3g})".format_map(row)


def study_wide_in_words(hits: pa.Table, n_traits: int) -> str:
    """A caution, if some hits pass only their own trait's threshold. Many traits give those by chance."""
    count = hits["study_wide"].to_pylist().count("yes")
    if n_traits == 1 or count == len(hits):
        return ""
    return (
        f"{count:,} of the {len(hits):,} pass the study-wide threshold, for all {n_traits:,} traits. "
        "The others may be chance."
    )


def read_finding(run: RunFolder, name: str) -> pa.Table | None:
    """hits.parquet or one of the report's tables; None if an earlier release finished the run without it."""
    if name != "top_sets.parquet" and not run.finished_totals().n_tests:
        return None
    try:
        return read_table(run.folder, name)
    except (OSError, pa.ArrowException):
        raise InputError(f"{run}/{name} is missing or damaged. Run its command again to restore it") from None

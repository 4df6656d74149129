"""Counting the variants that are not tested, by cause, and saying so."""

import logging
from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np

from skatter.arrays import Array
from skatter.options.scan import QualityOptions
from skatter.stats.genotypes.calls import Calls
from skatter.stats.genotypes.quality import IN_MALES, MAX_MISSING_RATE
from skatter.stats.genotypes.variants import AlleleCounts

logger = logging.getLogger(__name__)

TOO_COMMON, NO_MASK = "are above the MAF limit", "are in no mask"
MISSING, CONSTANT = "are missing in", "do not vary"
TESTED, PARTLY_TESTED = "are tested", "are tested for only some traits"
MALES_HALF, MALES_WHOLE = "male heterozygotes on X", "male homozygotes on X"
LARGE_LOSS = 0.1


def _causes(filters: QualityOptions) -> tuple[str, ...]:
    """What only a worker can tell, in the order in which the filters apply."""
    share = f"{MAX_MISSING_RATE:.0%} of samples or more"
    if filters.max_missing is not None:
        share = f"more than {100 * filters.max_missing:g}% of samples"
    return f"{MISSING} {share}", "fail --min-info", "fail --hwe", CONSTANT, NO_MASK, TOO_COMMON


def causes_of(counts: AlleleCounts, masks: Sequence[Array], has_mask_label: Array) -> Array:
    """Each variant's place in `_causes`, or one past them if it is tested. It has the shape of the counts."""
    is_sound = counts.well_called & counts.quality.is_well_imputed
    is_labelled, is_in_a_mask = counts.usable & has_mask_label, np.logical_or.reduce(masks)
    passed = counts.well_called, is_sound, counts.passes_filters, counts.usable, is_labelled, is_in_a_mask
    return np.asarray(np.sum(passed, axis=0, dtype=np.int8))


def count_causes(by_model: Array, filters: QualityOptions, tally: Counter[str]) -> None:
    """Tally models x variants causes. A variant that no model tests counts under its cause in the first."""
    causes = _causes(filters)
    n_testing = np.sum(by_model == len(causes), axis=0)
    tally.update(dict(zip(causes, np.bincount(by_model[0][n_testing == 0]).tolist())))
    tally[TESTED] += int(np.sum(n_testing == len(by_model)))
    tally[PARTLY_TESTED] += int(np.sum((n_testing > 0) & (n_testing < len(by_model))))


def count_male_calls(calls: Calls, in_whom: Array, male: Array, tally: Counter[str]) -> None:
    carriers = calls.carriers.take(np.flatnonzero(in_whom == IN_MALES))
    dosages = carriers.values[male[carriers.samples] > 0]
    tally.update(
        {MALES_HALF: int(np.sum(np.abs(dosages - 1) < 0.2)), MALES_WHOLE: int(np.sum(dosages > 1.8))}
    )


def log_losses(tally: Mapping[str, int], whose: str = "") -> None:
    """Log how many variants were not tested, by cause.

    `whose` says for which traits they were counted, if not for all.
    """
    counts = {cause: n for cause, n in tally.items() if n and cause not in (MALES_HALF, MALES_WHOLE)}
    total = sum(counts.values())
    if TESTED in tally or total:  # the parts of the first release hold no counts
        causes = sorted(counts, key=lambda cause: cause not in (TESTED, PARTLY_TESTED))
        listed = ", ".join(f"{counts[cause]:,} {cause}" for cause in causes)
        failed = sum(n for cause, n in counts.items() if cause.startswith((MISSING, "fail --")))
        is_large = failed > LARGE_LOSS * total or counts.get(CONSTANT, 0) > 0.5 * total
        logger.log(
            logging.WARNING if is_large else logging.INFO,
            f"Variants{whose}: of {total:,} in the sets, {listed}",
        )
    if tally.get(MALES_HALF, 0) > max(tally.get(MALES_WHOLE, 0), 10):
        logger.warning(
            "Chromosome X: most males who carry a variant outside the PARs have one copy, but should be "
            "coded 0 or 2. Check the sexes, --build, and the scale of the dosages"
        )

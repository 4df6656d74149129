"""The plan of a meta-analysis: every study's sets, matched by name."""

import logging
import zlib
from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from skatter.arrays import Array
from skatter.errors import InputError
from skatter.io.genome import chromosome, genome_rank
from skatter.io.text.lines import clip
from skatter.meta.studies import Study
from skatter.runs.plan import Span, plan_table
from skatter.runs.summaries import StudySet

logger = logging.getLogger(__name__)


def _span(listed: Sequence[StudySet]) -> Span:
    """Find a set's span over the studies that have variants in it, on the first one's chromosome."""
    placed = [(chromosome(study_set.chrom), study_set) for study_set in listed if study_set.chrom is not None]
    placed = [pair for pair in placed if pair[1].n_variants] or placed[:1]
    same = [study_set for chrom, study_set in placed if chrom == placed[0][0]]
    if not same:
        return None, None, None
    return (
        placed[0][0],
        min(study_set.start or 0 for study_set in same),
        max(study_set.end or 0 for study_set in same),
    )


def _seconds(n_variants: int, collapses: bool) -> float:
    """The rough cost of one study's part in one mask."""
    columns = n_variants / 5 if collapses else n_variants
    return 4e-4 + 2e-8 * columns**2 + 3e-11 * min(columns, 4000) ** 3


def make_plan(studies: Sequence[Study], collapses: bool) -> tuple[pa.Table, Array]:
    """The sets in genome order, and the cost of one mask of each."""
    sets: dict[str, dict[int, StudySet]] = {}
    for k, study in enumerate(studies):
        for study_set in study.index.sets:
            sets.setdefault(study_set.name, {})[k] = study_set
    shared = sum(len(by_study) > 1 for by_study in sets.values())
    if len(studies) > 1 and not shared:
        examples = [f"{study.name} (such as {clip(study.index.sets[0].name)})" for study in studies[:2]]
        raise InputError(f"no set of {examples[0]} is in {examples[1]}")
    logger.info(f"Sets: {len(sets):,}, of which {shared:,} are in more than one study")
    spans = {name: _span(list(by_study.values())) for name, by_study in sets.items()}

    def genome_order(name: str) -> tuple[object, ...]:
        chrom, start, end = spans[name]
        return genome_rank(chrom), start or 0, end or 0, name if chrom else ""

    names = sorted(sets, key=genome_order)
    costs = np.array(
        [
            sum(_seconds(study_set.n_variants, collapses) for study_set in sets[name].values())
            for name in names
        ]
    )
    marks = (
        repr(sets[name]) + "".join(study.index.added_sets.get(name, "") for study in studies)
        for name in names
    )
    digests = np.array([zlib.crc32(mark.encode()) for mark in marks], np.uint64)
    return plan_table(names, [spans[name] for name in names], digests), costs

"""Planning a meta-analysis: its traits, sets, masks and tests."""

import logging
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from skatter.arrays import Array
from skatter.errors import InputError
from skatter.io.genome import chromosome, genome_rank
from skatter.io.sets.masks import UNLABELLED, Masks, choose_masks
from skatter.io.tables.table import some
from skatter.io.text.lines import clip
from skatter.meta.comparison import compare_studies
from skatter.meta.studies import Study, matched_traits, shared_masks
from skatter.options.common import MaskOptions
from skatter.options.meta import MetaOptions
from skatter.runs.manifest import TraitEntry
from skatter.runs.plan import Span, plan_table
from skatter.runs.request import digest
from skatter.runs.summaries import StudySet
from skatter.stats.association.choosing import needing
from skatter.stats.association.registry import SCORES
from skatter.stats.genotypes.weights import FORMS, Weights
from skatter.stats.settings import OMNIBUS, Settings
from skatter.stats.tails.choose import pooled_calibration

logger = logging.getLogger(__name__)


def _span(listed: Sequence[StudySet]) -> Span:
    """Find a set's span over the studies that have variants in it, on the first one's chromosome."""
    placed = [(chromosome(study_set.chrom), study_set) for study_set in listed if study_set.chrom is not None]
    placed = [pair for pair in placed if pair[1].n_variants] or placed[:1]
    same = [study_set for chrom, study_set in placed if chrom == placed[0][0]]
    if not same:
        return None, None, None
    starts, ends = [each.start or 0 for each in same], [each.end or 0 for each in same]
    return placed[0][0], min(starts), max(ends)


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
    sizes = ([study_set.n_variants for study_set in sets[name].values()] for name in names)
    costs = np.array([sum(_seconds(size, collapses) for size in by_study) for by_study in sizes])
    marks = (
        repr(sets[name]) + "".join(study.index.added_sets.get(name, "") for study in studies)
        for name in names
    )
    digests = np.array([zlib.crc32(mark.encode()) for mark in marks], np.uint64)
    return plan_table(names, [spans[name] for name in names], digests), costs


def _rule(weights: str, studies: list[Study]) -> Weights:
    if weights == "given":
        if without := [study.name for study in studies if not study.index.has_weights]:
            raise InputError(f"--weights given: {without[0]} was scanned without per-variant weights")
        return Weights("given")
    if rule := Weights.parse(weights):
        return rule
    raise InputError(f"--weights {weights}: a meta-analysis takes {FORMS}, or given")


def _score_names(studies: list[Study], tests: Sequence[str]) -> tuple[str, ...]:
    """Name the studies' scores, if a test uses them. A variant has the largest that any study gives it."""
    if not (users := [test for test in tests if test in (OMNIBUS, *needing(SCORES))]):
        return ()
    names = tuple(dict.fromkeys(name for study in studies for name in study.index.score_names))
    logger.log(
        logging.INFO if names else logging.WARNING,
        f"Scores for {users[0]}: {', '.join(names) or 'no study has any'}",
    )
    for study in studies:
        if lacking := [name for name in names if name not in study.index.score_names]:
            logger.warning(
                f"{study.name} was scanned without the score {lacking[0]}, so its own variants lack it"
            )
    return names


def trait_entries(studies: list[Study], wanted: tuple[str, ...]) -> dict[str, TraitEntry]:
    traits = {}
    for trait, names in matched_traits(studies, wanted).items():
        entries = [study.traits[name] for study, name in zip(studies, names) if name]
        cases = [entry.n_cases for entry in entries if entry.n_cases is not None]
        traits[trait] = TraitEntry(
            n=sum(entry.n for entry in entries),
            n_cases=sum(cases) if len(cases) == len(entries) else None,
            calibration=pooled_calibration([entry.calibration for entry in entries]),
            names=names,
            digest=digest([study.trait_mark(name) for study, name in zip(studies, names)]),
        )
    return traits


@dataclass(frozen=True)
class Planned:
    traits: dict[str, TraitEntry]
    sets: pa.Table
    costs: Array  # each set's seconds, for one trait and mask
    masks: Masks
    limits: list[float]
    settings: Settings
    files: dict[str, memoryview] = field(default_factory=dict)  # what workers need beside the plan


def _masks(studies: list[Study], options: MaskOptions) -> Masks:
    labels = list(dict.fromkeys(label for study in studies for label in study.index.labels))
    masks = choose_masks(options, labels) if options.masks or options.mask_labels else shared_masks(studies)
    if any(masks.values()) and (
        bare := [study.name for study in studies if study.index.labels == [UNLABELLED]]
    ):
        logger.warning(
            f"Masks: {some(bare)} has no labels, so a variant that no other study has is in no mask of labels"
        )
    return masks


def plan_for_summaries(studies: list[Study], options: MetaOptions) -> Planned:
    traits, masks = trait_entries(studies, options.studies.traits), _masks(studies, options.masks)
    tests, limits = options.tests, options.masks.max_maf
    settings = Settings(
        tests.tests,
        _rule(tests.weights, studies),
        tests.rho,
        tests.collapse_mac,
        score_names=_score_names(studies, tests.tests),
    )
    logger.info(
        f"Masks: {', '.join(masks)}. Pooled MAF limits: "
        f"{', '.join(f'{limit:g}' for limit in limits)}. Weights: {settings.weights}"
        + (f". Collapsing: pooled MAC <= {tests.collapse_mac:g}" if tests.collapse_mac else "")
    )
    logger.info(f"Tests: {', '.join(settings.tests)}")
    sets, costs = make_plan(studies, bool(tests.collapse_mac))
    compare_studies(studies, traits)
    return Planned(traits, sets, costs, masks, list(limits), settings)

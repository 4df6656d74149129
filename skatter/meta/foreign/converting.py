"""Writing another tool's study as skatter's own summaries."""

import logging
import re
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache

import numpy as np

from skatter.arrays import Array, offsets_of
from skatter.errors import InputError
from skatter.io.folder import Folder, fingerprint
from skatter.io.sets.masks import UNLABELLED
from skatter.io.tables.table import some
from skatter.io.text.lines import clip
from skatter.meta.foreign.files import Kind, StudyFiles
from skatter.meta.foreign.given_sets import GivenSets, rows_named
from skatter.meta.foreign.raremetal import RaremetalLinkage, read_raremetal_scores
from skatter.meta.foreign.regenie import read_htp, trait_in
from skatter.meta.foreign.remeta import RemetaLinkage
from skatter.meta.foreign.saige import SaigeLinkage, read_saige_variants
from skatter.meta.foreign.scores import Correlations, Linkage, Members, VariantScores
from skatter.meta.studies import Study
from skatter.options.meta import MetaOptions
from skatter.options.values import rejoined
from skatter.runs.request import digest
from skatter.runs.run_folder import OWNED
from skatter.runs.summaries import (
    INDEX,
    NEIGHBOUR,
    UNNAMED,
    SetSummary,
    StudySet,
    StudyStage,
    StudyTrait,
    SummaryIndex,
    TraitPlace,
    read_index,
    write_index,
    writing_summaries,
)
from skatter.stats.tails.choose import ASYMPTOTIC, CARRIERS

logger = logging.getLogger(__name__)

LINKAGES: dict[Kind, Callable[[Sequence[str], VariantScores, Array], Linkage]] = {
    Kind.HTP: RemetaLinkage,
    Kind.SAIGE_VARIANTS: SaigeLinkage,
    Kind.SCORES: RaremetalLinkage,
}
CONVERTED = "studies"  # in the run folder. It has a folder of summaries for each study, named by its mark
CONVERTED_FILES = OWNED["summaries"] + r"|unmatched\.tsv"
SETS_A_PART = 200
# LD may come from more people than the scores, but then most variants that are not very rare still have
# about the same variance in both.
COMPARED_FROM_MAC, OTHER_VARIANCE, LEAST_COMPARED = 10, 3.0, 10
USUAL_LEAST_MAC = 5  # REGENIE's default, which leaves out most rare variants


def _scale_of(scores: VariantScores) -> float:
    """Estimate a quantitative trait's residual standard deviation."""
    known = (scores.variance > 0) & (scores.genotype_variance > 0)
    if scores.is_binary or not known.any():
        return 1.0
    return float(
        np.median((scores.n_called * scores.genotype_variance)[known] / scores.variance[known]) ** 0.5
    )


def summary_of(scores: VariantScores, members: Members, linked: Correlations, scale: float) -> SetSummary:
    """Scale correlations by the scores' variances. A variant with no LD keeps only its counts."""
    rows, is_alt = members.rows, scores.alt_is_minor[members.rows]
    factors = np.where(is_alt, scale, -scale) * (linked.rows >= 0)
    spreads, (first, second, values) = factors * np.sqrt(scores.variance[rows]), linked.pairs
    first, second = np.maximum(first, second), np.minimum(first, second)
    order = np.lexsort((second, first))
    ids, chroms, ref, alt = (
        column.take(rows).to_numpy(zero_copy_only=False)
        for column in (scores.id, scores.chrom, scores.ref, scores.alt)
    )
    n_homozygous = np.round(scores.minor_homozygous[rows]).astype(np.int64)
    return SetSummary(
        id=ids,
        chrom=chroms,
        position=scores.position[rows],
        allele=np.where(is_alt, alt, ref),
        other_allele=np.where(is_alt, ref, alt),
        label=members.labels,
        is_alt=is_alt,
        weight=np.ones(len(rows)),
        n_called=np.maximum(scores.n_called[rows], 1).astype(np.int64),
        copies=scores.minor_copies[rows],
        n_carriers=np.round(scores.n_heterozygous[rows]).astype(np.int64) + n_homozygous,
        n_homozygous=n_homozygous,
        carrier_risk=scores.carrier_risk[rows] if scores.is_binary else np.empty(0),
        scales=np.array([scale]),
        scores=factors * scores.score[rows],
        low_rank=(spreads[:, None] * linked.low_rank).ravel(),
        pair_offsets=offsets_of(np.bincount(first, minlength=len(rows))),
        pair_columns=second[order].astype(np.int32),
        pair_values=(values * spreads[first] * spreads[second])[order],
    )


@dataclass
class _TraitConversion:
    """Makes one trait's summaries, and counts what its scores and LD did not share."""

    study: str
    scores: VariantScores
    linkage: Linkage
    chosen: Array  # the rows of --condition
    counts: Counter[str] = field(default_factory=Counter)
    sets_without_ld: list[str] = field(default_factory=list)
    compared: dict[str, Counter[bool]] = field(default_factory=dict)  # by LD file: whether variances differ

    @cached_property
    def scale(self) -> float:
        return _scale_of(self.scores)

    def summary(self, name: str, members: Members) -> SetSummary | None:
        if (linked := self.linkage.of_set(name, members.rows)) is None:
            if self.scores.variance[members.rows].any():
                self.sets_without_ld.append(name)
            return None
        neighbours = np.setdiff1d(np.intersect1d(self.chosen, linked.rows), members.rows)
        rows, labels = (
            np.append(members.rows, neighbours),
            np.append(members.labels, [NEIGHBOUR] * len(neighbours)),
        )
        linked = linked.of_rows(rows)
        is_scored, has_ld = self.scores.variance[members.rows] > 0, linked.rows[: len(members.rows)] >= 0
        self.counts.update(
            used=int(np.sum(is_scored & has_ld)),
            no_ld=int(np.sum(is_scored & ~has_ld)),
            no_score=int(np.sum(~is_scored & (self.scores.minor_copies[members.rows] > 0))),
        )
        if linked.genotype_variance is not None:
            shown = (linked.rows >= 0) & (self.scores.minor_copies[rows] >= COMPARED_FROM_MAC)
            ours, theirs = self.scores.genotype_variance[rows][shown], linked.genotype_variance[shown]
            differs = (ours > OTHER_VARIANCE * theirs) | (theirs > OTHER_VARIANCE * ours)
            self.compared.setdefault(linked.source, Counter()).update(differs.tolist())
        return summary_of(self.scores, Members(rows, labels), linked, self.scale)

    def check(self, subject: str) -> None:
        """Refuse LD that does not fit the scores, and say what is left out."""
        for source, differs in self.compared.items():
            if differs.total() >= LEAST_COMPARED and 3 * differs[True] > differs.total():
                raise InputError(
                    f"{source}: {differs[True]:,} of {differs.total():,} variants have other "
                    f"frequencies than in {self.scores.file[0].as_py()}; it is another study's or another "
                    "chromosome's"
                )
        if not self.counts["used"]:
            example = f"set {clip(self.sets_without_ld[0])}" if self.sets_without_ld else self.scores.id[0]
            raise InputError(f"{subject}: no set's variants have both a score and LD (such as {example})")
        logger.info(f"{subject}: {self.counts['used']:,} set members have a score and LD")
        for count, what in (
            (len(self.sets_without_ld), f"sets ({some(self.sets_without_ld, 3)}) are not in the LD files"),
            (self.counts["no_ld"], "set members have a score but no LD"),
            (self.counts["no_score"], "set members vary but have no score"),
        ):
            if count:
                logger.warning(f"{subject}: {count:,} {what}, and are left out of this study")
        if unscored := [name for name, rows in self.linkage.sets.items() if (rows < 0).all()]:
            logger.warning(
                f"{subject}: {len(unscored):,} sets of the LD files ({some(unscored, 3)}) have no scores"
            )
        if (least := self.scores.minor_copies.min()) >= USUAL_LEAST_MAC:
            logger.warning(
                f"{subject}: no variant has under {least:.0f} minor alleles. If the tool left rarer ones "
                "out, run it again with --minMAC 1"
            )


@dataclass(frozen=True)
class ForeignStudy:
    """Scores and LD that another tool wrote, with the options that decide their summaries."""

    files: StudyFiles
    options: MetaOptions
    sets_mark: object  # the fingerprints of --sets and --anno

    @property
    def name(self) -> str:
        return self.files.name

    @cached_property
    def _fingerprints(self) -> dict[str, str]:
        return {path: fingerprint(path, sample_large=True) for path in self.files.tables + self.files.linkage}

    @cached_property
    def mark(self) -> str:
        """A hash of all that decides its summaries."""
        return digest([sorted(self._fingerprints.values()), self.sets_mark, self.options.studies.condition])

    @cached_property
    def _tables(self) -> dict[str, list[str]]:
        """Each wanted trait's files. Only HTP files name their traits."""
        if self.files.kind != Kind.HTP:
            return {UNNAMED: self.files.tables}
        tables: dict[str, list[str]] = {}
        for path in self.files.tables:
            tables.setdefault(trait_in(path), []).append(path)
        wanted = rejoined(self.options.studies.traits, list(tables))
        return {trait: paths for trait, paths in tables.items() if trait in wanted} or tables

    def _read(self, trait: str) -> VariantScores:
        if self.files.kind == Kind.HTP:
            return read_htp(self._tables[trait], trait)
        read = read_saige_variants if self.files.kind == Kind.SAIGE_VARIANTS else read_raremetal_scores
        return read(self._tables[trait])

    def _own_sets(self, linkage: Linkage) -> dict[str, Members]:
        if not (sets := {name: rows[rows >= 0] for name, rows in linkage.sets.items()}):
            raise InputError(f"{self.files.name} has no sets of its own; give --sets or --anno")
        return {name: Members(rows, np.full(len(rows), UNLABELLED, object)) for name, rows in sets.items()}

    def _entry(self, trait: str, scores: VariantScores) -> StudyTrait:
        cohort = digest(sorted(self._fingerprints[path] for path in self._tables[trait]))
        if scores.is_binary:
            return StudyTrait(int(scores.n_called.max()), int(scores.n_cases.max()), CARRIERS, cohort)
        return StudyTrait(int(scores.n_called.max()), None, ASYMPTOTIC, cohort)

    def open(self, converted: Folder, *, anew: bool) -> Study:
        """Open its summaries, which are first written unless an earlier command did that."""
        if not (folder := converted / self.mark).exists(INDEX) or anew:
            self._convert(folder)
        return Study(self.name, folder.location, read_index(folder))

    def _convert(self, folder: Folder) -> None:
        """Write the summaries in a folder, a trait at a time."""
        files, read = self.files, lru_cache(1)(self._read)
        files.log()
        folder.remove_matching("", CONVERTED_FILES)
        given = GivenSets.read(self.options.sets, map(read, self._tables), files.name, folder)
        entries, places, listed, parts = {}, {}, dict[str, StudySet](), dict[str, int]()
        for number, trait in enumerate(self._tables):
            scores = read(trait)
            chosen = rows_named(self.options.studies.condition, scores)
            linkage = LINKAGES[files.kind](files.linkage, scores, chosen)
            sets = given.among(scores) if given else self._own_sets(linkage)
            conversion, names = _TraitConversion(files.name, scores, linkage, chosen), list(sets)
            starts = range(0, len(names), SETS_A_PART)
            places[trait], entries[trait] = TraitPlace(number * len(starts), 0, 0), self._entry(trait, scores)
            for part, start in enumerate(starts):
                with writing_summaries(folder, places[trait].part + part, self.mark) as writer:
                    for name in names[start : start + SETS_A_PART]:
                        if len(rows := sets[name].rows) and (summary := conversion.summary(name, sets[name])):
                            writer.add(name, [summary])
                            positions, parts[name] = scores.position[rows].tolist(), part
                            span = summary.chrom[0], min(positions), max(positions)
                            listed.setdefault(name, StudySet(name, *span, len(rows)))
            conversion.check(files.name if trait == UNNAMED else f"{files.name}, trait {trait}")
        index = SummaryIndex(
            id=self.mark,
            skatter_version="",
            masks={},
            labels=given.labels if given else [UNLABELLED],
            has_weights=False,
            traits=entries,
            sets=list(listed.values()),
            stages=[StudyStage(places, parts)],
            names_traits=files.kind == Kind.HTP,
        )
        write_index(folder, index)


def remove_converted(converted: Folder, kept: Collection[str]) -> None:
    """Remove the summaries of studies that the run no longer has."""
    for name in converted.names():
        if re.fullmatch("[0-9a-f]{16}", name) and name not in kept:
            converted.remove_matching(name, CONVERTED_FILES)

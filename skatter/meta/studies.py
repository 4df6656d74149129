"""The studies of a meta-analysis, and whether they can be combined."""

import logging
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from skatter.arrays import Array
from skatter.engine.run_log import LOG_ONLY, TRAITS_DESCRIBED
from skatter.errors import InputError
from skatter.io.folder import Folder, Location, fingerprint
from skatter.io.sets.masks import EVERYTHING, UNLABELLED, Masks
from skatter.options.values import rejoined
from skatter.runs.metaskat import SUFFIX, MetaSkatFiles
from skatter.runs.request import digest
from skatter.runs.run_folder import MANIFEST, RunFolder
from skatter.runs.summaries import (
    INDEX,
    UNNAMED,
    SetSummary,
    StudySet,
    StudyStage,
    StudyTrait,
    SummaryIndex,
    SummaryPart,
    TraitPlace,
    read_index,
)

logger = logging.getLogger(__name__)

UNBALANCED = 0.2
MOST_OPEN_PARTS = 8  # of one study
# By study and part: the files that are kept open between sets.
OpenParts = dict[str, dict[int, SummaryPart]]


@contextmanager
def opening_parts() -> Iterator[OpenParts]:
    """Give `Study.read` a place to keep files open, and close them afterwards."""
    held: OpenParts = {}
    try:
        yield held
    finally:
        for parts in held.values():
            for part in parts.values():
                part.close()


@dataclass(frozen=True)
class Study:
    name: str
    location: str
    index: SummaryIndex
    metaskat: MetaSkatFiles | None = None

    @property
    def traits(self) -> dict[str, StudyTrait]:
        return self.index.traits

    @classmethod
    def _of_metaskat(cls, name: str) -> "Study":
        files = MetaSkatFiles(name)
        mark = digest([fingerprint(files.info), fingerprint(files.matrices, sample_large=True)])
        index = SummaryIndex(
            id=mark,
            skatter_version="",
            masks={EVERYTHING: None},
            labels=[UNLABELLED],
            has_weights=False,
            names_traits=False,
            traits={UNNAMED: StudyTrait(files.n, None, "asymptotic", mark)},
            sets=[StudySet(name, None, None, None, int(files.sizes[k])) for k, name in enumerate(files.sets)],
            stages=[
                StudyStage({UNNAMED: TraitPlace(0, 0, 0)}, {name: k for k, name in enumerate(files.sets)})
            ],
        )
        return cls(name, Folder(name).location, index, files)

    @staticmethod
    def is_at(location: str) -> bool:
        """Whether `open` is for this location, which another tool's files may otherwise be at."""
        if SUFFIX.search(location):
            return True
        folder = Folder(location)
        return (folder.remote or os.path.isdir(folder.location)) and any(
            map(folder.exists, (MANIFEST, INDEX))
        )

    @classmethod
    def open(cls, location: Location) -> "Study":
        name, folder = str(location).rstrip("/"), Folder(location)
        if SUFFIX.search(name):
            return cls._of_metaskat(name)
        if not folder.remote and not os.path.isdir(folder.location):
            raise InputError(
                f"{name}: there is no such folder, and it is not a MetaSKAT .MInfo file, a gene table, "
                "or the start of the names of another tool's files"
            )
        if folder.exists(MANIFEST):
            run = RunFolder(folder)
            folder = folder / "summaries"
            if not run.manifest().options.get("save_summaries"):
                raise InputError(f"{name} holds no summaries; scan it with --save-summaries")
        if not folder.exists(INDEX):
            raise InputError(
                f"{name} is an unfinished study, or none: it has no {INDEX}. Run its scan again to finish it"
            )
        return cls(name, folder.location, read_index(folder))

    def trait_mark(self, trait: str | None) -> list[str | None]:
        """Identify the data behind one trait's summaries, whatever else the study has gained."""
        added = self.index.added_traits.get(trait or "")
        return [self.index.id, trait, added] if added else [self.index.id, trait]

    def read(
        self, trait: str, name: str, held: OpenParts, scores: Sequence[str] = ()
    ) -> tuple[SetSummary, int] | None:
        """Read a trait's summary of a set with some of the scores, and give the trait's column in it."""
        if (place := self.index.place_of(trait, name)) is None:
            return None
        if self.metaskat:
            return self.metaskat.read(place.part), 0
        parts = held.setdefault(self.location, {})
        if place.part not in parts:
            if len(parts) == MOST_OPEN_PARTS:
                parts.pop(next(iter(parts))).close()
            parts[place.part] = SummaryPart(Folder(self.location), place.part, self.index.id)
        if not (summary := parts[place.part].read(name, place.model)):
            return None
        return replace(
            summary, phred=scores_in(summary, self.index.score_names, scores).ravel()
        ), place.column


def scores_in(summary: SetSummary, has: list[str], wanted: Sequence[str]) -> Array:
    """Give a summary's scores as variants x the `wanted` ones, with 0 for any that its study lacks."""
    scores = np.zeros((len(summary.id), len(wanted)))
    for column, name in enumerate(wanted):
        if name in has and len(summary.phred) == len(scores) * len(has):
            scores[:, column] = summary.phred[has.index(name) :: len(has)]
    return scores


def matched_traits(studies: Sequence[Study], wanted: Sequence[str] | None) -> dict[str, list[str | None]]:
    """Find each trait's name in each study. Studies of one trait each need not agree on its name."""
    named = [name for study in studies if study.index.names_traits for name in study.traits]
    traits: dict[str, list[str | None]] = {}
    for trait in rejoined(wanted or (), named) or dict.fromkeys(named) or [UNNAMED]:
        traits[trait] = [
            UNNAMED if not study.index.names_traits else trait if trait in study.traits else None
            for study in studies
        ]
        if named and trait not in named:
            raise InputError(
                f"--traits: no study has a trait {trait}. They have {', '.join(dict.fromkeys(named))}"
            )
    if (
        not wanted
        and len(traits) > 1
        and all(len(study.traits) == 1 for study in studies)
        and len(set(named)) == len(named)
    ):
        logger.warning(f"Traits: each study has one, so {', '.join(named)} are taken to be the same")
        traits = {named[0]: [next(iter(study.traits)) for study in studies]}
    if len(traits) > 1 and (unnamed := [study.name for study in studies if not study.index.names_traits]):
        raise InputError(f"{unnamed[0]} holds one unnamed trait; say which it is with --traits")
    for number, (trait, names) in enumerate(traits.items()):
        entries = [(study, study.traits[name]) for study, name in zip(studies, names) if name]
        _check_trait(trait, entries, number < TRAITS_DESCRIBED)
    return traits


def _check_trait(trait: str, entries: list[tuple[Study, StudyTrait]], is_shown: bool) -> None:
    seen: dict[str, Study] = {}
    for study, entry in entries:
        if (earlier := seen.get(entry.cohort)) is not None:
            raise InputError(
                f"{earlier.name} and {study.name} are the same study: it would count twice for {trait}"
            )
        seen[entry.cohort] = study
    kinds = {entry.kind: study for study, entry in entries if not study.metaskat}
    if len(kinds) > 1:
        raise InputError(
            f"trait {trait} is " + " but ".join(f"{kind} in {kinds[kind].name}" for kind in sorted(kinds))
        )
    sizes = f"{len(entries)} studies, {sum(entry.n for _, entry in entries):,} samples"
    logger.info(f"Trait {trait}: {sizes}", extra=None if is_shown else LOG_ONLY)
    corrected = any(entry.calibration != "asymptotic" for _, entry in entries)
    for study, entry in entries:
        if study.metaskat and kinds.keys() != {"quantitative"}:
            logger.warning(
                f"{study.name}: MetaSKAT's files allow no saddlepoint correction. "
                "If the trait is binary with few cases, small p-values are too small"
            )
        elif entry.n_cases and not corrected and not UNBALANCED <= entry.n_cases / entry.n <= 1 - UNBALANCED:
            logger.warning(
                f"{study.name}: {trait} is unbalanced ({entry.n_cases:,} cases of {entry.n:,}) and "
                "every study chose asymptotic calibration, so small p-values are too small"
            )


def shared_masks(studies: Sequence[Study]) -> Masks:
    masks: Masks = {}
    for study in studies:
        for name, labels in study.index.masks.items():
            # Each study lists only the labels that its own variants have.
            has_every_label = labels is None or masks.get(name, []) is None
            masks[name] = None if has_every_label else sorted({*(masks.get(name) or ()), *(labels or ())})
    for study in studies:
        for name, labels in study.index.masks.items():
            if labels is not None and (
                extra := set(study.index.labels if masks[name] is None else masks[name] or ())
                & set(study.index.labels) - set(labels) - {UNLABELLED}
            ):
                raise InputError(
                    f"mask {name} holds {min(extra)} in other studies but not in {study.name}; "
                    "define the masks with --masks"
                )
    return masks or {EVERYTHING: None}

"""The finished scans that are to be merged, and whether they are pieces of one analysis."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import pyarrow as pa

from skatter.errors import InputError
from skatter.io.tables.table import some
from skatter.options.declaration import flag_of
from skatter.options.scan import AUTO
from skatter.runs.manifest import ScanManifest, Totals
from skatter.runs.plan import read_plan
from skatter.runs.request import PREDICTIONS, shown_value
from skatter.runs.run_folder import RunFolder

logger = logging.getLogger(__name__)

# These options choose what a piece holds. Any trait or set that two pieces share is compared by its digest.
CHOOSE_TRAITS = ("pheno", "traits", "trait_sheet", "time", "entry_time", PREDICTIONS)
CHOOSE_SETS = ("genotypes", "sample", "keep_sets", "remove_sets", "regions", "remove_regions")
# Every piece must have these or none, but it may have files for its own variants or traits alone.
FILES_OF_VARIANTS = (
    *("sets", "anno", "keep_variants", "remove_variants"),
    *("weights", "frequencies", "mist_scores", "scores"),
)
FILES_OF_TRAITS = ("loco",)
STEPS = {"kinship": "kinship", "pcs": "pca", "loco": "polygenic"}  # the command behind each option's `auto`


@dataclass(frozen=True, eq=False)
class Piece:
    run: RunFolder
    manifest: ScanManifest
    totals: Totals

    @classmethod
    def open(cls, location: str) -> "Piece":
        run = RunFolder(location)
        if not isinstance(manifest := run.manifest(), ScanManifest):
            raise InputError(
                f"{run} holds a meta-analysis. Merge each study's scans, and give those to `meta`"
            )
        if manifest.pieces:
            raise InputError(f"{run} is itself merged. Give the runs that it was made from")
        if not manifest.chromosomes:
            raise InputError(
                f"{run} was begun by skatter {manifest.skatter_version}, and lacks what a merge needs. "
                "Scan again with --overwrite"
            )
        return cls(run, manifest, run.finished_totals())

    def __str__(self) -> str:
        return str(self.run)

    def shared(self, name: str) -> bytes:
        return self.run.read_shared(name, self.manifest.shared[name])

    @cached_property
    def sets(self) -> pa.Table:
        """A row for each `PlannedSet`."""
        return pa.Table.from_batches(read_plan(self.shared(self.manifest.plan)))


def _option_differences(first: Piece, other: Piece) -> list[str]:
    """Say in words how the options and inputs of two pieces differ, where they must not."""
    ours, theirs, found = first.manifest, other.manifest, []
    if ours.skatter_version != theirs.skatter_version:
        found.append(f"skatter is {ours.skatter_version} and {theirs.skatter_version}")
    options = [piece.manifest.options | {"hit_p": piece.totals.hit_p} for piece in (first, other)]
    for name in sorted({*options[0], *options[1]}.difference(CHOOSE_TRAITS, CHOOSE_SETS)):
        one, another = (shown_value(given.get(name)) for given in options)
        if options[0].get(name) != options[1].get(name):
            found.append(f"{flag_of(name)} is {one} and {another}")
    for name in sorted({*ours.inputs, *theirs.inputs}.difference(CHOOSE_TRAITS, CHOOSE_SETS)):
        if name not in ours.inputs or name not in theirs.inputs:
            found.append(f"only {first if name in ours.inputs else other} has a file for {flag_of(name)}")
        elif ours.inputs[name] != theirs.inputs[name] and name not in (*FILES_OF_VARIANTS, *FILES_OF_TRAITS):
            one, another = (some(manifest.files[name]) for manifest in (ours, theirs))
            found.append(f"the files of {flag_of(name)} have other contents ({one} and {another})")
    if not found and (ours.settings != theirs.settings or list(ours.masks) != list(theirs.masks)):
        found.append("their files give other masks, weights or scores")
    return found


def _check_steps(first: Piece, other: Piece) -> None:
    if first.manifest.store_fingerprints != other.manifest.store_fingerprints:
        for option, command in STEPS.items():
            if first.manifest.options.get(option) == [AUTO]:
                raise InputError(
                    f"{first} and {other} ran {flag_of(option)} auto on different genotypes, so their null "
                    f"models differ. Run `skatter {command}` once, and give its output to each scan"
                )


def check_alike(pieces: Sequence[Piece]) -> None:
    """Raise InputError, with the difference, unless all the pieces could be parts of one scan."""
    first, first_with = pieces[0], dict[str, Piece]()
    for piece in pieces:
        if differences := _option_differences(first, piece):
            raise InputError(f"{first} and {piece} cannot be merged: {'; '.join(differences)}")
        _check_steps(first, piece)
        for name, entry in piece.manifest.traits.items():
            earlier = first_with.setdefault(name, piece)
            if entry.digest != (known := earlier.manifest.traits[name]).digest:
                cause = "other values, covariates, sexes, polygenic scores or order of samples"
                if entry.n != known.n:
                    cause = f"{known.n:,} and {entry.n:,} samples"
                raise InputError(f"{earlier} and {piece} cannot be merged: trait {name} has {cause} in them")


def warn_of_other_files(pieces: Sequence[Piece]) -> None:
    """Name the inputs that differ but are let through, since nothing can show that they belong together."""
    inputs = [piece.manifest.inputs for piece in pieces]
    if flags := [
        flag_of(name)
        for name in FILES_OF_VARIANTS
        if any(each.get(name) != inputs[0].get(name) for each in inputs)
    ]:
        logger.warning(
            f"Merge: the runs have different files for {' and '.join(flags)}. They are taken to be parts of "
            "one file, such as a file for each chromosome"
        )

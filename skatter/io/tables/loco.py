"""Predictions that leave each chromosome out: skatter's own, REGENIE's and LDAK-KVIK's."""

import os
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from skatter.arrays import Array
from skatter.errors import InputError
from skatter.io.folder import Folder, is_present
from skatter.io.genome import chromosome
from skatter.io.samples import Samples, join_text
from skatter.io.tables.formats import open_table
from skatter.io.tables.scores_folder import SUFFIX, TABLE, WHOLE_GENOME, TraitScores, listed_files
from skatter.io.tables.text import Hints
from skatter.io.text.lines import TEXT, Lines, clip
from skatter.io.text.numbers import parse_numbers
from skatter.io.text.records import read_records, separator_of
from skatter.options.scan import AUTO
from skatter.options.values import is_url

KVIK = re.compile(r".*\.prs(\.gz)?")


def _listed_in_text(listing: str) -> list[tuple[str, str]]:
    """Lists often move with their files, so each is also sought beside its list."""
    if KVIK.fullmatch(listing) or listing.endswith((".loco", ".loco.gz", SUFFIX)):
        raise InputError(
            f"--loco {listing}: that holds one trait's predictions, but does not name it. Give a list, in "
            f"which "
            "each line has a trait and its file"
        )
    fields, beside, files = read_records(listing, 2, "a trait and a file"), os.path.dirname(listing), {}
    for row in range(len(fields)):
        trait, *words = fields.row(row)
        path = " ".join(words)
        if trait in files:
            raise fields.error(row, f"trait {clip(trait)} is listed twice")
        options = (os.path.join(beside, path), path, os.path.join(beside, os.path.basename(path)))
        files[trait] = next((option for option in options if is_present(option)), path)
    return list(files.items())


def as_file(listing: str) -> str:
    """Put the table of a folder of scores in the folder's place. Any other --loco stays as it is."""
    is_folder = (
        Folder(listing).exists(TABLE) if is_url(listing) else os.path.isdir(os.path.expanduser(listing))
    )
    return f"{listing.rstrip('/')}/{TABLE}" if is_folder and listing != AUTO else listing


def _listed_in(listing: str) -> list[tuple[str, str]]:
    parent, name = os.path.split(as_file(listing))
    if name != TABLE:
        return _listed_in_text(listing)
    folder = Folder(parent or ".")
    return [(trait, folder.path(file)) for trait, file in listed_files(folder).items()]


def prediction_files(listings: Sequence[str]) -> dict[str, str]:
    """Find each trait's file, from lists or from the polygenic step's folders."""
    files: dict[str, str] = {}
    for listing in () if AUTO in listings else listings:
        for trait, file in _listed_in(listing):
            if trait in files:
                raise InputError(f"{listing}: trait {clip(trait)} is listed twice in --loco")
            files[trait] = file
    return files


def label_among(labels: Sequence[str], chrom: str, source: str) -> str:
    """Choose a file's row for a chromosome. One for chromosome 0 is a whole-genome score."""
    for label in (chrom, WHOLE_GENOME, *["X"] * (chrom in ("Y", "MT"))):
        if label in labels:
            return label
    raise InputError(f"{source} has no predictions for chromosome {chrom}; is it truncated?")


@dataclass(frozen=True)
class Predictions:
    """One trait's, read a chromosome at a time."""

    source: str
    labels: list[str]  # the chromosome that each row leaves out; none if the score was not worth using
    read: Callable[[int], Array]  # gives a row, over the file's samples
    places: Array  # each genotyped sample's among those, or -1
    kind: str | None = None  # of the trait, if the file says
    is_in_trait_units: bool = False  # and not in the SDs of a quantitative trait's residuals

    def _over_genotyped(self, row: int) -> Array:
        return np.append(self.read(row), np.float16("nan"))[self.places]

    @property
    def present(self) -> Array:
        return ~np.isnan(self._over_genotyped(0)) if self.labels else np.ones(len(self.places), bool)

    def label_for(self, chrom: str) -> str:
        return label_among(self.labels, chrom, self.source)

    def row(self, label: str, chosen: Array) -> Array:
        """Give one row's predictions for the samples that `chosen` marks."""
        if np.isnan(values := self._over_genotyped(self.labels.index(label))[chosen]).any():
            raise InputError(f"{self.source}, chromosome {label}: an analysed sample has NA")
        return values


def _of_regenie(location: str, samples: Samples) -> Predictions:
    """REGENIE's file has a column for each sample, and a row for each chromosome."""
    lines = Lines.read(location)
    separator = separator_of(lines, 2)
    header = lines[:1].split(separator).without_empty().values
    if header[0].as_py() != "FID_IID" or len(header) < 2 or len(lines) < 2:
        raise InputError(
            f"{location}, line 1: a prediction file begins with FID_IID and the samples, then rows. "
            "LDAK-KVIK's must keep the ending .prs"
        )
    if samples.fid is not None:
        options = [join_text(samples.fid, samples.iid, "_")]
    else:  # PLINK gives a VCF's samples an FID of 0, or of their IID
        options = [
            join_text(samples.iid, samples.iid, "_"),
            join_text(pa.repeat(pa.scalar("0", TEXT), len(samples)), samples.iid, "_"),
            samples.iid,
        ]
    listed = Samples(location, header[1:])
    keys = max(options, key=lambda keys: pa.compute.is_in(keys, listed.iid).true_count)
    labels = [chromosome(re.findall(r"[^\s,;\"]+", line.as_py()[:30])[0]) for line in lines.text[1:]]
    if len(set(labels)) < len(labels):
        raise InputError(f"{location}: chromosome {max(labels, key=labels.count)} has two rows")

    def read(row: int) -> Array:
        fields = lines[row + 1 : row + 2].split(separator).without_empty()
        if len(fields.values) != len(header):
            raise fields.error(0, f"it has {len(fields.values):,} fields but the header has {len(header):,}")
        values, text = parse_numbers(fields.values[1:], lambda _, cause: fields.error(0, cause), separator)
        if (bad := text | np.isinf(values)).any():
            raise fields.error(0, f"{clip(fields.values[int(bad.argmax()) + 1].as_py())} is not a number")
        return values

    return Predictions(location, labels, read, Samples(samples.source, keys).rows_in(listed))


def _of_kvik(location: str, samples: Samples) -> Predictions:
    """LDAK-KVIK's file has a row for each sample, and a column for each chromosome that it was given."""
    table = open_table(location, "prediction", Hints(None, samples))
    names = table.data_columns()
    if not names or not all(re.fullmatch(r"chr\d+", name, re.IGNORECASE) for name in names):
        raise InputError(
            f"{location}, line 1: LDAK-KVIK's predictions have the header FID IID Chr1 Chr2 and so on"
        )
    listed, columns = table.load(names)

    def read(row: int) -> Array:
        if row == len(names):  # each chromosome is in all the columns but one
            return np.asarray(sum(map(read, range(row))) / max(row - 1, 1))
        column = columns[row]()
        values, text = parse_numbers(column.values, column.error, column.separator)
        if len(bad := np.flatnonzero(text | np.isinf(values))):
            raise column.error(bad[0], f"{clip(str(column.values[bad[0]]))} is not a number")
        return values

    labels = [*map(chromosome, names), WHOLE_GENOME]
    return Predictions(location, labels, read, samples.rows_in(listed), is_in_trait_units=True)


def read_predictions(location: str, samples: Samples) -> Predictions:
    if not location.endswith(SUFFIX):
        return (_of_kvik if KVIK.fullmatch(location) else _of_regenie)(location, samples)
    scores = TraitScores.read(location)
    return Predictions(
        location, scores.chroms, scores.rows.__getitem__, samples.rows_in(scores.samples), scores.kind
    )

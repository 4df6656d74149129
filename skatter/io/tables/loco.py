"""REGENIE's step-1 predictions."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from skatter.arrays import Array
from skatter.errors import InputError
from skatter.io.folder import Location, is_present
from skatter.io.genome import chromosome
from skatter.io.samples import Samples, join_text
from skatter.io.text.lines import TEXT, Lines, clip
from skatter.io.text.numbers import parse_numbers
from skatter.io.text.records import read_records, separator_of


def prediction_files(listings: Sequence[str]) -> dict[str, str]:
    """Each trait's file. Lists often move with their files, so each is also sought beside its list."""
    files = {}
    for listing in listings:
        fields = read_records(listing, 2, "a trait and a file")
        beside = os.path.dirname(listing)
        for row in range(len(fields)):
            trait, *words = fields.row(row)
            path = " ".join(words)
            if trait in files:
                raise fields.error(row, f"trait {clip(trait)} is listed twice")
            options = (os.path.join(beside, path), path, os.path.join(beside, os.path.basename(path)))
            files[trait] = next((option for option in options if is_present(option)), path)
    return files


@dataclass(frozen=True)
class Predictions:
    """Kept as text, and read one chromosome at a time."""

    lines: Lines
    rows: Array  # each genotyped sample's column in the file, or -1
    line_of: dict[str, int]
    width: int
    separator: str

    @classmethod
    def read(cls, location: Location, samples: Samples) -> "Predictions":
        lines = Lines.read(location)
        separator = separator_of(lines, 2)
        header = lines[:1].split(separator).without_empty().values
        if header[0].as_py() != "FID_IID" or len(header) < 2 or len(lines) < 2:
            raise InputError(
                f"{location}, line 1: a prediction file begins with FID_IID and the samples, then rows"
            )
        if samples.fid is not None:
            options = [join_text(samples.fid, samples.iid, "_")]
        else:  # PLINK gives a VCF's samples an FID of 0, or of their IID
            options = [
                join_text(samples.iid, samples.iid, "_"),
                join_text(pa.repeat(pa.scalar("0", TEXT), len(samples)), samples.iid, "_"),
                samples.iid,
            ]
        listed = Samples(str(location), header[1:])
        keys = max(options, key=lambda keys: pa.compute.is_in(keys, listed.iid).true_count)
        labels = [chromosome(re.findall(r"[^\s,;\"]+", line.as_py()[:30])[0]) for line in lines.text[1:]]
        if len(set(labels)) < len(labels):
            raise InputError(f"{location}: chromosome {max(labels, key=labels.count)} has two rows")
        line_of = {label: row for row, label in enumerate(labels, 1)}
        return cls(lines, Samples(samples.source, keys).rows_in(listed), line_of, len(header), separator)

    def _values(self, row: int) -> Array:
        fields = self.lines[row : row + 1].split(self.separator).without_empty()
        if len(fields.values) != self.width:
            raise fields.error(0, f"it has {len(fields.values):,} fields but the header has {self.width:,}")
        values, text = parse_numbers(
            fields.values[1:], lambda _, cause: fields.error(0, cause), self.separator
        )
        if (bad := text | np.isinf(values)).any():
            raise fields.error(0, f"{clip(fields.values[int(bad.argmax()) + 1].as_py())} is not a number")
        return np.append(values, np.nan)[self.rows]

    @property
    def first(self) -> str:
        """The chromosome of the first row."""
        return next(iter(self.line_of))

    @property
    def present(self) -> Array:
        return ~np.isnan(self._values(1))

    def without(self, chrom: str, chosen: Array) -> Array:
        """The predictions from every chromosome but one, for the samples `chosen`, (chosen samples,).

        A row for chromosome 0 is a whole-genome score.
        """
        row = self.line_of.get(
            chrom, self.line_of.get("0", self.line_of.get("X") if chrom in ("Y", "MT") else None)
        )
        if row is None:
            raise InputError(f"{self.lines.name} has no row for chromosome {chrom}; is it truncated?")
        values = self._values(row)[chosen]
        if np.isnan(values).any():
            raise InputError(f"{self.lines.name}, line {self.lines.numbers[row]}: an analysed sample has NA")
        return values

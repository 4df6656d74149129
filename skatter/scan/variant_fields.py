"""What --mask and --scores ask of the annotations' fields, the VCFs' and the tables of scores."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from skatter.arrays import Array, look_up
from skatter.errors import InputError
from skatter.io.catalog.catalog import Catalog
from skatter.io.catalog.places import ByVariant
from skatter.io.folder import on_disk
from skatter.io.readers.vcf_file import VcfFile
from skatter.io.samples import join_text
from skatter.io.sets.expressions import Comparison, comparisons, evaluate, parse_masks
from skatter.io.sets.fields import LABEL, Field, FieldTable, fields_of
from skatter.io.sets.listing import Listing
from skatter.io.sets.masks import AND, MEETS, UNLABELLED
from skatter.io.sets.variant_values import no_variant_matches, score_table
from skatter.io.sets.vcf_info import find_info, info_names, read_info
from skatter.io.tables.table import some
from skatter.io.text.lines import TEXT, clip
from skatter.options.values import is_file

logger = logging.getLogger(__name__)

FIELDS_SHOWN = 40


class _VariantField(NamedTuple):
    """A field that belongs to the variant, whichever set it is in."""

    field: Field
    variants: Array  # ascending
    rows: Array  # each one's row of the field

    def at(self, variants: Array) -> Field:
        return self.field.take(np.append(self.rows, -1)[look_up(self.variants, variants)])


class VariantFields:
    """Give it every file, and then ask for `labelled` listings and for `scores`."""

    def __init__(
        self, masks: Sequence[str], scores: Sequence[str], catalog: Catalog, *, for_staar: bool
    ) -> None:
        self.catalog, self.masks = catalog, parse_masks(masks)
        self._score_names = [own for own in scores if not is_file(own)]
        self._compared = [own for mask in self.masks.values() for own in comparisons(mask)]
        self._by_variant: dict[str, list[_VariantField]] = {}
        self._listings: list[tuple[Listing, Array]] = []
        self._known: list[str] = [LABEL]
        self._matched: set[Comparison] = set()
        self.variant_names: list[pa.Array] = []  # of the tables and VCFs
        tables = [score_table(own) for own in scores if is_file(own)]
        if for_staar and not self._score_names:
            self._score_names = [name for table in tables for name in list(table.value_columns.values())]
        for table in tables:
            self._add(
                table.fields.name,
                table.variants(catalog),
                fields_of(table.fields, table.headings, self.wanted, table.separator),
            )

    @property
    def wanted(self) -> set[str]:
        return {name.lower() for name in (*self._score_names, *(own.field for own in self._compared))}

    def _add(self, source: str, names: pa.Array, table: FieldTable) -> None:
        self._known += table.names
        if not table.fields or not len(names):
            return
        rows, variants = self.catalog.match(names, next(iter(table.fields.values())).error)
        self.variant_names.append(names.take(rows))
        order = np.argsort(variants, kind="stable")
        rows, variants = rows[order], variants[order]
        for name, field in table.fields.items():
            again = np.flatnonzero(np.diff(variants) == 0)
            differs = pc.not_equal(field.cells.take(rows[again]), field.cells.take(rows[again + 1]))
            if len(bad := again[differs.to_numpy(zero_copy_only=False)]):
                shown = self.catalog.shown(variants[bad[0]])
                raise field.error(
                    rows[bad[0] + 1], f"{shown} stands again elsewhere, with another {field.name}"
                )
            self._by_variant.setdefault(name, []).append(_VariantField(field, variants, rows))
        if not any(len(own.rows) for found in self._by_variant.values() for own in found):
            raise no_variant_matches(source, names, self.catalog)

    def add_listings(self, listings: Sequence[Listing]) -> None:
        for listing in listings if self.wanted else ():
            self._known += listing.fields.names if listing.fields else []
            rows, found = self.catalog.match(listing.variants, listing.error, warn=False)
            variants = np.full(len(listing.variants), -1)
            variants[rows] = found
            self._listings.append((listing, variants))

    @property
    def absent(self) -> set[str]:
        """The wanted fields that no file has given yet."""
        return self.wanted - {
            LABEL,
            *self._by_variant,
            *(name for own, _ in self._listings for name in _own(own)),
        }

    def add_vcfs(self, locations: Sequence[str]) -> None:
        """Their INFO fields, where no other file has one of that name."""
        wanted = self.absent
        for location in locations if wanted else ():
            with on_disk(location) as path:
                vcf = VcfFile(path)
                self._known += info_names(vcf)
                for names, table in read_info(vcf, location, find_info(vcf, location, wanted)):
                    self._add(location, names, table)

    def check(self) -> None:
        for flag, names in (
            ("--mask", [own.field for own in self._compared]),
            ("--scores", self._score_names),
        ):
            if absent := [name for name in names if name.lower() in self.absent]:
                what = "file, and no field," if flag == "--scores" else "field"
                known = some(list(dict.fromkeys(self._known)), FIELDS_SHOWN)
                raise InputError(f"{flag}: there is no {what} {clip(absent[0])}. The fields are {known}")

    def _field(self, name: str, listing: Listing, rows: Array, variants: Array) -> Field:
        """For each of a listing's records, whose `rows` and `variants` are given."""
        if name in _own(listing):
            return _own(listing)[name]
        if name == LABEL and listing.labels is not None:
            return Field(LABEL, listing.labels, listing.error).take(rows)
        found = Field(name, pa.repeat(pa.scalar("", TEXT), len(rows)), listing.error)
        for own in self._by_variant.get(name, ()):
            field = own.at(variants)
            found = replace(field, cells=pc.if_else(pc.equal(field.cells, ""), found.cells, field.cells))
        return found

    def labelled(self) -> list[Listing]:
        """A variant gains a mask's label in a gene if the expression holds for any of its transcripts."""
        found = []
        for listing, variants in self._listings:
            rows = listing.fields.rows if listing.fields and _own(listing) else np.arange(len(variants))
            names = {own.field.lower() for own in self._compared}
            fields = {name: self._field(name, listing, rows, variants[rows]) for name in names}
            self._matched |= {own for own in self._each_value() if own.holds(fields[own.field.lower()]).any()}
            for comparison in self._compared:
                if missed := fields[comparison.field.lower()].near_misses(comparison.values):
                    logger.warning(
                        f"--mask: {comparison.field} is also {some(sorted(missed), 5)}, which does not "
                        "match. List it, or each of its parts, to include it"
                    )
            labels = (
                pa.repeat(pa.scalar(UNLABELLED, TEXT), len(variants))
                if listing.labels is None
                else listing.labels
            )
            for name, expression in self.masks.items():
                meets = np.bincount(rows, evaluate(expression, fields), len(variants)) > 0
                more = pa.repeat(pa.scalar(MEETS + name, TEXT), len(variants))
                labels = pc.if_else(meets, join_text(labels, more, AND), labels)
            found.append(replace(listing, labels=labels))
        for own in self._each_value():
            if own not in self._matched:
                operator = "==" if own.operator == "in" else own.operator
                logger.warning(" ".join(["--mask: no variant has", own.field, operator, *own.values]))
        return found

    def _each_value(self) -> list[Comparison]:
        """So that one misspelt value in a list is noticed."""
        compared = dict.fromkeys(self._compared)
        return [
            own._replace(values=own.values[k : k + 1])
            for own in compared
            for k in range(len(own.values) or 1)
        ]

    def scores(self) -> dict[str, ByVariant]:
        """Each variant's largest, over its transcripts and genes."""
        found = {}
        for name in dict.fromkeys(self._score_names):
            given = [
                (own.field.take(own.rows), own.variants) for own in self._by_variant.get(name.lower(), ())
            ]
            for listing, listed in self._listings:
                if listing.fields and name.lower() in _own(listing):
                    given.append((_own(listing)[name.lower()], listed[listing.fields.rows]))
            distinct = np.unique(np.concatenate([owner for _, owner in given]))
            largest = np.full(len(distinct), np.nan)
            for field, owner in given:
                if len(bad := np.flatnonzero((values := field.largest()) < 0)):
                    raise field.error(
                        bad[0], f"{name} is {values[bad[0]]:g}, but a PHRED score is never negative"
                    )
                np.fmax.at(largest, look_up(distinct, owner), values)
            found[name] = ByVariant(distinct, largest)
        return found


def _own(listing: Listing) -> dict[str, Field]:
    return listing.fields.fields if listing.fields else {}

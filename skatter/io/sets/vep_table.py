"""VEP's default and --tab output: a line for each variant and transcript."""

import itertools
from collections.abc import Collection

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from skatter.arrays import Array, owners
from skatter.errors import InputError
from skatter.io.alleles import minimal
from skatter.io.catalog.catalog import Catalog
from skatter.io.catalog.excerpt import Excerpt
from skatter.io.catalog.named_rows import BETWEEN_NAMES, NAME, NamedRows, Origin, places_of
from skatter.io.catalog.places import Intervals
from skatter.io.samples import join_text
from skatter.io.sets.consequences import CHROM, effect_columns, transcript_entries, worst_in_each_gene
from skatter.io.sets.fields import FIELD, FieldNames, find_fields
from skatter.io.sets.listing import SET, Entries, Listing, ListingReader, entry_rows
from skatter.io.sorted_rows import column_of, with_columns
from skatter.io.text.blocks import Blocks
from skatter.io.text.index import TextIndex
from skatter.io.text.lines import TEXT, Fields, Lines

LOCATION, ALLELE = "location", "allele"  # columns of rows
PLACE = r"^(?P<chrom>.+):(?P<start>\d{1,12})(?:-(?P<end>\d{1,12}))?$"
LONGEST_PADDING = 50


def is_vep_table(lines: Lines) -> bool:
    top = lines[:5000].without("##")
    return len(top) > 0 and "Uploaded_variation" in top.text[0].as_py().lstrip("#").split("\t")


def _as_vep_writes(position: int, ref: str, alt: str) -> set[tuple[int, int, str]]:
    """Each first base, last base and allele that VEP may report. An insertion lies between two bases."""
    forms = [(position, ref, alt), minimal(position, ref, alt)]
    if ref[0] == alt[0]:
        forms.append((position + 1, ref[1:], alt[1:]))
    return {
        (start, start + len(old) - 1, new or "-") if old else (start - 1, start, new)
        for start, old, new in forms
    }


def _located(table: pa.Table, catalog: Catalog) -> tuple[Array, Array, Array]:
    """Parse VEP's Location: the rows in which it is a place, and the keys of its start and its end."""
    locations = column_of(table, LOCATION).dictionary_encode()  # each transcript repeats it
    parsed, which = pc.extract_regex(locations.dictionary, PLACE), locations.indices.to_numpy()
    is_place = np.asarray(parsed.is_valid(), bool)
    chroms, starts, ends = parsed.filter(is_place).flatten()
    bounds = starts, pc.if_else(pc.equal(ends, ""), starts, ends)
    keys = catalog.keys(chroms, *(pc.cast(bound, pa.int64()).to_numpy() for bound in bounds))
    rows = np.flatnonzero(is_place[which])
    places = (np.cumsum(is_place) - 1)[which[rows]]
    return rows, keys[0][places], keys[1][places]


def _places_of_uploads(table: pa.Table, catalog: Catalog) -> Array:
    """Keep the rows of one ID together, if the genotypes have it. The others go by their Location."""
    keys = places_of(table, catalog)
    others = np.flatnonzero(keys < 0)
    rows, starts, _ = _located(table.select([LOCATION]).take(others), catalog)
    keys[others[rows]] = starts
    return keys


def _as_text(starts: Array, ends: Array, alleles: pa.Array) -> pa.Array:
    parts = (pc.cast(pa.array(numbers, pa.int64()), TEXT) for numbers in (starts, ends - starts))
    return pc.binary_join_element_wise(*parts, alleles, pa.scalar(" ", TEXT))


def _reported_forms(near: Excerpt) -> tuple[Array, pa.Array]:
    """List each way in which VEP may report each variant: its row, and the form as text."""
    refs, alts = near.alleles
    is_base = (pc.binary_length(refs).to_numpy() == 1) & (pc.binary_length(alts).to_numpy() == 1)
    is_base &= np.asarray(pc.not_equal(refs, alts), bool)
    bases, others, may_swap = np.flatnonzero(is_base), np.flatnonzero(~is_base), ~near.knows_reference
    swapped, forms = bases[may_swap[bases]], list[tuple[int, int, int, str]]()
    for row, key, ref, alt in zip(
        others.tolist(),
        near.keys[others].tolist(),
        refs.take(others).to_pylist(),
        alts.take(others).to_pylist(),
    ):
        for pair in filter(all, [(ref, alt), (alt, ref)][: 1 + may_swap[row]]):
            reach = key + min(len(ref), LONGEST_PADDING)
            forms += [(row, *form) for form in _as_vep_writes(key, *pair) if key <= form[0] <= reach]
    rows, starts, ends = np.array([form[:3] for form in forms], np.int64).reshape(-1, 3).T
    keys = near.keys[np.append(bases, swapped)]
    alleles = pa.concat_arrays(
        [alts.take(bases), refs.take(swapped), pa.array([form[3] for form in forms], TEXT)]
    )
    return np.concatenate([bases, swapped, rows]), _as_text(
        np.append(keys, starts), np.append(keys, ends), alleles
    )


def _with_variant_names(table: pa.Table, catalog: Catalog) -> pa.Table:
    """Name the variant that each of VEP's uploads means, and keep the rows that are in genes.

    A variant is sought by place and allele, since an ID may cover several alleles. One that is not found
    keeps its ID.
    """
    ids, alleles = column_of(table, NAME), column_of(table, ALLELE)
    located, starts, ends = _located(table, catalog)
    reach = Intervals.of(np.maximum(starts - LONGEST_PADDING, 0), starts)
    near = catalog.excerpt(catalog.within(*reach)[1])
    rows, forms = _reported_forms(near)
    last_first = np.lexsort([rows, near.keys[rows]])[::-1]  # of two that fit, the later variant counts
    found = TextIndex(forms.take(last_first)).find(_as_text(starts, ends, alleles.take(located)))
    is_found = np.zeros(len(table), bool)
    is_found[located[found >= 0]] = True
    # An ID that other alleles of its site were found under must not also name them for this allele.
    is_taken = ~is_found
    is_taken[~is_found] = TextIndex(ids.filter(is_found)).find(ids.filter(~is_found)) >= 0
    joined = pc.replace_substring_regex(ids.filter(is_taken), f"[{BETWEEN_NAMES}]", "+")  # nor as a list
    marked = [f"{name}({allele})" for name, allele in zip(joined, alleles.filter(is_taken))]
    names = pc.replace_with_mask(ids, pa.array(is_taken), pa.array(marked, TEXT))
    names = pc.replace_with_mask(
        names, pa.array(is_found), near.sites().take(rows[last_first[found[found >= 0]]])
    )
    return with_columns(table, name=names).drop_columns([LOCATION, ALLELE]).filter(table[SET].is_valid())


class _Cells:
    """One block's columns, and the keys of its Extra column as further ones."""

    def __init__(self, fields: Fields, headings: list[str]) -> None:
        self._fields, self._headings = fields, headings
        extras = fields.column(headings.index("Extra")) if "Extra" in headings else pa.array([], TEXT)
        items = pc.split_pattern(extras, ";")
        halves = pc.split_pattern(pc.ascii_ltrim(items.values, "="), "=", max_splits=1)
        pairs = np.flatnonzero(np.diff(halves.offsets.to_numpy()) == 2)
        self._halves, self._starts = halves.values, halves.offsets.to_numpy()[pairs]
        self._rows = owners(items.offsets.to_numpy())[pairs]
        self._keys = self._halves.take(self._starts).dictionary_encode()
        self.known = list(dict.fromkeys([*headings, *self._keys.dictionary.to_pylist()]))

    def __getitem__(self, name: str | None) -> pa.Array:
        """One that the block lacks is empty."""
        if name in self._headings:
            return self._fields.column(self._headings.index(name))
        number = pc.index(self._keys.dictionary, name).as_py() if name else -1
        pairs, places = (
            np.flatnonzero(self._keys.indices.to_numpy() == number),
            np.full(len(self._fields), -1),
        )
        places[self._rows[pairs]] = self._starts[pairs] + 1
        return self._halves.take(pa.array(places, mask=places < 0)).fill_null("")


def _entries(lines: Lines, headings: list[str], blocks: Blocks, wanted: Collection[str]) -> Entries:
    fields = lines.split("\t", quotes=False)
    fields.require(len(headings), " ".join(headings))
    cells = _Cells(fields, headings)
    spellings = {
        name: cells.known[k] for name, k in find_fields(wanted, cells.known, lines.name, "CSQ").items()
    }
    for name, spelling in spellings.items():
        blocks.agree(f"the spelling of {name}", spelling)
    halves = pc.split_pattern(
        join_text(pa.scalar("", TEXT), cells["Location"], ":"), ":", max_splits=1, reverse=True
    )
    columns = {
        LOCATION: cells["Location"],
        ALLELE: cells["Allele"],
        CHROM: pc.utf8_slice_codeunits(pc.list_element(halves, 0), 1),
        **effect_columns(*(cells[name] for name in ("Gene", "SYMBOL", "Consequence", "IMPACT"))),
        **{FIELD + name: cells[spellings.get(name)] for name in sorted(wanted)},
    }
    rows = entry_rows(cells["Uploaded_variation"], fields.numbers, **columns)
    return transcript_entries("VEP's tabular output", rows, FieldNames(cells.known, spellings))


def read_vep_table(blocks: Blocks, catalog: Catalog, wanted: Collection[str]) -> Listing:
    first = blocks.first.without("##")
    headings = first.text[0].as_py().lstrip("#").split("\t")
    needed = ["Uploaded_variation", "Location", "Allele", "Consequence"]
    if absent := [name for name in needed if name not in headings] or ["Gene"] * (
        not {"Gene", "SYMBOL"} & set(headings)
    ):
        raise InputError(f"{blocks.name} was taken for VEP's tabular output, but has no {absent[0]} column")
    parts = (lines.without("#") for lines in itertools.chain([first[1:]], blocks.later))
    reader = ListingReader(_entries(lines, headings, blocks, wanted) for lines in parts)
    uploads = NamedRows(reader.tables(), Origin(blocks.name), catalog, _places_of_uploads)
    named = uploads.renamed(lambda table: _with_variant_names(table, catalog))
    return reader.listing(named, bool(wanted), worst_in_each_gene)

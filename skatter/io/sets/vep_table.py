"""VEP's default and --tab output: a line for each variant and transcript."""

import re
from collections.abc import Collection

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from skatter.errors import InputError
from skatter.io.alleles import minimal
from skatter.io.catalog.catalog import Catalog
from skatter.io.sets.consequences import Consequences, Effect
from skatter.io.sets.fields import find_fields
from skatter.io.sets.listing import Listing
from skatter.io.text.lines import TEXT, Lines

# The input's ID, VEP's Location and its Allele.
Upload = tuple[str, str, str]
LOCATION = re.compile(r"(.+):(\d{1,12})(?:-(\d{1,12}))?")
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


def _variant_names(uploads: list[Upload], catalog: Catalog) -> dict[Upload, str]:
    """Name the variant that each of VEP's uploads means. One that is not found keeps its ID.

    It is sought by place and allele, since an ID may cover several alleles.
    """
    names: dict[Upload, str] = {}
    located = [(upload, place) for upload in uploads if (place := LOCATION.fullmatch(upload[1]))]
    starts = np.array([int(place[2]) for _, place in located], np.int64)
    chroms = pa.array([place[1] for _, place in located], TEXT)
    rows, variants = catalog.within(*catalog.keys(chroms, np.maximum(starts - LONGEST_PADDING, 0), starts))
    near = catalog.excerpt(variants)
    variants, knows_reference = near.rows_of(variants), near.knows_reference
    reach = near.position[variants] + pc.binary_length(near.alleles[0]).to_numpy()[variants]
    rows, variants = rows[reach >= starts[rows]], variants[reach >= starts[rows]]
    refs, alts = (alleles.take(variants).to_pylist() for alleles in near.alleles)
    for row, variant, ref, alt in zip(rows.tolist(), variants.tolist(), refs, alts):
        upload, place = located[row]
        orders = [(ref, alt)] if knows_reference[variant] else [(ref, alt), (alt, ref)]
        reported = int(place[2]), int(place[3] or place[2]), upload[2]
        if any(
            reported in _as_vep_writes(int(near.position[variant]), *pair) for pair in orders if all(pair)
        ):
            names[upload] = near.site(variant)
    # An ID that other alleles of its site were found under must not also name them for this allele.
    placed = {name for name, _, _ in names}
    return {
        upload: names.get(upload) or (f"{upload[0]} ({upload[2]})" if upload[0] in placed else upload[0])
        for upload in uploads
    }


def read_vep_table(lines: Lines, catalog: Catalog, wanted: Collection[str]) -> Listing:
    lines = lines.without("##")
    headings = lines.text[0].as_py().lstrip("#").split("\t")
    needed = ["Uploaded_variation", "Location", "Allele", "Consequence"]
    if absent := [name for name in needed if name not in headings] or ["Gene"] * (
        not {"Gene", "SYMBOL"} & set(headings)
    ):
        raise InputError(f"{lines.name} was taken for VEP's tabular output, but has no {absent[0]} column")
    fields = lines[1:].without("#").split("\t", quotes=False)
    fields.require(len(headings), " ".join(headings))

    def column(name: str) -> list[str]:
        return fields.column(headings.index(name)).to_pylist() if name in headings else [""] * len(fields)

    extras = [dict(re.findall(r"([^;=]+)=([^;]*)", extra)) for extra in column("Extra")]
    known = list(dict.fromkeys([*headings, *(key for extra in extras for key in extra)]))

    def field(name: str) -> list[str]:
        return column(name) if name in headings else [extra.get(name, "") for extra in extras]

    uploads = list(zip(column("Uploaded_variation"), column("Location"), column("Allele")))
    names = _variant_names(list(dict.fromkeys(uploads)), catalog)
    spellings = {name: known[k] for name, k in find_fields(wanted, known, lines.name, "CSQ").items()}
    found = Consequences(known, spellings)
    rows = zip(*map(field, ["Gene", "SYMBOL", "Consequence", "IMPACT", *spellings.values()]))
    for upload, line, (gene, symbol, terms, impact, *cells) in zip(uploads, fields.numbers.tolist(), rows):
        if effect := Effect.of(gene, symbol, terms, impact, tuple(cells)):
            found.add(effect, upload[1].rpartition(":")[0], names[upload], line)
    return found.listing(lines.name, "VEP's tabular output", "line")

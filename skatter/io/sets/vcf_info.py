"""A VCF's INFO fields, for each ALT allele."""

import logging
import re
from collections.abc import Collection, Iterator, Mapping, Sequence

import numpy as np
import pyarrow as pa

from skatter.errors import InputError
from skatter.io.readers.vcf_file import VcfFile
from skatter.io.sets.fields import Field, FieldTable, find_fields
from skatter.io.sets.vcf_alleles import AlleleEntries, Entry
from skatter.io.sets.vcf_consequences import KEYS
from skatter.io.sets.vcf_sites import Site, sites_of, values_of
from skatter.io.text.lines import TEXT

logger = logging.getLogger(__name__)

INFO, ANNOVAR = "INFO", "ANNOVAR"
ANNOVAR_BLOCK = re.compile(r"(?:^|;)ANNOVAR_DATE=.*?;ALLELE_END(?:=1)?(?=;|$)")
SPLICEAI_SCORES = ("DS_AG", "DS_AL", "DS_DG", "DS_DL")
# Variants' names, and a record of the fields for each.
InfoTable = tuple[pa.Array, FieldTable]


def _packed_keys(vcf: VcfFile) -> dict[str, list[str]]:
    """Find the keys, such as SpliceAI, whose entries are an allele and its fields; and name those parts."""
    found = {}
    for line in vcf.declarations:
        listed = re.search(r"Format: *'?(ALLELE *\|[^\"']+)", line.description, re.IGNORECASE)
        if line.kind == INFO and line.name not in KEYS and listed:
            found[line.name] = [name.strip() for name in listed[1].split("|")]
    return found


def info_names(vcf: VcfFile) -> list[str]:
    """List the INFO keys, and the parts of packed ones as KEY/PART."""
    keys = list(dict.fromkeys(line.name for line in vcf.declarations if line.kind == INFO))
    return keys + [f"{key}/{part}" for key, parts in _packed_keys(vcf).items() for part in parts[1:]]


def find_info(vcf: VcfFile, source: str, wanted: Collection[str]) -> dict[str, str]:
    """Give the header's spelling of each wanted field that it has."""
    names = info_names(vcf)
    found = find_fields(wanted, names, source, ANNOVAR) | find_fields(wanted, names, source, INFO)
    return {name: names[k] for name, k in found.items()}


def _table(
    source: str, variants: list[str], cells: Mapping[str, list[str]], keys: Mapping[str, str]
) -> InfoTable:
    def error(row: int, cause: str) -> InputError:
        return InputError(f"{source}, {variants[row]}: {cause}")

    fields = {name: Field(keys[name], pa.array(column, TEXT), error) for name, column in cells.items()}
    return pa.array(variants, TEXT), FieldTable([], fields, np.arange(len(variants)))


class _PlainKeys:
    """Shares a record's values among its ALTs. `keys` has the header's spelling of each wanted name."""

    def __init__(self, vcf: VcfFile, source: str, keys: Mapping[str, str]) -> None:
        self._vcf, self._source, self._keys = vcf, source, keys
        self._numbers = {key: vcf.declared(INFO, key)[0].number for key in keys.values()}
        self._doubts: dict[str, str] = {}  # the first of each key's

    def _doubt(self, site: Site, key: str, cause: str) -> None:
        self._doubts.setdefault(
            key, f"{self._source}, {site}: {key} {cause}; each value counts for every ALT"
        )

    def _only(self, values: Sequence[str], site: Site, key: str) -> str:
        if len(set(values)) > 1:
            raise InputError(f"{self._source}, {site}: {key} stands twice in INFO, with two values")
        return values[0] if values else ""

    def _by_number(self, site: Site, key: str, text: str, is_copy: bool) -> list[str]:
        """Share out a list as the header's Number says. `is_copy` marks what a split site's parts repeat."""
        number, values, n_alts = self._numbers[key], text.split(","), len(site.alts)
        if number in ("A", "R") and text not in ("", "."):
            if len(values) == n_alts + (number == "R"):
                return values[-n_alts:]
            misfit = f"is declared as Number={number}, but has {len(values)} values for {n_alts} ALT"
            if n_alts > 1 or number == "R":
                raise InputError(
                    f"{self._source}, {site}: {key} {misfit}. Split the sites, and annotate again"
                )
            self._doubt(site, key, misfit)
        elif (n_alts > 1 or is_copy) and len(set(values)) > 1:
            self._doubt(site, key, f"is a list at a multi-allelic site, but Number={number} says not whose")
        return [text] * n_alts

    def _by_block(self, site: Site, key: str, blocks: list[str]) -> list[str]:
        """ANNOVAR repeats its keys in a block for each ALT."""
        values = [self._only(found, site, key) for block in blocks if (found := values_of(block, key))]
        if len(values) == len(site.alts):
            return values
        if len(set(values)) > 1 or (values and len(blocks) < len(site.alts)):
            raise InputError(
                f"{self._source}, {site}: ANNOVAR gives {key} {len(values)} times, for {len(site.alts)} ALT. "
                "Split multi-allelic sites, and then annotate"
            )
        return (values[:1] or [""]) * len(site.alts)

    def _cells(self, name: str, site: Site, previous: Site | None) -> list[str]:
        key, prefix = self._keys[name], name.upper().rpartition("/")[0]
        blocks = ANNOVAR_BLOCK.findall(site.info) if "ALLELE_END" in site.info else []
        text = self._only(
            values_of(ANNOVAR_BLOCK.sub("", site.info) if blocks else site.info, key), site, key
        )
        if prefix == ANNOVAR or (blocks and not text):
            return self._by_block(site, key, blocks)
        is_copy = previous is not None and previous[:2] == site[:2] and text in values_of(previous.info, key)
        cells = self._by_number(site, key, text, is_copy)
        if blocks and prefix != INFO and any(values_of(block, key) for block in blocks):
            raise InputError(
                f"{self._source}, {site}: {key} is both the record's own and ANNOVAR's. Write "
                f"{INFO}/{key} or {ANNOVAR}/{key}"
            )
        return cells

    def read(self) -> InfoTable:
        variants: list[str] = []
        cells: dict[str, list[str]] = {name: [] for name in self._keys}
        previous = None
        for site in sites_of(self._vcf):
            variants += map(site.variant, site.alts)
            for name, column in cells.items():
                column += self._cells(name, site, previous)
            previous = site
        for doubt in self._doubts.values():
            logger.warning(doubt)
        return _table(self._source, variants, cells, self._keys)


def _read_packed(vcf: VcfFile, source: str, key: str, parts: list[str], keys: Mapping[str, str]) -> InfoTable:
    """Read parts of a packed key. SpliceAI by itself means its four scores, and not the offsets."""
    places = []
    for spelling in keys.values():
        chosen = SPLICEAI_SCORES if spelling == key else [spelling.removeprefix(f"{key}/")]
        if not set(chosen) <= set(parts):
            raise InputError(f"{source}: {key} packs several fields; name one, such as {key}/{parts[-1]}")
        places.append([parts.index(part) for part in chosen])

    def parse(site: Site, text: str) -> list[Entry[tuple[str, ...]]]:
        entries = [entry.split("|") for entry in text.split(",")]
        if odd := {len(entry) for entry in entries} - {len(parts)}:
            raise InputError(
                f"{source}, {site}: an entry of {key} has {odd.pop()} fields, and its header has {len(parts)}"
            )
        return [
            Entry(entry[0], "", "", tuple(",".join(entry[k] for k in place) for place in places))
            for entry in entries
        ]

    rows = [
        (site.variant(alt), *content)
        for site, alt, contents in AlleleEntries(vcf, source, key, parse)
        for content in contents or [("",) * len(keys)]
    ]
    cells = {name: [row[k] for row in rows] for k, name in enumerate(keys, 1)}
    return _table(source, [row[0] for row in rows], cells, keys)


def read_info(vcf: VcfFile, source: str, keys: Mapping[str, str]) -> Iterator[InfoTable]:
    """Read the fields that `find_info` found: a table for each packed key, and one for all the others."""
    plain = dict(keys)
    for key, parts in _packed_keys(vcf).items():
        if packed := {name: plain.pop(name) for name in keys if keys[name].partition("/")[0] == key}:
            yield _read_packed(vcf, source, key, parts, packed)
    if plain:
        yield _PlainKeys(vcf, source, plain).read()

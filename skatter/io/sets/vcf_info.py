"""A VCF's INFO fields, for each ALT allele."""

import logging
import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from skatter.arrays import Array
from skatter.errors import InputError
from skatter.io.catalog.named_rows import NAME, ROW
from skatter.io.readers.vcf_file import VcfFile
from skatter.io.sets.fields import FIELD, FieldNames, find_fields
from skatter.io.sets.vcf_alleles import AlleleEntries, Entry
from skatter.io.sets.vcf_consequences import KEYS
from skatter.io.sets.vcf_sites import Site, Sites, site_batches, values_of
from skatter.io.text.lines import TEXT

logger = logging.getLogger(__name__)

INFO, ANNOVAR = "INFO", "ANNOVAR"
ANNOVAR_BLOCK = re.compile(r"(?:^|;)ANNOVAR_DATE=.*?;ALLELE_END(?:=1)?(?=;|$)")
SPLICEAI_SCORES = ("DS_AG", "DS_AL", "DS_DG", "DS_DL")
# Some fields, and tables for `NamedRows` with a column for each.
InfoTables = tuple[FieldNames, Iterator[pa.Table]]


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


def _table(rows: Sequence[tuple[object, ...]], names: Collection[str]) -> pa.Table:
    """Make a table of rows that each have a record's number, a variant, and its cells."""
    types = {ROW: pa.int64(), NAME: TEXT} | {FIELD + name: TEXT for name in names}
    return pa.table(list(zip(*rows)) or [()] * len(types), schema=pa.schema(types))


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

    def _plain_rows(self, sites: Sites) -> tuple[pa.Table, Array]:
        """Read all at once the records whose values need no sharing out, and mark them."""
        is_plain = sites.have_one_alt & ~np.asarray(pc.match_substring(sites.infos, "ALLELE_END"), bool)
        may_be_copy = np.diff(sites.positions, prepend=sites.positions[0]) == 0
        columns = {ROW: sites.numbers, NAME: sites.variants}
        for name, key in self._keys.items():
            columns[FIELD + name], stands_once = sites.values(key)
            is_list, number = (
                np.asarray(pc.match_substring(columns[FIELD + name], ","), bool),
                self._numbers[key],
            )
            is_plain &= stands_once & ~(is_list & (may_be_copy | (number == "A")))
            is_plain &= number != "R" and name.upper().rpartition("/")[0] != ANNOVAR
        return pa.table(columns).filter(is_plain), is_plain

    def read(self) -> Iterator[pa.Table]:
        yield _table([], self._keys)
        last = None  # of the batch before
        for sites in site_batches(self._vcf):
            plain, is_read = self._plain_rows(sites)
            others, rows = np.flatnonzero(~is_read), list[tuple[object, ...]]()
            before = [last] * (not is_read[0]) + list(sites.each(others[others > 0] - 1))
            for site, previous in zip(sites.each(others), before):
                cells = [self._cells(name, site, previous) for name in self._keys]
                rows += [(site.number, site.variant(alt), *values) for alt, *values in zip(site.alts, *cells)]
            (last,) = sites.each(np.array([len(sites) - 1]))
            yield pa.concat_tables([plain, _table(rows, self._keys)])
        for doubt in self._doubts.values():
            logger.warning(doubt)


def _read_packed(
    vcf: VcfFile, source: str, key: str, parts: list[str], keys: Mapping[str, str]
) -> Iterator[pa.Table]:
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

    def as_table(found: Iterable[tuple[Site, str, list[tuple[str, ...]]]]) -> pa.Table:
        rows = [
            (site.number, site.variant(alt), *content)
            for site, alt, contents in found
            for content in contents or [("",) * len(keys)]
        ]
        return _table(rows, keys)

    alleles = AlleleEntries(vcf, source, key, parse)
    for sites in site_batches(vcf):
        yield as_table(alleles.of(sites.each(np.arange(len(sites)))))
    yield as_table(alleles.rest())


def read_info(vcf: VcfFile, source: str, keys: Mapping[str, str]) -> Iterator[InfoTables]:
    """Read the fields that `find_info` found: a table for each packed key, and one for all the others."""
    plain = dict(keys)
    for key, parts in _packed_keys(vcf).items():
        if packed := {name: plain.pop(name) for name in keys if keys[name].partition("/")[0] == key}:
            yield FieldNames([], packed), _read_packed(vcf, source, key, parts, packed)
    if plain:
        yield FieldNames([], plain), _PlainKeys(vcf, source, plain).read()

"""The VEP (CSQ) or SnpEff (ANN) field of a VCF."""

import logging
import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from skatter.arrays import Array, owners
from skatter.errors import InputError
from skatter.io.catalog.catalog import Catalog
from skatter.io.catalog.named_rows import LINE, NAME, ROW, NamedRows, Origin
from skatter.io.folder import Location
from skatter.io.readers.vcf_file import VcfFile
from skatter.io.samples import join_text
from skatter.io.sets.consequences import (
    CHROM,
    GENE,
    RANK,
    SYMBOL,
    Effect,
    effect_columns,
    transcript_entries,
    worst_in_each_gene,
)
from skatter.io.sets.fields import FIELD, LABEL, FieldNames, find_fields
from skatter.io.sets.listing import Entries, Listing, ListingReader, entry_rows
from skatter.io.sets.vcf_alleles import AlleleEntries, Entry
from skatter.io.sets.vcf_sites import Site, Sites, site_batches
from skatter.io.sorted_rows import numbers_of, with_columns
from skatter.io.text.decoding import decompressed
from skatter.io.text.lines import TEXT

logger = logging.getLogger(__name__)

KEYS = ("CSQ", "vep", "ANN")
# VEP's names for the first of ANN's fields, whose order is a standard.
ANN_AS_VEP = ["Allele", "Consequence", "IMPACT", "SYMBOL", "Gene", "Feature_type", "Feature", "BIOTYPE"]
ANN_WIDTH = 16
MOST_RECORDS = 1 << 40  # in a file, so that a later file's rows come later
ROLES = ("Allele", "ALLELE_NUM", "Feature", "Gene", "SYMBOL", "Consequence", "IMPACT")


def is_vcf(location: Location) -> bool:
    with decompressed(location) as (content, _):
        return content.read(20).removeprefix(b"\xef\xbb\xbf").startswith((b"##fileformat=VCF", b"BCF\2"))


@dataclass(frozen=True)
class EntryLayout:
    """The fields of an entry, as one header line declares them."""

    key: str
    names: tuple[str, ...]
    is_snpeff: bool = False

    @property
    def known(self) -> list[tuple[str, int]]:
        """Each name that a field goes by, with its place in an entry."""
        declared = {name.lower() for name in self.names}
        aliases = [(name, k) for k, name in enumerate(ANN_AS_VEP) if name.lower() not in declared]
        return [(name, k) for k, name in enumerate(self.names) if name] + aliases * self.is_snpeff

    def find(self, wanted: Collection[str], source: str) -> dict[str, tuple[str, int]]:
        """Give each wanted field's own spelling, and its place."""
        known = self.known
        found = find_fields(wanted, [name for name, _ in known], f"{source}, {self.key}", self.key)
        return {name: known[k] for name, k in found.items()}


def _layouts_of(vcf: VcfFile, key: str) -> list[EntryLayout]:
    layouts = []
    for line in vcf.declared("INFO", key):
        if listed := re.search(r"Format: *'?([^\"']+)", line.description):
            layouts.append(EntryLayout(key, tuple(name.strip() for name in listed[1].split("|"))))
        elif key == "ANN":
            names = [name.strip() for name in line.description.partition("'")[2].rstrip(" '").split("|")]
            layouts.append(EntryLayout(key, (*names, *[""] * (ANN_WIDTH - len(names))), is_snpeff=True))
    return list(dict.fromkeys(layouts))


def entry_layouts(vcf: VcfFile) -> list[EntryLayout]:
    """List what the header declares for VEP's or SnpEff's key. A file annotated twice has two lines."""
    return next(filter(None, (_layouts_of(vcf, key) for key in KEYS)), [])


class _EntryParser:
    """Splits one file's entries by the header line that has their number of fields."""

    def __init__(self, layouts: list[EntryLayout], source: str, wanted: Sequence[str]) -> None:
        self._layouts, self._source, self._wanted = layouts, source, wanted
        self._places: dict[int, list[int]] = {}  # by width

    def _places_in(self, layout: EntryLayout, width: int) -> list[int]:
        """Locate the fields. One that an entry lacks is at -1, where an empty cell is added."""
        roles, wanted = layout.find(ROLES, self._source), layout.find(self._wanted, self._source)
        if not {"Allele", "Consequence"} <= set(roles) or not {"SYMBOL", "Gene"} & set(roles):
            raise InputError(f"{self._source}: {layout.key} must have an allele, a consequence and a gene")
        if layout.is_snpeff:  # it may have several entries for one transcript
            roles.pop("Feature")
        found = [roles.get(name) for name in ROLES] + [wanted.get(name) for name in self._wanted]
        return [field[1] if field and field[1] < width else -1 for field in found]

    def _places_for(self, width: int, site: Site) -> list[int]:
        layouts, last = self._layouts, self._layouts[-1]
        widths = " or ".join(str(len(layout.names)) for layout in layouts)
        misfit = (
            f"{self._source}, {site}: an entry of {last.key} has {width} fields, and its header has {widths}"
        )
        fitting = [layout for layout in layouts if len(layout.names) == width]
        if not fitting and len(layouts) == 1 and width < len(last.names):
            if last.is_snpeff:
                return self._places_in(last, width)
            if not self._wanted:
                logger.warning(f"{misfit}. The later ones are taken to be absent")
                return self._places_in(last, width)
        options = {tuple(self._places_in(layout, width)) for layout in fitting}
        if len(options) != 1:
            raise InputError(f"{misfit}. Keep only the header line that describes the entries")
        return list(options.pop())

    def places(self, width: int, site: Site) -> list[int]:
        """Locate ROLES and then the wanted fields, in the entries of some width. `site` has one."""
        if width not in self._places:
            self._places[width] = self._places_for(width, site)
        return self._places[width]

    def __call__(self, site: Site, text: str) -> list[Entry[Effect]]:
        entries = []
        for entry in filter(None, text.split(",")):
            cells = [*entry.split("|"), ""]
            places = self.places(len(cells) - 1, site)
            allele, number, transcript, genes, symbols, terms, impact, *wanted = [cells[k] for k in places]
            is_fusion = "&" in genes and genes.count("&") == symbols.count("&")
            for gene, symbol in (
                zip(genes.split("&"), symbols.split("&")) if is_fusion else [(genes, symbols)]
            ):
                effect = Effect.of(gene, symbol, terms, impact, tuple(wanted))
                entries.append(Entry(allele, number, transcript and transcript + gene, effect))
        return entries


def _as_vep_spells(sites: Sites) -> pa.Array:
    """Spell each record's only ALT as VEP does: an indel's without the base that it shares with REF."""
    lengths = [pc.binary_length(alleles).to_numpy() for alleles in (sites.refs, sites.alts)]
    is_indel = lengths[0] != lengths[1]
    pairs = join_text(sites.refs.filter(is_indel), sites.alts.filter(is_indel), " ")
    shares_base = "|".join(f"^{base}[ACGTN]* {base}[ACGTN]*$" for base in "ACGTN")
    is_indel[is_indel] = pc.match_substring_regex(pairs, shares_base)
    cut = pc.binary_replace_slice(sites.alts, 0, 1, "")
    return pc.if_else(is_indel, pc.if_else(lengths[1] == 1, pa.scalar("-", TEXT), cut), sites.alts)


def _plain_transcripts(
    sites: Sites, key: str, parse: _EntryParser, wanted: Sequence[str]
) -> tuple[list[pa.Table], Array]:
    """Read all at once the records that have one ALT, and entries that plainly are all its own.

    It also marks those records. The others are left to `AlleleEntries`, its twin in the tests.
    """
    texts, is_plain = sites.values(key)
    entries = pc.split_pattern(texts, ",")
    cells, records = pc.split_pattern(entries.values, "|"), owners(entries.offsets.to_numpy())
    offsets = cells.offsets.to_numpy()
    widths = np.diff(offsets)
    if (width := int(np.bincount(widths, widths > 1).argmax())) < 2:
        return [], np.zeros(len(sites), bool)
    places = parse.places(width, next(sites.each(records[widths == width][:1])))
    starts, nothing = (
        np.where(widths == width, offsets[:-1], offsets[np.argmax(widths == width)]),
        pa.scalar("", TEXT),
    )
    alleles, numbers, _, genes, symbols, terms, impacts, *others = (
        cells.values.take(starts + place) if place >= 0 else pa.repeat(nothing, len(starts))
        for place in places
    )
    firsts = entries.offsets.to_numpy()[records]
    conditions = (
        pc.or_(
            *(pc.equal(alleles, spelled.take(records)) for spelled in (sites.alts, _as_vep_spells(sites)))
        ),
        pc.is_in(numbers, pa.array(["", "1"], TEXT)),
        pc.and_(*(pc.equal(column, column.take(firsts)) for column in (alleles, numbers))),
        pc.invert(pc.match_substring(genes, "&")),
    )
    is_usual = np.all([widths == width, *(np.asarray(holds, bool) for holds in conditions)], axis=0)
    is_plain &= sites.have_one_alt & (np.bincount(records, ~is_usual) == 0)
    effects = effect_columns(genes, symbols, terms, impacts)
    table = entry_rows(
        sites.variants.take(records),
        sites.positions[records],
        row=sites.numbers[records],
        chrom=sites.chroms.take(records),
        **effects,
        **{FIELD + name: column for name, column in zip(wanted, others)},
    )
    return [table.filter(is_plain[records] & ~np.isnan(effects[RANK]))], is_plain


def _transcripts(
    vcf: VcfFile, source: str, layouts: list[EntryLayout], wanted: list[str]
) -> Iterator[pa.Table]:
    """Yield a row for each effect of each allele. Its ROW is its record's number."""
    key, parse = layouts[0].key, _EntryParser(layouts, source, wanted)
    alleles = AlleleEntries(vcf, source, key, parse)
    types = {NAME: TEXT, LINE: pa.int64(), ROW: pa.int64(), CHROM: TEXT, GENE: TEXT, SYMBOL: TEXT}
    types |= {RANK: pa.float64(), LABEL: TEXT} | {FIELD + name: TEXT for name in wanted}

    def as_table(found: Iterable[tuple[Site, str, list[Effect]]]) -> pa.Table:
        rows = [
            (site.variant(alt), site.position, site.number, site.chrom, gene, symbol, *severity, *cells)
            for site, alt, effects in found
            for gene, symbol, severity, cells in effects
        ]
        return pa.table(list(zip(*rows)) or [()] * len(types), schema=pa.schema(types))

    for sites in site_batches(vcf):
        tables, is_read = list[pa.Table](), np.zeros(len(sites), bool)
        if not alleles.was_split:
            tables, is_read = _plain_transcripts(sites, key, parse, wanted)
        yield pa.concat_tables([*tables, as_table(alleles.of(sites.each(np.flatnonzero(~is_read))))])
    yield as_table(alleles.rest())


def vcf_entries(paths: Sequence[str], sources: Sequence[str], wanted: Collection[str]) -> Iterator[Entries]:
    """Yield the transcripts of VCFs that VEP or SnpEff wrote. `sources` are their names for messages."""
    vcfs = [VcfFile(path) for path in paths]
    declared = [entry_layouts(vcf) for vcf in vcfs]
    spellings = [
        {name: field[0] for layout in layouts for name, field in layout.find(wanted, source).items()}
        for layouts, source in zip(declared, sources)
    ]
    in_any = {name: spelling for in_file in spellings for name, spelling in in_file.items()}
    names = [name for layouts in declared for layout in layouts for name, _ in layout.known]
    fields = FieldNames(list(dict.fromkeys(names)), in_any)
    for number, (vcf, source, layouts, in_file) in enumerate(zip(vcfs, sources, declared, spellings)):
        if not layouts:
            raise InputError(f"{source}: the header declares no VEP (CSQ) or SnpEff (ANN) field")
        key = layouts[0].key
        if others := [other for other in KEYS if other != key and _layouts_of(vcf, other)]:
            logger.warning(f"{source}: {key} is read, and {others[0]} is passed over")
        if absent := sorted(set(in_any) - set(in_file)):
            logger.warning(f"{source}: unlike other files, its {key} has no field {absent[0]}")
        for rows in _transcripts(vcf, source, layouts, list(in_any)):
            rows = with_columns(rows, row=numbers_of(rows, ROW) + number * MOST_RECORDS)
            yield transcript_entries("VCF consequences", rows, fields)


def read_vcf_consequences(
    paths: Sequence[str], sources: Sequence[str], catalog: Catalog, wanted: Collection[str]
) -> Listing:
    """Read each variant's most severe consequence in each gene, from the files of `vcf_entries`."""
    reader = ListingReader(vcf_entries(paths, sources, wanted))
    named = NamedRows(reader.tables(), Origin(", ".join(sources), "position"), catalog)
    return reader.listing(named, bool(wanted), worst_in_each_gene)

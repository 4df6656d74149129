"""The VEP (CSQ) or SnpEff (ANN) field of a VCF."""

import logging
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from skatter.errors import InputError
from skatter.io.folder import Location
from skatter.io.readers.vcf_file import VcfFile
from skatter.io.sets.consequences import Consequences, Effect
from skatter.io.sets.fields import find_fields
from skatter.io.sets.listing import Listing
from skatter.io.sets.vcf_alleles import AlleleEntries, Entry
from skatter.io.sets.vcf_sites import Site
from skatter.io.text.decoding import decompressed

logger = logging.getLogger(__name__)

KEYS = ("CSQ", "vep", "ANN")
# VEP's names for the first of ANN's fields, whose order is a standard.
ANN_AS_VEP = ["Allele", "Consequence", "IMPACT", "SYMBOL", "Gene", "Feature_type", "Feature", "BIOTYPE"]
ANN_WIDTH = 16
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
        self._places: dict[int, list[int]] = {}  # by width: those of ROLES, then of the wanted fields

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

    def __call__(self, site: Site, text: str) -> list[Entry[Effect]]:
        entries = []
        for entry in filter(None, text.split(",")):
            cells = [*entry.split("|"), ""]
            if (places := self._places.get(len(cells))) is None:
                places = self._places[len(cells)] = self._places_for(len(cells) - 1, site)
            allele, number, transcript, genes, symbols, terms, impact, *wanted = [cells[k] for k in places]
            is_fusion = "&" in genes and genes.count("&") == symbols.count("&")
            for gene, symbol in (
                zip(genes.split("&"), symbols.split("&")) if is_fusion else [(genes, symbols)]
            ):
                effect = Effect.of(gene, symbol, terms, impact, tuple(wanted))
                entries.append(Entry(allele, number, transcript and transcript + gene, effect))
        return entries


def read_vcf_consequences(paths: Sequence[str], sources: Sequence[str], wanted: Collection[str]) -> Listing:
    """Read each variant's most severe consequence in each gene, from VCFs that VEP or SnpEff wrote.

    `sources` are the files' names for messages.
    """
    vcfs = [VcfFile(path) for path in paths]
    declared = [entry_layouts(vcf) for vcf in vcfs]
    spellings = [
        {name: field[0] for layout in layouts for name, field in layout.find(wanted, source).items()}
        for layouts, source in zip(declared, sources)
    ]
    in_any = {name: spelling for in_file in spellings for name, spelling in in_file.items()}
    names = [name for layouts in declared for layout in layouts for name, _ in layout.known]
    found = Consequences(list(dict.fromkeys(names)), in_any)
    for vcf, source, layouts, in_file in zip(vcfs, sources, declared, spellings):
        if not layouts:
            raise InputError(f"{source}: the header declares no VEP (CSQ) or SnpEff (ANN) field")
        key = layouts[0].key
        if others := [other for other in KEYS if other != key and _layouts_of(vcf, other)]:
            logger.warning(f"{source}: {key} is read, and {others[0]} is passed over")
        if absent := sorted(set(in_any) - set(in_file)):
            logger.warning(f"{source}: unlike other files, its {key} has no field {absent[0]}")
        parse = _EntryParser(layouts, source, list(in_any))
        for site, alt, effects in AlleleEntries(vcf, source, key, parse):
            for effect in effects:
                found.add(effect, site.chrom, site.variant(alt), site.position)
    return found.listing(", ".join(sources), "VCF consequences", "position")

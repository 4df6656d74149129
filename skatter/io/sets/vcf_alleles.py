"""Which ALT each entry of an INFO field such as CSQ belongs to.

An entry names its allele as it was spelled when the record was annotated. bcftools norm may since have split
the record, copied every entry to each part, and trimmed the alleles. So the parts are first put together
again, and the names are then read in each way that an annotator spells them.
"""

import logging
import re
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

from skatter.errors import InputError
from skatter.io.alleles import BASES, PLACEHOLDERS, minimal, trimmed
from skatter.io.readers.vcf_file import VcfFile
from skatter.io.sets.vcf_sites import Site, values_of

logger = logging.getLogger(__name__)

Content = TypeVar("Content", bound=Hashable)
NORM = r"^##bcftools_normCommand=.*\s(-m ?|--multiallelics[ =])"
SPLIT = re.compile(
    rf"{NORM}-|^##INFO=<ID=OLD_MULTIALLELIC|^##bcftools_norm.*\s(-a|--atomize)\b", re.MULTILINE
)
JOINED = re.compile(rf"{NORM}\+|^##bcftools_mergeCommand", re.MULTILINE)


class Entry(NamedTuple, Generic[Content]):
    allele: str
    number: str  # VEP's ALLELE_NUM, or empty
    transcript: str  # empty unless an allele has only one entry for each
    content: Content | None  # whatever is read of it; None if it is of no use


def _without_shared_base(ref: str, alts: Sequence[str]) -> list[str]:
    """Spell the ALTs as VEP does by default."""
    real = [allele for allele in (ref, *alts) if allele not in PLACEHOLDERS]
    if len({len(allele) for allele in real}) > 1 and len({allele[0] for allele in real}) == 1:
        return [alt if alt in PLACEHOLDERS else alt[1:] or "-" for alt in alts]
    return list(alts)


def _spellings(ref: str, alts: list[str]) -> list[list[str]]:
    """Spell the ALTs in each way: together or each in its own record, whole or cut, and as --minimal does."""
    alone = [trimmed(0, ref, alt)[1:] for alt in alts]
    return [
        alts,
        _without_shared_base(ref, alts),
        [alt for _, alt in alone],
        [_without_shared_base(short_ref, [alt])[0] for short_ref, alt in alone],
        [minimal(0, ref, alt)[2] or "-" for alt in alts],
    ]


def _may_name(name: str, ref: str, alt: str) -> bool:
    """Whether a name could be this ALT's, if the record has since lost bases or been shifted."""
    if alt in PLACEHOLDERS:
        return False
    if not BASES.fullmatch(alt):  # a structural variant, for which VEP has a word
        return name != "-" and not BASES.fullmatch(name)
    _, old, new = minimal(0, ref, alt)
    if old:
        return new in name
    return any(new[k:] + new[:k] in name for k in range(len(new)))


def _rejoined(sites: Sequence[Site]) -> tuple[str, list[str]]:
    """The REF and ALTs of one record with all the alleles of these, which overlap."""
    start, ref = sites[0].position, ""
    for site in sites:
        ref += site.ref[len(ref) - (site.position - start) :].upper()
    return ref, [
        ref[: site.position - start] + alt + ref[site.end + 1 - start :] if BASES.fullmatch(alt) else alt
        for site in sites
        for alt in map(str.upper, site.alts)
    ]


@dataclass
class _Family(Generic[Content]):
    """Records that were one when they were annotated."""

    sites: list[Site]
    entries: list[Entry[Content]]

    def __post_init__(self) -> None:
        self.by_name: dict[str, list[Entry[Content]]] = {}
        for entry in self.entries:
            if entry.allele not in PLACEHOLDERS:
                self.by_name.setdefault(entry.allele.upper(), []).append(entry)

    def _contents(self, name: str) -> frozenset[Content]:
        return frozenset(entry.content for entry in self.by_name.get(name, ()) if entry.content is not None)

    def _is_certain(self, name: str, n_alts: int, was_split: bool) -> bool:
        """Whether a name's entries are all of one allele, or else alike for each allele with that name."""
        entries = self.by_name[name]
        n_alleles = max(n_alts, len({entry.number for entry in entries}))
        if n_alleles == 1 and not was_split:
            return True
        counts = Counter((entry.transcript, entry.content) for entry in entries if entry.content is not None)
        transcripts = [transcript for transcript, _ in counts if transcript]
        return len(set(transcripts)) == len(transcripts) and all(n >= n_alleles for n in counts.values())

    def by_number(self) -> list[list[Entry[Content]]] | None:
        """Each ALT's entries by ALLELE_NUM. None if there is none, or if it is stale."""
        if len(self.sites) > 1 or not all(entry.number.isdecimal() for entry in self.entries):
            return None
        ref, alts = _rejoined(self.sites)
        spellings = _spellings(ref, alts)
        found: list[list[Entry[Content]]] = [[] for _ in alts]
        for entry in self.entries:
            if not 0 <= (k := int(entry.number) - 1) < len(alts):
                return None
            if BASES.fullmatch(alts[k]) and all(entry.allele.upper() != names[k] for names in spellings):
                return None
            found[k].append(entry)
        return found

    def readings(self) -> list[list[str]]:
        """Each ALT's name, in every spelling that explains all the names. Those that name every ALT win."""
        names = set(self.by_name)
        fitting = [spelled for spelled in _spellings(*_rejoined(self.sites)) if names <= set(spelled)]
        return [spelled for spelled in fitting if set(spelled) - set(PLACEHOLDERS) <= names] or fitting

    def candidates(self, was_joined: bool) -> list[list[str]]:
        """List for each ALT the names that could be its own. An empty one means that it may have no entry."""
        alleles = [(site.ref.upper(), alt.upper()) for site in self.sites for alt in site.alts]
        may_lack_entries = was_joined or len(self.by_name) < sum(
            alt not in PLACEHOLDERS for _, alt in alleles
        )
        found = []
        for ref, alt in alleles:
            names = [name for name in self.by_name if _may_name(name, ref, alt)]
            is_exact = len(ref) == len(alt) and alt in names
            found.append(names + [""] * (bool(names) and may_lack_entries and not is_exact))
        return found

    def by_names(self, names: list[list[str]], was_split: bool) -> list[list[Entry[Content]]] | None:
        """Each ALT's entries, from the names that it may have. None if the choice among them matters."""
        claims = Counter(options[0] for options in names if len(set(options)) == 1)
        for options in names:
            if len({self._contents(name) for name in options}) > 1:
                return None
            known = [name for name in options if name in self.by_name]
            if not all(self._is_certain(name, claims[name], was_split) for name in known):
                return None
        return [self.by_name.get(options[0], []) if options else [] for options in names]


class AlleleEntries(Generic[Content]):
    """Reads one INFO key of a VCF. `parse` takes a site and the key's text.

    Give the sites in order to `of`, some at a time, and then ask for the `rest`.
    """

    def __init__(
        self, vcf: VcfFile, source: str, key: str, parse: Callable[[Site, str], list[Entry[Content]]]
    ) -> None:
        self._source, self._key, self._parse = source, key, parse
        self._unfinished: dict[str, _Family[Content]] = {}
        later_header = vcf.header[vcf.declared("INFO", key)[-1].start :]
        self.was_split, self._was_joined = (bool(step.search(later_header)) for step in (SPLIT, JOINED))
        self._counts, self._examples = Counter[str](), dict[str, str]()

    def _note(self, what: str, variant: str) -> None:
        self._counts[what] += 1
        self._examples.setdefault(what, variant)

    def _text(self, site: Site) -> str:
        texts = set(values_of(site.info, self._key)) - {".", ""}
        if len(texts) > 1:
            raise InputError(f"{self._source}, {site}: {self._key} stands twice in INFO, with two values")
        return texts.pop() if texts else ""

    def _families(self, sites: Iterable[Site]) -> Iterator[_Family[Content]]:
        """Group the records that overlap and have the same text, where that can only be a copy."""
        unfinished = self._unfinished
        for site in sites:
            for text, family in list(unfinished.items()):
                first, end = family.sites[0], max(earlier.end for earlier in family.sites)
                if site.chrom != first.chrom or not first.position <= site.position <= end:
                    yield unfinished.pop(text)
            if (text := self._text(site)) in unfinished:
                if site[:4] not in [earlier[:4] for earlier in unfinished[text].sites]:
                    unfinished[text].sites.append(site)
                continue
            family = _Family([site], self._parse(site, text) if text else [])
            n_alleles = len({(entry.allele, entry.number) for entry in family.entries})
            if n_alleles > len(site.alts) or (n_alleles and self.was_split):
                unfinished[text] = family
            else:
                yield family

    def _assigned(self, family: _Family[Content]) -> list[list[Entry[Content]]]:
        site = family.sites[0]
        is_alone = len(family.sites) == len(site.alts) == 1 and not self.was_split
        named = {(entry.allele, entry.number or "1") for entry in family.entries}
        if is_alone and named <= {(site.alts[0], "1")}:  # the usual case, taken first for speed
            return [family.entries]
        if (found := family.by_number()) is not None:
            return found
        readings = family.readings()
        names = [list(options) for options in zip(*readings)] or family.candidates(self._was_joined)
        if (found := family.by_names(names, self.was_split)) is None:
            alts = ",".join(alt for part in family.sites for alt in part.alts)
            raise InputError(
                f"{self._source}, {site}: it is not certain which of {self._key}'s entries, for "
                f"{' and '.join(family.by_name)}, belong to each ALT of {alts}. Annotate after the last "
                "bcftools norm or merge; or run VEP with --allele_number, and leave the sites whole"
            )
        if not readings and len(family.by_name) == 1 and BASES.fullmatch(site.alts[0]) and any(found):
            self._note("take the only entry of their record, which spells the allele otherwise", str(site))
        return found

    def of(self, sites: Iterable[Site]) -> Iterator[tuple[Site, str, list[Content]]]:
        """Yield each site with each of its ALTs, and what that allele's entries hold.

        A site that may be a part of a split one waits for the others.
        """
        return self._contents(self._families(sites))

    def _contents(self, families: Iterable[_Family[Content]]) -> Iterator[tuple[Site, str, list[Content]]]:
        for family in families:
            alleles = [(site, alt) for site in family.sites for alt in site.alts]
            for (site, alt), entries in zip(alleles, self._assigned(family)):
                if not entries and alt not in PLACEHOLDERS:
                    if self._was_joined and family.entries:
                        raise InputError(
                            f"{self._source}, {site}: {self._key} has no entry for ALT {alt}, since bcftools "
                            "keeps only the first record's when it joins alleles. Annotate after merging"
                        )
                    self._note("have no entry", site.variant(alt))
                yield site, alt, [entry.content for entry in entries if entry.content is not None]

    def rest(self) -> Iterator[tuple[Site, str, list[Content]]]:
        """Yield the sites that still wait, and warn of the doubtful ones in the whole file."""
        yield from self._contents(self._unfinished.values())
        for what, count in self._counts.items():
            logger.warning(
                f"{self._source}: in {self._key}, {count:,} alleles {what}, such as {self._examples[what]}"
            )

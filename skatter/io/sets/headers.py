"""Files of variants or sets whose own header says which column is which."""

import logging
import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from skatter.arrays import Array
from skatter.errors import InputError
from skatter.io.catalog.catalog import Catalog
from skatter.io.sets.genes import gene_names
from skatter.io.tables.table import plain, some
from skatter.io.text.header import (
    HEADER_WITHIN,
    Layout,
    Rank,
    are_row_numbers,
    check_width,
    find_layout,
    fit_of,
    log_layout,
)
from skatter.io.text.lines import TEXT, Fields, Lines, holds
from skatter.io.text.numbers import parse_numbers, require_numbers
from skatter.io.text.records import TITLE_LINES, separator_of

logger = logging.getLogger(__name__)

# The headings of each role, in order of preference.
HEADINGS = {
    "variant": "variant variantid varid variants id snp snpid marker markerid markername markers rsid rs",
    "set": "set setid setname group groupid groupname region regionname",
    "gene": "geneid ensg genestableid ensemblgeneid gene genes",
    "symbol": "symbol genesymbol genename hgncsymbol name",
    "label": "label labels annotation anno annotations category categories consequence class",
    "domain": "domain",
    "mask": "mask maskname",
    "weight": "weight weights wt",
    "frequency": "altfreqs altfreq aaf af altaf frequency freq maf",
    "singleton": "singleton issingleton",
    "chrom": "chrom chr chromosome contig seqnames",
    "position": "pos position bp genpos",
    "start": "start chromstart txstart genestart begin from",
    "end": "end chromend txend geneend stop to",
    "ref": "ref reference refallele a2",
    "alt": "alt alternate altallele a1",
}
SITE = ("chrom", "position", "ref", "alt")
SET = ("set", "gene", "symbol")
ERROR_CELL = r"^#(N/A|[A-Z/0]+[!?])"  # a spreadsheet's, which begins no comment
NOT_A_VALUE = re.compile(
    "|".join(HEADINGS[role].replace(" ", "|") for role in ("variant", "chrom", "position", *SET))
    + r"|start|end|(ensembl)?(transcript|feature)(id)?|rsdbsnp\d*|(hg|grch)\d+(chr|pos)"
)


def names_variants(roles: Collection[str]) -> bool:
    return "variant" in roles or set(SITE) <= set(roles)


def names_sets(roles: Collection[str]) -> bool:
    return bool(set(SET) & set(roles))


@dataclass(frozen=True)
class Headed:
    headings: list[str]
    roles: dict[str, int]  # each one's column
    fields: Fields
    separator: str

    def column(self, role: str) -> "pa.Array | None":
        return self.fields.column(self.roles[role]) if role in self.roles else None

    def numbers(self, role: str) -> Array:
        return require_numbers(self.column(role), self.fields.error, f"a {role}", 0)

    @property
    def other_columns(self) -> dict[int, str]:
        """The headings of the columns that are not read to name a row's variant."""
        naming = {self.roles.get(role) for role in ("variant", *SITE)}
        return {k: name for k, name in enumerate(self.headings) if name and k not in naming}

    @property
    def value_columns(self) -> dict[int, str]:
        """The headings of the columns that say neither which variant a row is, nor which gene."""
        return {
            k: name for k, name in self.other_columns.items() if not NOT_A_VALUE.fullmatch(_spelled(name))
        }

    def sites(self) -> pa.Array:
        chrom, position, ref, alt = (self.fields.column(self.roles[role]) for role in SITE)
        parts = self._as_whole_numbers(chrom), self._as_whole_numbers(position), ref, alt
        return pc.binary_join_element_wise(*parts, pa.scalar(":", TEXT))

    def _as_whole_numbers(self, column: pa.Array) -> pa.Array:
        """Rewrite R's 1e+05 and pandas' 100.0."""
        if not holds(column, ".") and not holds(column, "+"):
            return column
        values = parse_numbers(column, self.fields.error)[0]
        is_whole = (np.abs(values) < 2**40) & (np.floor(values) == values)
        return pc.if_else(
            is_whole, pc.cast(pa.array(np.where(is_whole, values, 0).astype(int)), TEXT), column
        )

    @property
    def has_sites(self) -> bool:
        return set(SITE) <= set(self.roles)

    def variants(self, catalog: Catalog) -> pa.Array:
        """Name each row's variant. With both an ID and a site, the ID counts if its alleles are the row's."""
        if (ids := self.column("variant")) is None:
            return self.sites()
        if not self.has_sites:
            return ids
        try:
            rows, variants = catalog.match(ids, self.fields.error, warn=False)
        except InputError:  # two variants share an ID, and the site tells them apart
            return self.sites()
        refs, alts = (self.fields.column(self.roles[role]).take(rows) for role in ("ref", "alt"))
        fits = np.bincount(rows, minlength=len(ids)) > 0
        fits[rows[~catalog.excerpt(variants).has_alleles(variants, refs, alts)]] = False
        return pc.if_else(fits, ids, self.sites())

    def sets(self) -> pa.Array:
        """Each row's set: its own column, or else its gene."""
        named, genes, symbols = map(self.column, SET)
        if named is None and genes is not None and symbols is not None:
            return gene_names(genes, symbols)
        return next(column for column in (named, genes, symbols) if column is not None)

    def log_unread(self, *roles: str, also: Collection[str] = ()) -> None:
        """Say which columns are read: those with these roles, and those that are `also` named."""
        read = {self.roles[role] for role in (*roles, *SITE) if role in self.roles}
        read |= {k for k, name in enumerate(self.headings) if name.lower() in map(str.lower, also)}
        unread = [name for k, name in enumerate(self.headings) if k not in read]
        used = ", ".join(self.headings[k] for k in sorted(read))
        logger.info(
            f"{self.fields.name}: column {used} is read" + (f", and not {some(unread)}" if unread else "")
        )


def _spelled(heading: str) -> str:
    """A heading without its unit, as in dbNSFP's pos(1-based) and BioMart's Gene start (bp)."""
    return re.sub(r"\((bp|1-based|1-coor)\)$", "", plain(heading))


def _roles(headings: Sequence[str]) -> dict[str, int]:
    spelled = list(map(_spelled, headings))
    found = {
        role: [spelled.index(name) for name in names.split() if name in spelled]
        for role, names in HEADINGS.items()
    }
    return {role: columns[0] for role, columns in found.items() if columns}


def layout_near_top(lines: Lines, rank: Rank) -> Layout | None:
    """Find a header below any comments and a short title, in a file that need not have one."""
    top = lines[:100_000].without("##")
    if len(top) < 2 or not len(rows := top[1:].without("#")):
        return None
    n_comments = int(np.argmax(top.numbers == top.without("#").numbers[0]))
    within = min(min(n_comments, HEADER_WITHIN) + TITLE_LINES + 1, len(top) - 1)
    layout = find_layout(lines, rank, within=within, may_be_row_names=are_row_numbers)
    # A title's words may look like headings, but then the rows do not fit them.
    if layout and (fit_of(layout, lines) > 1 or layout.separator == separator_of(rows, 2)):
        return layout
    return None


def table_under(layout: Layout, lines: Lines, roles: dict[str, int], list_role: str = "") -> Headed | None:
    """Read the rows under a header. A last column with the role `list_role` runs to the end of the line."""
    body = layout.body(lines)
    is_comment = pc.and_not(pc.starts_with(body.text, "#"), pc.match_substring_regex(body.text, ERROR_CELL))
    if is_comment.true_count:
        logger.info(f"{lines.name}: {is_comment.true_count:,} lines that begin with # are passed over")
    fields = body.where(~np.asarray(is_comment, bool)).split(layout.separator)
    if not len(fields):
        return None
    log_layout(layout, lines)
    headings, width = [heading.lstrip("#") for heading in layout.header], len(layout.header)
    fields.require(width, " ".join(headings))
    for column in roles.values():
        if headings.count(headings[column]) > 1:
            raise InputError(f"{lines.name}: two columns are named {headings[column]}")
    if roles.get(list_role) != width - 1:
        if np.ptp(fields.counts):
            check_width(fields, width)
        elif len(fields.listed_from(width)[0]):
            logger.warning(f"{lines.name}: the header names only {width} of the {fields.counts[0]} columns")
    return Headed(headings, roles, fields, layout.separator)


def read_headed(
    lines: Lines, is_enough: Callable[[Collection[str]], bool], list_role: str = ""
) -> Headed | None:
    """Read a table whose header, near the top, names enough roles; or return None."""
    layout = layout_near_top(lines, lambda header: 2 * is_enough(_roles(header)))
    return table_under(layout, lines, _roles(layout.header), list_role) if layout else None

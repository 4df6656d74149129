"""Files of variants or sets whose own header says which column is which."""

import logging
import re
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from skatter.arrays import Array
from skatter.errors import InputError
from skatter.io.catalog import named_rows
from skatter.io.catalog.catalog import Catalog
from skatter.io.catalog.named_rows import ALT, LINE, NAME, REF, ids_that_fit
from skatter.io.sets.genes import gene_keys, names_of_genes
from skatter.io.sorted_rows import column_of
from skatter.io.tables.table import plain, some
from skatter.io.text.blocks import Blocks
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
TWO_DIGITS = re.compile(r"\d\d")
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
    layout: Layout
    list_role: str = ""  # a last column with this role runs to the end of the line

    @property
    def separator(self) -> str:
        return self.layout.separator

    def surplus_width(self) -> int:
        """Hold the rows to the header. If all have more fields than it names, return their number; else 0."""
        fields, width = self.fields, len(self.headings)
        fields.require(width, " ".join(self.headings))
        if self.roles.get(self.list_role) == width - 1:
            return 0
        if np.ptp(fields.counts):
            check_width(fields, width)
        return int(fields.counts[0]) if len(fields.listed_from(width)[0]) else 0

    def and_later(self, blocks: Blocks) -> Iterator["Headed"]:
        """Yield this table, which is of a file's first block, and then those of the later blocks."""
        blocks.agree("their number of fields", self.surplus_width())
        yield self
        for lines in blocks.later_without(_are_comments):
            table = replace(self, fields=lines.split(self.separator))
            blocks.agree("their number of fields", table.surplus_width())
            yield table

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

    def named(self, **columns: "pa.Array | Array") -> pa.Table:
        """Make a table for `NamedRows`, with some other columns."""
        ids, naming = self.column("variant"), {}
        if ids is not None and self.has_sites:
            naming = {named_rows.SITE: self.sites(), REF: self.column("ref"), ALT: self.column("alt")}
        return pa.table(
            {NAME: self.sites() if ids is None else ids, LINE: self.fields.numbers} | naming | columns
        )

    def variants(self, catalog: Catalog) -> pa.Array:
        """Name each row's variant. With both an ID and a site, the ID counts if its alleles are the row's."""
        table = self.named()
        if named_rows.SITE not in table.column_names:
            return column_of(table, NAME)
        try:
            rows, variants = catalog.match(column_of(table, NAME), self.fields.error, warn=False)
        except InputError:  # two variants share an ID, and the site tells them apart
            return self.sites()
        return ids_that_fit(table, rows, variants, catalog)

    @property
    def sets_are_genes(self) -> bool:
        """Whether a set is given by a gene's ID and symbol, so that its name depends on the other genes."""
        return [role in self.roles for role in SET] == [False, True, True]

    def set_keys(self) -> pa.Array:
        """Each row's set: its own column, or else its gene, as `gene_keys` has it if `sets_are_genes`."""
        if self.sets_are_genes:
            return gene_keys(self.column("gene"), self.column("symbol"))
        return next(column for column in map(self.column, SET) if column is not None)

    def sets(self) -> pa.Array:
        """Name each row's set."""
        return names_of_genes(self.set_keys()) if self.sets_are_genes else self.set_keys()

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
    # A set's line may have thousands of variants, and no role's heading has two digits together.
    spelled = ["" if TWO_DIGITS.search(heading) else _spelled(heading) for heading in headings]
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


def _are_comments(lines: Lines) -> Array:
    marked = lines.start_with("#")
    marked[marked] = ~lines.where(marked).matches(ERROR_CELL)
    return marked


def table_under(layout: Layout, lines: Lines, roles: dict[str, int], list_role: str = "") -> Headed | None:
    """Read the rows under a header. A last column with the role `list_role` runs to the end of the line."""
    body = layout.body(lines)
    if (are_comments := _are_comments(body)).any():
        logger.info(f"{lines.name}: {are_comments.sum():,} lines that begin with # are passed over")
    fields = body.where(~are_comments).split(layout.separator)
    if not len(fields):
        return None
    log_layout(layout, lines)
    headings = [heading.lstrip("#") for heading in layout.header]
    fields.require(len(headings), " ".join(headings))
    for column in roles.values():
        if headings.count(headings[column]) > 1:
            raise InputError(f"{lines.name}: two columns are named {headings[column]}")
    table = Headed(headings, roles, fields, layout, list_role)
    if width := table.surplus_width():
        logger.warning(f"{lines.name}: the header names only {len(headings)} of the {width} columns")
    return table


def read_headed(
    lines: Lines, is_enough: Callable[[Collection[str]], bool], list_role: str = ""
) -> Headed | None:
    """Read a table whose header, near the top, names enough roles; or return None."""
    layout = layout_near_top(lines, lambda header: 2 * is_enough(_roles(header)))
    return table_under(layout, lines, _roles(layout.header), list_role) if layout else None

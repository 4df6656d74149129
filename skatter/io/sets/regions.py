"""Sets that are intervals: BED files, the genes of GTF and GFF3 files, and sliding windows."""

import logging
import re
from collections.abc import Sequence
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from skatter.arrays import Array, expand_ranges
from skatter.errors import InputError
from skatter.io.catalog.catalog import Catalog
from skatter.io.catalog.places import POSITION_BITS, Intervals, keys_of
from skatter.io.samples import join_text
from skatter.io.sets.genes import distinct_names, gene_keys, names_of_genes
from skatter.io.sets.headers import SET, Headed, names_sets
from skatter.io.sets.listing import Regions
from skatter.io.tables.table import some
from skatter.io.text.lines import TEXT, Fields, Lines, clip
from skatter.io.text.numbers import require_positions

logger = logging.getLogger(__name__)

# Such as gene, lincRNA_gene or pseudogene; Ensembl marks a gene of any type by its ID.
GENE_RECORD = r"^[^\t]*\t[^\t]*\t(\w*_gene|gene|\w*pseudogene)\t|[\t;]ID=gene[:-]"
MAX_WINDOWS = 50_000_000
RANGE = r"^(?P<chrom>[^:]+):(?P<start>\d{1,12})-(?P<end>\d{1,12})$"


def _bounds(fields: Fields, *columns: int) -> tuple[Array, Array]:
    starts, ends = (require_positions(fields.column(k), fields.error) for k in columns)
    if len(backwards := np.flatnonzero(ends < starts)):
        raise fields.error(backwards[0], "the region ends before it starts")
    return starts, ends


def _named_by_place(
    source: str, kind: str, chroms: "Sequence[str] | pa.Array", starts: Array, ends: Array
) -> Regions:
    """Regions that are each named chrom:start-end. `starts` and `ends` are (regions,)."""
    chroms = pa.array(chroms, TEXT)
    span = join_text(pc.cast(pa.array(starts), TEXT), pc.cast(pa.array(ends), TEXT), "-")
    return Regions(source, kind, join_text(chroms, span, ":").dictionary_encode(), chroms, starts, ends)


def read_bed(fields: Fields) -> Regions:
    """Read BED's regions, named by column 4 or else by their places."""
    starts, ends = _bounds(fields, 1, 2)
    if len(empty := np.flatnonzero(starts == ends)):
        logger.warning(
            f"{fields.name}, line {fields.numbers[empty[0]]}: a BED region that starts at its end holds no "
            f"base, since starts count from 0 ({len(empty):,} such lines)"
        )
    if fields.counts.min() < 4 or pc.all(pc.equal(fields.column(3), ".")).as_py():
        return _named_by_place(fields.name, "BED", fields.column(0).to_pylist(), starts + 1, ends)
    return Regions(
        fields.name, "BED", fields.column(3).dictionary_encode(), fields.column(0), starts + 1, ends
    )


def read_headed_regions(table: Headed) -> Regions:
    """Read regions from a table with a header.

    Starts count from 0 where the columns are BED's, or have UCSC's names; else from 1.
    """
    fields, columns = table.fields, [table.roles[role] for role in ("chrom", "start", "end")]
    from_zero = columns == [0, 1, 2] or table.headings[columns[1]].lower() in ("chromstart", "txstart")
    kind = f"regions with a header, counted from {1 - from_zero}"
    starts, ends = _bounds(fields, *columns[1:])
    table.log_unread("start", "end", *SET)
    if not names_sets(table.roles):
        if columns == [0, 1, 2]:
            return read_bed(fields)
        return _named_by_place(
            fields.name, kind, fields.column(columns[0]).to_pylist(), starts + from_zero, ends
        )
    names = table.sets().dictionary_encode()
    return Regions(fields.name, kind, names, fields.column(columns[0]), starts + from_zero, ends)


def strand_column(rows: list[list[str]]) -> int | None:
    """Find the strand in UCSC's transcripts, where a start and an end follow it. None for other files."""
    for column in (3, 2):
        if all(
            len(row) > column + 2 and row[column] in ("+", "-") and "".join(row[column + 1 :][:2]).isdecimal()
            for row in rows
        ):
            return column
    return None


def read_transcripts(fields: Fields, strand: int) -> Regions:
    """Read UCSC's refFlat, refGene or genePred. A gene is the spans of its transcripts, as in rvtests."""
    fields.require(strand + 3, "a transcript, its chromosome, strand, start and end")
    starts, ends = _bounds(fields, strand + 1, strand + 2)
    # Extended genePred has the gene in name2. UCSC's own tables have a bin where refFlat has the gene.
    if fields.counts.min() >= strand + 13:
        kind, genes = "refGene/genePred", fields.column(strand + 9)
    elif strand == 3 and not pc.all(pc.ascii_is_decimal(fields.column(0))).as_py():
        kind, genes = "refFlat", fields.column(0)
    else:
        kind, genes = "genePred", fields.column(strand - 2)
        logger.warning(f"{fields.name}: this genePred has no gene names, so each transcript is a set")
    chroms = fields.column(strand - 1)
    names = names_of_genes(gene_keys(genes, genes, chroms)).dictionary_encode()
    return Regions(fields.name, kind, names, chroms, starts + 1, ends)


def read_ranges(fields: Fields) -> Regions:
    """Read rvtests' set file: a name, then chrom:start-end joined by commas."""
    rows, items = fields.listed_from(1, ", ")
    parsed = pc.extract_regex(items, RANGE)
    if parsed.null_count:
        at = pc.index(parsed.is_null(), True).as_py()
        raise fields.error(rows[at], f"{clip(items[at].as_py())} is not chrom:start-end, as the others are")
    chroms, *bounds = parsed.flatten()
    starts, ends = (pc.cast(bound, pa.int64()).to_numpy() for bound in bounds)
    if len(backwards := np.flatnonzero(ends < starts)):
        raise fields.error(rows[backwards[0]], "the region ends before it starts")
    return Regions(
        fields.name, "rvtests ranges", fields.column(0).dictionary_encode().take(rows), chroms, starts, ends
    )


def is_gene_model(lines: Lines) -> bool:
    rows = [line.split("\t") for line in lines[:1000].without("#").text[:5].to_pylist()]
    return bool(rows) and all(len(row) >= 9 and row[3].isdecimal() and row[6] in "+-.?" for row in rows)


def _extracted(lines: Lines, pattern: str) -> pa.Array:
    return pc.extract_regex(lines.text, pattern).flatten()[0]


def _gene_records(lines: Lines) -> Lines:
    """Keep the genes' own records, and the features of any GTF gene that has none."""
    has_parent = lines.matches(r"[\t;]Parent=")
    is_gene = lines.matches(GENE_RECORD)
    is_gene &= ~has_parent | lines.matches(r"^[^\t]*\t[^\t]*\tgene\t")
    if not is_gene.any():
        return lines.where(~has_parent) if has_parent.any() and not has_parent.all() else lines
    gene_ids = _extracted(lines, r'[\t ;]gene_id "(?P<id>[^"]+)')
    is_orphan = pc.and_(gene_ids.is_valid(), pc.invert(pc.is_in(gene_ids, gene_ids.filter(is_gene))))
    others = lines.where(~is_gene & ~has_parent)
    if has_parent.any() and len(others):
        parents = _extracted(lines.where(has_parent), r"[\t;]Parent=(?P<id>[^;,]+)")
        has_children = np.asarray(pc.is_in(_extracted(others, r"[\t;]ID=(?P<id>[^;]+)"), parents), bool)
        if len(passed := others.where(has_children)):
            kinds = some(pc.unique(_extracted(passed, r"^[^\t]*\t[^\t]*\t(?P<id>[^\t]*)")).to_pylist())
            logger.warning(
                f"{lines.name}: {len(passed):,} records of type {kinds} are in no gene, and are passed over"
            )
    return lines.where(is_gene | np.asarray(is_orphan, bool))


def read_gene_model(lines: Lines) -> Regions:
    """Read each gene's span from GTF or GFF3. Without gene records, it is that of the other features."""
    if (fasta := pc.index(pc.starts_with(lines.text, "##FASTA"), True).as_py()) >= 0:
        lines = lines[:fasta]
    lines = lines.without("#")
    fields = _gene_records(lines).split("\t", quotes=False)
    fields.require(9, "the nine columns of GTF or GFF3")
    spans: dict[tuple[str, str], tuple[str, int, int]] = {}
    rows = zip(fields.column(0).to_pylist(), *_bounds(fields, 3, 4), fields.column(8).to_pylist())
    for row, (chrom, start, end, text) in enumerate(rows):
        attributes = dict(re.findall(r'(\w+)[ =]"?([^";]*)', text))
        identifier = attributes.get("gene_id") or attributes.get("ID", "").removeprefix("gene:")
        name = unquote(next(filter(None, map(attributes.get, ("gene_name", "Name", "gene"))), identifier))
        if not name:
            raise fields.error(row, "the record has no gene_name, gene_id, Name or ID")
        _, low, high = spans.get((identifier or name, chrom), (name, start, end))
        spans[identifier or name, chrom] = name, min(low, start), max(high, end)
    names = distinct_names([(identifier, name, chrom) for (identifier, chrom), (name, _, _) in spans.items()])
    starts, ends = np.array([span[1:] for span in spans.values()]).T
    chroms = pa.array([chrom for _, chrom in spans], TEXT)
    return Regions(lines.name, "GTF/GFF3", pa.array(names, TEXT).dictionary_encode(), chroms, starts, ends)


def sliding_windows(catalog: Catalog, width: int, step: int, inside: Intervals | None) -> Regions:
    """List the windows that hold a variant, or one `inside`.

    Window k covers k * step + 1 to k * step + width.
    """
    found, count = [np.empty(0, np.int64)], 0
    for page in catalog.pages(inside):
        positions = np.maximum(page.position, 1)
        firsts, lasts = np.maximum(-((width - positions) // step), 0), (positions - 1) // step
        covered = firsts <= lasts  # a step may be longer than a window
        runs = Intervals.of(*(keys_of(page.chrom[covered], bound[covered]) for bound in (firsts, lasts)))
        if (count := count + int(np.sum(runs.ends - runs.starts + 1))) > MAX_WINDOWS:
            raise InputError(f"--window {width} with --step {step} makes more than {MAX_WINDOWS:,} windows")
        found.append(expand_ranges(runs.starts, runs.ends - runs.starts + 1))
    codes, numbers = np.divmod(np.unique(np.concatenate(found)), 1 << POSITION_BITS)
    chroms = pa.array(catalog.chroms, TEXT).take(codes)
    return _named_by_place("--window", "sliding windows", chroms, numbers * step + 1, numbers * step + width)


def parse_regions(items: Sequence[str], option: str) -> Regions:
    """Parse an option's regions. Each item is a chromosome, or chrom:start-end."""
    chroms, bounds = [], []
    for item in items:
        match = re.fullmatch(r"([^:/]+)(?::(\d{1,12})-(\d{1,12}))?", item)
        if not match or (not match[2] and item.lower().endswith((".bed", ".gz", ".txt"))):
            raise InputError(f"{option}: {clip(item)} is not a file, a chromosome or chrom:start-end")
        chroms.append(match[1])
        bounds.append((int(match[2] or 0), int(match[3] or 2**40)))
        if bounds[-1][1] < bounds[-1][0]:
            raise InputError(f"{option}: {clip(item)} ends before it starts")
    return _named_by_place(option, "regions", chroms, *np.array(bounds).T)

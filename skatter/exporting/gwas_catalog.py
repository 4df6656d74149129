"""The GWAS Catalog's format for gene-based studies. Its rules are those of the Catalog's validator."""

import re
from collections.abc import Callable
from functools import partial

import pyarrow as pa
import pyarrow.compute as pc

from skatter.errors import InputError
from skatter.exporting.export import Columns, Export, Layout, mapped
from skatter.io.genome import chromosome
from skatter.io.text.lines import clip
from skatter.runs.tiles import read_rows

ENSEMBL, SYMBOL = re.compile(r"ENSG\d{11}(?!\d)"), re.compile(r"[A-Z0-9]+(-[A-Z0-9]+)*")
CHROMOSOMES = {name: number for number, name in enumerate([*map(str, range(1, 23)), "X", "Y", "MT"], 1)}
STANDARD = "p_value beta standard_error chromosome base_pair_start base_pair_end n n_snps"
# The Catalog lets other columns follow. mlog10p is right where p is below the smallest double.
OURS = "set", "mask", "max_maf", "test", "mlog10p"
HOLDS = *OURS, "p", "beta", "se", "chrom", "start", "end", "n", "n_variants"
GeneOf = Callable[[str], str | None]


def _ensembl_id(name: str) -> str | None:
    """The one ID in a set's name, which may be ENSG00000130164.14 or LDLR(ENSG00000130164)."""
    found = set(ENSEMBL.findall(name))
    return found.pop() if len(found) == 1 else None


def _symbol(name: str) -> str | None:
    return name if SYMBOL.fullmatch(name) and not ENSEMBL.search(name) else None


GENE_COLUMNS: dict[str, GeneOf] = {"ensembl_gene_id": _ensembl_id, "hgnc_symbol": _symbol}


def _chromosomes(rows: pa.Table) -> pa.ChunkedArray:
    return mapped(rows["chrom"], lambda label: CHROMOSOMES.get(chromosome(label or "")), pa.int64())


def _sets_where(rows: pa.Table, is_meant: pa.ChunkedArray) -> list[str]:
    return list(rows["set"].filter(is_meant).unique().to_pylist())


def _columns(export: Export, gene_column: str, rows: pa.Table) -> Columns:
    rows = export.tested(rows)
    genes = partial(mapped, function=GENE_COLUMNS[gene_column], kind=pa.string())
    is_named = pc.is_valid(genes(rows["set"]))
    is_placed = pc.and_(pc.is_valid(_chromosomes(rows)), pc.is_valid(rows["start"]))
    for is_held, cause in (
        (is_named, f"whose names the Catalog would refuse as {gene_column}"),
        (is_placed, "that have no place on a human chromosome"),
    ):
        export.remark(f"sets {cause} are left out", _sets_where(rows, pc.invert(is_held)))
    rows = rows.filter(pc.and_(is_named, is_placed))
    export.remark(
        "sets at one position end a base later, since the Catalog's end must exceed its start",
        _sets_where(rows, pc.equal(rows["start"], rows["end"])),
    )
    has_effect = pc.and_(pc.is_finite(rows["beta"]), pc.is_finite(rows["se"]))  # it takes both or neither
    return {
        **{name: rows[name] for name in ("trait", "n", *OURS)},
        gene_column: genes(rows["set"]),
        "p_value": rows["p"],
        "beta": pc.if_else(has_effect, rows["beta"], None),
        "standard_error": pc.if_else(has_effect, rows["se"], None),
        "chromosome": _chromosomes(rows),
        "base_pair_start": rows["start"],
        "base_pair_end": pc.max_element_wise(rows["end"], pc.add(rows["start"], 1)),
        "n_snps": rows["n_variants"],
    }


def _gene_column(export: Export) -> str:
    """A file has one kind of name, so choose that which more sets have."""
    sets = read_rows(export.run, traits=[export.manifest.tallied_trait], columns=["set", "chrom"])
    if not (names := _sets_where(sets, pc.is_valid(_chromosomes(sets)))):
        raise InputError(
            f"{export.run} has no set with a place on a human chromosome, which the Catalog needs"
        )
    counts = {column: sum(bool(gene_of(name)) for name in names) for column, gene_of in GENE_COLUMNS.items()}
    if not any(counts.values()):
        raise InputError(
            f"the sets of {export.run} have names such as {clip(names[0])}, but the Catalog needs Ensembl "
            "gene IDs or HGNC symbols"
        )
    return max(counts, key=counts.__getitem__)


def write(export: Export) -> None:
    gene_column = _gene_column(export)
    header = [gene_column, *STANDARD.split(), *OURS]
    layout = Layout("{}.tsv", partial(_columns, export, gene_column), lambda _: header, HOLDS, missing="")
    export.write_by_trait(layout, export.results)
    if export.has_single_variants:
        export.remark("the Catalog's gene-based format has no place for single variants")

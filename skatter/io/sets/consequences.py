"""Genes and consequences as VEP and SnpEff report them, for each transcript."""

import re
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from skatter.arrays import Array, expand_ranges, offsets_of
from skatter.io.catalog.named_rows import LINE, NAME, ROW
from skatter.io.genome import chromosome
from skatter.io.samples import join_text
from skatter.io.sets.fields import FIELD, LABEL, RECORD_LINES, FieldNames
from skatter.io.sets.genes import NO_GENE, gene_keys
from skatter.io.sets.listing import SET, Entries, are_nameless
from skatter.io.sorted_rows import column_of, numbers_of, with_columns
from skatter.io.text.lines import TEXT

# Sequence Ontology terms, most severe first: VEP's order, with SnpEff's further terms put among them.
TERMS = """
    chromosome_number_variation transcript_ablation feature_ablation exon_loss_variant gene_fusion
    bidirectional_gene_fusion splice_acceptor_variant splice_donor_variant stop_gained frameshift_variant
    stop_lost start_lost rare_amino_acid_variant transcript_amplification feature_elongation
    feature_truncation inframe_insertion disruptive_inframe_insertion conservative_inframe_insertion
    inframe_deletion disruptive_inframe_deletion conservative_inframe_deletion missense_variant
    protein_altering_variant 5_prime_UTR_truncation 3_prime_UTR_truncation duplication inversion
    rearranged_at_DNA_level initiator_codon_variant splice_donor_5th_base_variant splice_region_variant
    splice_branch_variant splice_donor_region_variant splice_polypyrimidine_tract_variant
    incomplete_terminal_codon_variant start_retained_variant stop_retained_variant synonymous_variant
    coding_sequence_variant protein_protein_contact structural_interaction_variant mature_miRNA_variant
    5_prime_UTR_premature_start_codon_gain_variant 5_prime_UTR_variant 3_prime_UTR_variant
    non_coding_transcript_exon_variant exon_variant conserved_intron_variant intron_variant
    NMD_transcript_variant non_coding_transcript_variant coding_transcript_variant intragenic_variant
    sequence_feature transcript_variant gene_variant
"""
SEVERITY = {term: float(rank) for rank, term in enumerate(TERMS.split())}
# Any other term ranks last among those of its entry's IMPACT.
SEVERITY_OF_IMPACT = {
    "HIGH": SEVERITY["feature_truncation"] + 0.5,
    "MODERATE": SEVERITY["protein_altering_variant"] + 0.5,
    "LOW": SEVERITY["synonymous_variant"] + 0.5,
}
OUTSIDE_GENES = frozenset(
    [
        *("upstream_gene_variant", "downstream_gene_variant"),
        *("intergenic_variant", "intergenic_region", "conserved_intergenic_variant"),
    ]
)

# The columns of a transcript's row, beside those of a listing.
GENE, SYMBOL, CHROM, RANK = "gene", "symbol", "chrom", "rank"
Columns = dict[str, "pa.Array | Array"]


@lru_cache(maxsize=10_000)
def most_severe(terms: str, impact: str) -> tuple[float, str] | None:
    """The rank and name of the worst of some terms, joined by & or commas. None if all are outside genes."""
    other = SEVERITY_OF_IMPACT.get(impact, len(SEVERITY))
    inside = set(re.split("[,&]", terms)) - OUTSIDE_GENES - {""}
    return min(((SEVERITY.get(term, other), term) for term in inside), default=None)


class Effect(NamedTuple):
    """What a variant does to one transcript."""

    gene: str
    symbol: str
    severity: tuple[float, str]
    cells: tuple[str, ...]  # of the wanted fields

    @classmethod
    def of(cls, gene: str, symbol: str, terms: str, impact: str, cells: tuple[str, ...]) -> "Effect | None":
        """Make an effect, or None for one outside any gene."""
        gene, symbol = "" if gene in NO_GENE else gene, "" if symbol in NO_GENE else symbol
        severity = most_severe(terms, impact)
        return cls(gene, symbol, severity, cells) if severity and (gene or symbol) else None


def effect_columns(genes: pa.Array, symbols: pa.Array, terms: pa.Array, impacts: pa.Array) -> Columns:
    """Do as `Effect.of` does, for many transcripts. One that is outside any gene has a RANK of NaN."""
    nothing = pa.scalar("", TEXT)
    genes, symbols = (pc.if_else(are_nameless(names), nothing, names) for names in (genes, symbols))
    pairs = join_text(terms, impacts, "\n").dictionary_encode()
    worst = [most_severe(*pair.split("\n")) or (np.nan, "") for pair in pairs.dictionary.to_pylist()]
    ranks = np.array([rank for rank, _ in worst], float)[pairs.indices.to_numpy()]
    ranks[np.asarray(pc.and_(pc.equal(genes, nothing), pc.equal(symbols, nothing)), bool)] = np.nan
    labels = pa.array([term for _, term in worst], TEXT).take(pairs.indices)
    return {GENE: genes, SYMBOL: symbols, RANK: ranks, LABEL: labels}


def transcript_entries(kind: str, rows: pa.Table, fields: FieldNames) -> Entries:
    """Make entries of rows that have CHROM and the `effect_columns`. One outside any gene has no set."""
    chroms = column_of(rows, CHROM).dictionary_encode()
    spelled = pa.array(map(chromosome, chroms.dictionary.to_pylist()), TEXT).take(chroms.indices)
    keys = gene_keys(column_of(rows, GENE), column_of(rows, SYMBOL), spelled)
    sets = pc.if_else(np.isnan(numbers_of(rows, RANK)), None, keys).dictionary_encode()
    return Entries(kind, sets, rows.drop_columns([GENE, SYMBOL, CHROM]), fields, sets_are_genes=True)


def worst_in_each_gene(rows: pa.Table) -> pa.Table:
    """Give each variant one row for each gene, with its most severe consequence over the transcripts.

    Each field becomes a list, of the transcripts' cells.
    """
    names, labels = (column_of(rows, name).dictionary_encode() for name in (NAME, LABEL))
    members = names.indices.to_numpy().astype(np.int64) << 32 | numbers_of(rows, SET)
    alphabetical = pc.rank(labels.dictionary).to_numpy()[labels.indices.to_numpy()]
    in_file = np.lexsort([numbers_of(rows, ROW), members])
    by_severity = in_file[
        np.lexsort([key[in_file] for key in (alphabetical, numbers_of(rows, RANK), members)])
    ]
    starts = np.flatnonzero(np.diff(members[in_file], prepend=-1))
    counts, first_rows = np.diff(starts, append=len(rows)), numbers_of(rows, ROW)[in_file[starts]]
    order = np.lexsort([in_file[starts], first_rows])
    columns = {ROW: first_rows[order]}
    if fields := [name for name in rows.column_names if name.startswith(FIELD)]:
        records, offsets = in_file[expand_ranges(starts[order], counts[order])], offsets_of(counts[order])
        for name, source in [(RECORD_LINES, LINE), *zip(fields, fields)]:
            columns[name] = pa.LargeListArray.from_arrays(offsets, column_of(rows, source).take(records))
    return with_columns(rows.drop_columns([RANK, *fields]).take(by_severity[starts[order]]), **columns)

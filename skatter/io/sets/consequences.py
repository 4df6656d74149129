"""Genes and consequences as VEP and SnpEff report them, for each transcript."""

import re
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from skatter.errors import InputError
from skatter.io.genome import chromosome
from skatter.io.sets.fields import Field, FieldTable
from skatter.io.sets.genes import NO_GENE, distinct_names
from skatter.io.sets.listing import Listing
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


# A gene's ID, symbol and chromosome; and a variant.
Member = tuple[tuple[str, str, str], str]


class Consequences:
    """A variant's label for a gene is its most severe consequence over that gene's transcripts."""

    def __init__(self, names: Sequence[str], spellings: Mapping[str, str]) -> None:
        """`names` are all the file's fields, and `spellings` its name for each wanted one, in order."""
        self._names, self._spellings = list(names), spellings
        self._transcripts: list[tuple[Member, int, tuple[str, ...]]] = []
        self._worst: dict[Member, tuple[tuple[float, str], int]] = {}

    def add(self, effect: Effect, chrom: str, variant: str, place: int) -> None:
        member = (effect.gene, effect.symbol, chromosome(chrom)), variant
        if member not in self._worst or effect.severity < self._worst[member][0]:
            self._worst[member] = effect.severity, place
        if effect.cells:
            self._transcripts.append((member, place, effect.cells))

    def _fields(self, source: str, unit: str) -> FieldTable:
        row_of = {member: row for row, member in enumerate(self._worst)}
        rows = np.array([row_of[member] for member, _, _ in self._transcripts], int)
        places = np.array([place for _, place, _ in self._transcripts], int)

        def error(record: int, cause: str) -> InputError:
            return InputError(f"{source}, {unit} {places[record]}: {cause}")

        fields = {
            name: Field(spelling, pa.array([cells[k] for _, _, cells in self._transcripts], TEXT), error)
            for k, (name, spelling) in enumerate(self._spellings.items())
        }
        return FieldTable(self._names, fields, rows)

    def listing(self, source: str, kind: str, unit: str) -> Listing:
        genes = list(dict.fromkeys(gene for gene, _ in self._worst))
        names = dict(zip(genes, distinct_names(genes)))
        return Listing(
            source,
            kind,
            pa.array([names[gene] for gene, _ in self._worst], TEXT).dictionary_encode(),
            pa.array([variant for _, variant in self._worst], TEXT),
            np.array([place for _, place in self._worst.values()], int),
            pa.array([term for (_, term), _ in self._worst.values()], TEXT),
            unit=unit,
            fields=self._fields(source, unit),
        )

"""Genes and consequences from the VEP (CSQ) or SnpEff (ANN) field of a VCF."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from skatter.errors import InputError
from skatter.io.folder import Location
from skatter.io.readers.vcf import checked_records, open_vcf
from skatter.io.sets.listing import Listing
from skatter.io.text.lines import TEXT, decompressed

# Sequence Ontology terms, most severe first. Any other term ranks after these.
SEVERITY = {
    term: rank
    for rank, term in enumerate(
        [
            "transcript_ablation",
            "exon_loss_variant",
            "splice_acceptor_variant",
            "splice_donor_variant",
            "stop_gained",
            "frameshift_variant",
            "stop_lost",
            "start_lost",
            "transcript_amplification",
            "feature_elongation",
            "feature_truncation",
            "inframe_insertion",
            "disruptive_inframe_insertion",
            "conservative_inframe_insertion",
            "inframe_deletion",
            "disruptive_inframe_deletion",
            "conservative_inframe_deletion",
            "missense_variant",
            "protein_altering_variant",
            "splice_donor_5th_base_variant",
            "splice_region_variant",
            "splice_donor_region_variant",
            "splice_polypyrimidine_tract_variant",
            "incomplete_terminal_codon_variant",
            "start_retained_variant",
            "stop_retained_variant",
            "synonymous_variant",
            "coding_sequence_variant",
            "mature_miRNA_variant",
            "5_prime_UTR_variant",
            "3_prime_UTR_variant",
            "non_coding_transcript_exon_variant",
            "intron_variant",
        ]
    )
}
OUTSIDE_GENES = frozenset(
    ["upstream_gene_variant", "downstream_gene_variant", "intergenic_variant", "intergenic_region"]
)
SNPEFF_COLUMNS = ["allele", "consequence", "impact", "symbol", "gene"]


def is_vcf(location: Location) -> bool:
    with decompressed(location) as (content, _):
        return content.read(16).startswith((b"##fileformat=VCF", b"BCF\2"))


def consequence_field(vcf: Any) -> tuple[str, list[str]] | None:
    """The INFO key, and its columns in lower case."""
    for key in ("CSQ", "vep", "ANN"):
        if vcf.contains(key):
            listed = re.search(r"Format: *([^\"']+)", vcf.get_header_type(key).get("Description", ""))
            if listed or key == "ANN":
                return key, [
                    name.strip().lower() for name in listed[1].split("|")
                ] if listed else SNPEFF_COLUMNS
    return None


def _vep_spellings(ref: str, alts: list[str]) -> list[str]:
    """VEP drops the first base of an indel record's alleles where they all share it."""
    real = [allele for allele in (ref, *alts) if allele != "*"]
    if len({len(allele) for allele in real}) == 1 or len({allele[0] for allele in real}) > 1:
        return alts
    return [alt if alt == "*" else alt[1:] or "-" for alt in alts]


def read_consequences(paths: Sequence[str]) -> Listing:
    """A variant's label for a gene is its most severe consequence over that gene's transcripts."""
    genes, variants, labels, numbers = [], [], [], []
    for path in paths:
        vcf = open_vcf(path, samples=[])
        key, columns = consequence_field(vcf) or ("", [])
        if not {"allele", "consequence"} <= set(columns) or not {"symbol", "gene"} & set(columns):
            raise InputError(
                f"{path}: the header declares no VEP (CSQ) or SnpEff (ANN) field with genes and consequences"
            )
        for number, record in enumerate(checked_records(path, iter(vcf)), 1):
            alts = record.ALT
            worst: dict[tuple[str, int], set[str]] = {}
            spellings = {alt: k for k, alt in enumerate(alts)}
            if columns is not SNPEFF_COLUMNS:
                spellings |= {alt: k for k, alt in enumerate(_vep_spellings(record.REF, alts))}
            for effect in str(record.INFO.get(key, "")).split(",") if alts else ():
                values = dict(zip(columns, effect.split("|")))
                gene = values.get("symbol") or values.get("gene")
                terms = set(values.get("consequence", "").split("&")) - OUTSIDE_GENES
                allele = 0 if len(alts) == 1 else spellings.get(values["allele"])
                if values.get("allele_num", "").isdecimal():
                    allele = int(values["allele_num"]) - 1
                if gene and terms:
                    if allele is None or not 0 <= allele < len(alts):
                        raise InputError(
                            f"{path}, {record.CHROM}:{record.POS}: {key} names allele {values['allele']}, "
                            "which is not an ALT"
                        )
                    worst.setdefault((gene, allele), set()).update(terms)
            for (gene, allele), terms in worst.items():
                genes.append(gene)
                variants.append(f"{record.CHROM}:{record.POS}:{record.REF}:{alts[allele]}")
                labels.append(min(terms, key=lambda term: (SEVERITY.get(term, len(SEVERITY)), term)))
                numbers.append(number)
    sets = pa.array(genes, TEXT).dictionary_encode()
    return Listing(
        ", ".join(paths),
        "VCF consequences",
        sets,
        pa.array(variants, TEXT),
        np.array(numbers),
        pa.array(labels, TEXT),
        unit="record",
    )

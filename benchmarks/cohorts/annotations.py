"""A store of a whole genome, with an annotation and two scores for every variant, in each usual format."""

import subprocess
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from benchmarks.cohorts.files import run_as_command, write_lines
from benchmarks.cohorts.genome import SPACING, write_genome
from benchmarks.timing import store_of

GENE_VARIANTS, BATCH = 1000, 250_000
TERMS = pa.array(["stop_gained", "missense_variant", "synonymous_variant", "intron_variant"])
SHARES = [0.02, 0.18, 0.1, 0.7]
VCF_HEADER = """##fileformat=VCFv4.2
##INFO=<ID=REVEL,Number=A,Type=Float,Description="A score">
##INFO=<ID=CSQ,Number=.,Type=String,Description="Format: Allele|Consequence|IMPACT|SYMBOL|Gene|Feature|CADD">
#CHROM POS ID REF ALT QUAL FILTER INFO
"""
VEP_HEADER = "#Uploaded_variation Location Allele Gene Feature Consequence Extra\n"
# Each file's header, and the template of a variant's lines. Spaces below any ## lines become tabs.
FILES = {
    "anno.txt": ("", "{id} {gene} {term}\n"),
    "scores.tsv": ("variant CADD REVEL\n", "{id} {cadd} {revel}\n"),
    "shuffled-anno.txt.gz": ("", "{id} {gene} {term}\n"),
    "shuffled-scores.tsv.gz": (
        "chrom pos ref alt CADD REVEL\n",
        "chr{chrom} {position} A G {cadd} {revel}\n",
    ),
    "vep.tsv.gz": (
        VEP_HEADER,
        "{id} {chrom}:{position} G ENS{gene} T1 {term} SYMBOL={gene};CADD={cadd}\n"
        "{id} {chrom}:{position} G ENS{gene} T2 intron_variant SYMBOL={gene};CADD={cadd}\n",
    ),
    "vep.vcf.gz": (
        VCF_HEADER,
        "chr{chrom} {position} . A G . . REVEL={revel};CSQ=G|{term}||{gene}|ENS{gene}|T1|{cadd},"
        "G|intron_variant||{gene}|ENS{gene}|T2|{cadd}\n",
    ),
}


def _columns(numbers, n_variants, drawn):
    chroms, places = np.divmod(numbers, -(-n_variants // 22))
    columns = {
        "chrom": chroms + 1,
        "position": SPACING * places + 1,
        "number": places // GENE_VARIANTS,
        "term": TERMS.take(drawn["term"][numbers]),
        "cadd": drawn["cadd"][numbers] / 1000,
        "revel": drawn["revel"][numbers] / 1000,
    }
    columns = {name: pa.array(values).cast("string") for name, values in columns.items()}
    return columns | {
        "id": _filled("{chrom}:{position}:A:G", columns),
        "gene": _filled("G{chrom}_{number}", columns),
    }


def _filled(template, columns):
    parts = template.replace("}", "{").split("{")
    return pc.binary_join_element_wise(
        *(columns[part] if k % 2 else part for k, part in enumerate(parts)), ""
    )


def _opened(path):
    if path.suffix != ".gz":
        return open(path, "wb")
    with open(path, "wb") as file:
        return subprocess.Popen(["gzip", "-1"], stdin=subprocess.PIPE, stdout=file)


def _write_rows(path, order, drawn):
    header, template = FILES[path.name]
    above, mark, headings = header.rpartition("#")
    with _opened(path) as opened:
        file = getattr(opened, "stdin", opened)
        file.write((above + mark + headings.replace(" ", "\t")).encode())
        for start in range(0, len(order), BATCH):
            columns = _columns(order[start : start + BATCH], len(order), drawn)
            file.write("".join(_filled(template.replace(" ", "\t"), columns).to_pylist()).encode())


def _write_sets(folder, n_variants, drawn):
    per_chromosome = -(-n_variants // 22)
    with open(folder / "setlist.txt", "w") as regenie, open(folder / "groups.txt", "w") as saige:
        for first in range(0, n_variants, per_chromosome):
            columns = _columns(np.arange(first, min(first + per_chromosome, n_variants)), n_variants, drawn)
            for start in range(0, len(columns["id"]), GENE_VARIANTS):
                gene, chrom, position = (columns[name][start] for name in ("gene", "chrom", "position"))
                ids, terms = (
                    columns[name][start : start + GENE_VARIANTS].to_pylist() for name in ("id", "term")
                )
                print(gene, chrom, position, ",".join(ids), file=regenie)
                print(gene, "var", " ".join(ids), file=saige)
                print(gene, "anno", " ".join(terms), file=saige)


def write_annotations(folder, variants=1_000_000, samples=300, seed=1):
    """Write cohort.zarr, pheno.tsv, masks.txt, setlist.txt, SAIGE's groups.txt, and each of FILES."""
    folder, rng = Path(folder), np.random.default_rng(seed)
    write_genome(folder, samples, variants, seed)
    store_of(folder)
    for suffix in ("pgen", "pvar", "psam"):
        (folder / f"cohort.{suffix}").unlink()
    drawn = {
        "term": rng.choice(len(TERMS), variants, p=SHARES).astype(np.int8),
        "cadd": rng.integers(50_000, size=variants, dtype=np.int32),
        "revel": rng.integers(1000, size=variants, dtype=np.int16),
    }
    for name in FILES:
        _write_rows(
            folder / name, rng.permutation(variants) if "shuffled" in name else np.arange(variants), drawn
        )
    _write_sets(folder, variants, drawn)
    write_lines(folder / "masks.txt", ["lof stop_gained", "coding stop_gained,missense_variant"])


if __name__ == "__main__":
    run_as_command(write_annotations, __doc__)

"""A simulated cohort, written as the files that a scan reads."""

import logging
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from skatter.arrays import Array
from skatter.errors import InputError
from skatter.io.folder import Folder, Location
from skatter.simulate import reads
from skatter.simulate.families import Families
from skatter.simulate.panel import Panel
from skatter.simulate.traits import Architecture, Participants, Sampling, draw_study

logger = logging.getLogger(__name__)

LABELS = ("pLoF", "missense", "synonymous")
SHARES_IF_NEUTRAL, SHARES_IF_CAUSAL = (0.05, 0.6, 0.35), (0.3, 0.7, 0.0)
LONGEST_PANEL, GENE_SPACING, CHROMOSOMES = 1_000_000, 1_000_000, 22
FORMATS = ("bed", "vcf", "raw-vcf")
KINSHIP = "kinship.kin0"

FamRow = tuple[str, str, str, str]  # FID, IID, father and mother


@dataclass(frozen=True)
class SimulatedGene:
    name: str
    chrom: int
    start: int
    region: Panel
    betas: Array
    labels: Array

    @property
    def positions(self) -> Array:
        """Two variants of a panel may share a position; here they never do."""
        steps = np.arange(len(self.betas))
        positions: Array = self.start + np.maximum.accumulate(self.region.position - steps) + steps
        return positions

    @property
    def ids(self) -> list[str]:
        return [f"{self.chrom}:{position}:A:G" for position in self.positions]


def _lay_out(
    panel: Panel,
    n_genes: int,
    n_planted: int,
    length: int,
    architecture: Architecture,
    rng: np.random.Generator,
) -> list[SimulatedGene]:
    planted = set(rng.choice(n_genes, n_planted, replace=False).tolist())
    genes: list[SimulatedGene] = []
    for k in range(n_genes):
        region = panel.random_region(length, rng)
        chrom = 1 + k * min(CHROMOSOMES, n_genes) // n_genes
        betas = architecture.effects(region.maf, rng) if k in planted else np.zeros(len(region.maf))
        neutral, causal = (
            rng.choice(LABELS, len(betas), p=shares) for shares in (SHARES_IF_NEUTRAL, SHARES_IF_CAUSAL)
        )
        start = (genes[-1].start + length if genes and genes[-1].chrom == chrom else 0) + GENE_SPACING
        name, labels = f"GENE{k + 1:0{len(str(n_genes))}}", np.where(betas == 0, neutral, causal)
        genes.append(SimulatedGene(name, chrom, start, region, betas, labels))
    return genes


def _variants(
    genes: list[SimulatedGene], people: Participants, families: Families, rng: np.random.Generator
) -> Iterator[tuple[int, int, str, Array]]:
    causal = iter(people.pairs)
    for gene in genes:
        matrix = gene.region.genotypes(
            next(causal) if gene.betas.any() else families.haplotype_pairs(gene.region, rng)
        ).tocsc()
        for column, (position, name) in enumerate(zip(gene.positions, gene.ids)):
            span = slice(*matrix.indptr[column : column + 2])
            calls = np.zeros(families.n, np.uint8)
            calls[matrix.indices[span]] = matrix.data[span]
            yield gene.chrom, position, name, calls


def _write_lines(folder: Folder, name: str, rows: Iterable[Iterable[object]]) -> None:
    folder.write(name, "".join("\t".join(map(str, row)) + "\n" for row in rows).encode())


def _write_bed(
    folder: Folder, stem: str, samples: list[FamRow], variants: Iterator[tuple[int, int, str, Array]]
) -> None:
    sites, codes = [], np.array([3, 2, 0], np.uint8)
    with folder.writing(f"{stem}.bed") as file:
        file.write(b"\x6c\x1b\x01")
        for chrom, position, name, calls in variants:
            a, b, c, d = np.append(codes[calls], np.zeros(-len(calls) % 4, np.uint8)).reshape(-1, 4).T
            file.write((a | b << 2 | c << 4 | d << 6).tobytes())
            sites.append((chrom, name, 0, position, "G", "A"))
    _write_lines(folder, f"{stem}.bim", sites)
    _write_lines(folder, f"{stem}.fam", ((*row, 0, -9) for row in samples))


def _write_vcf(
    folder: Folder,
    stem: str,
    samples: list[FamRow],
    variants: Iterator[tuple[int, int, str, Array]],
    sequencer: np.random.Generator | None,
) -> None:
    """Write the cohort as a VCF. With a `sequencer`, each call has reads."""
    header = [
        "##fileformat=VCFv4.2",
        *(f"##contig=<ID={chrom + 1}>" for chrom in range(CHROMOSOMES)),
        '##FORMAT=<ID=GT,Number=1,Type=String,Description="Genotype">',
        *(reads.HEADER if sequencer else ()),
        "\t".join(["#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT", *(row[1] for row in samples)]),
    ]
    codes = np.array([b"\t0/0", b"\t0/1", b"\t1/1"])
    with folder.writing(f"{stem}.vcf") as file:
        file.write("\n".join([*header, ""]).encode())
        for chrom, position, name, calls in variants:
            site = f"{chrom}\t{position}\t{name}\tA\tG\t.\tPASS\t.\t{reads.FORMAT if sequencer else 'GT'}"
            fields = reads.raw_calls(calls, sequencer) if sequencer else codes[calls].tobytes()
            file.write(site.encode() + fields + b"\n")


def simulate_cohort(
    out: Location,
    studies: list[Sampling],
    architecture: Architecture,
    *,
    genes: int,
    planted: int,
    related: float = 0,
    region_length: int = 3000,
    panel: Location | None = None,
    kind: str = "bed",
    seed: int = 1,
    overwrite: bool = False,
) -> list[str]:
    """Returns the planted genes. The studies share their variants and effects, and one trait table.

    `related` is the share of each study's people who are in families.
    """
    folder = Folder(out)
    rng = np.random.default_rng(seed)
    if not 0 <= planted <= genes:
        raise InputError(f"--planted must be from 0 to the {genes:,} genes, not {planted}")
    if not 0 <= related <= 1:
        raise InputError(f"--related must be from 0 to 1, not {related:g}")
    if kind not in FORMATS:
        raise InputError(f"--format must be {' or '.join(FORMATS)}, not '{kind}'")
    stems = ["cohort"] if len(studies) == 1 else [f"study{k + 1}" for k in range(len(studies))]
    names = ["pheno.tsv", "covar.tsv", "anno.txt", "masks.txt", "truth.tsv", *([KINSHIP] if related else [])]
    names += [f"{stem}.{end}" for stem in stems for end in ("bed", "bim", "fam", "vcf")]
    if not overwrite and (present := [name for name in names if folder.exists(name)]):
        raise InputError(f"{folder} already holds {present[0]}; choose another folder, or pass --overwrite")
    size = max(10_000, *(study.n for study in studies))
    length = max(min(genes * region_length, LONGEST_PANEL), 2 * region_length, 10_000)
    haplotypes = Panel.read(panel) if panel else Panel.coalescent(size, length, seed)
    laid_out = _lay_out(haplotypes, genes, planted, region_length, architecture, rng)
    causal = [gene for gene in laid_out if gene.betas.any()]
    traits: list[tuple[object, ...]] = [("FID", "IID", "qt", "bt")]
    covariates: list[tuple[object, ...]] = [("FID", "IID", "sex", "age")]
    kinships: list[tuple[object, ...]] = [("#FID1", "IID1", "FID2", "IID2", "KINSHIP")]
    for stem, study in zip(stems, studies):
        families = Families.draw(study.n, related, rng)
        people = draw_study([(gene.region, gene.betas) for gene in causal], study, families, rng)
        samples = families.fam_rows([f"P{len(traits) + k:06}" for k in range(study.n)])
        kinships += [(*samples[i][:2], *samples[j][:2], f"{value:g}") for i, j, value in families.kinships()]
        variants = _variants(laid_out, people, families, rng)
        if kind == "bed":
            _write_bed(folder, stem, samples, variants)
        else:
            sequencer = np.random.default_rng([seed, len(traits)]) if kind == "raw-vcf" else None
            _write_vcf(folder, stem, samples, variants, sequencer)
        traits += [
            (*row[:2], f"{value:.5g}", int(case))
            for row, value, case in zip(samples, people.quantitative, people.binary)
        ]
        covariates += [
            (*row[:2], 1 + int(sex), f"{55 + 8 * age:.2f}")
            for row, (sex, age) in zip(samples, people.covariates)
        ]
    if related:
        _write_lines(folder, KINSHIP, kinships)
    elif folder.exists(KINSHIP):
        logger.warning(f"{folder}/{KINSHIP} is left from earlier, and does not describe these samples")
    _write_lines(folder, "pheno.tsv", traits)
    _write_lines(folder, "covar.tsv", covariates)
    annotations = (
        (name, gene.name, label) for gene in laid_out for name, label in zip(gene.ids, gene.labels)
    )
    _write_lines(folder, "anno.txt", annotations)
    _write_lines(folder, "masks.txt", [("pLoF", "pLoF"), ("coding", "pLoF,missense")])
    truth = (
        (gene.name, name, f"{maf:.6g}", f"{beta:.6g}")
        for gene in causal
        for name, maf, beta in zip(gene.ids, gene.region.maf, gene.betas)
        if beta
    )
    _write_lines(folder, "truth.tsv", [("set", "variant", "maf", "beta"), *truth])
    logger.info(
        f"Simulated {len(traits) - 1:,} samples and {genes:,} genes in {folder}. Planted: "
        f"{', '.join(gene.name for gene in causal) or 'none'}"
    )
    return [gene.name for gene in causal]

"""A scan's summaries as REMETA takes them: for each trait, an HTP file and each chromosome's LD files."""

import itertools
import math
import struct
import zlib
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import IO

import numpy as np
from scipy import sparse

from skatter.arrays import Array
from skatter.errors import InputError
from skatter.exporting.export import Export
from skatter.io.folder import Folder
from skatter.io.genome import genome_rank
from skatter.io.readers import bgzf
from skatter.io.remeta_layout import BLOCK_END, BLOCK_START, MAGIC, REMETA_SUFFIXES, entry_type
from skatter.runs.summaries import INDEX, SetSummary, StudyTrait, SummaryIndex, SummaryPart, read_index
from skatter.stats.distributions.bernoulli import two_sided_log_p
from skatter.stats.distributions.tails import log_two_sided, two_sided_z
from skatter.stats.effects.per_carrier import LARGEST_LOG
from skatter.stats.models.model import EXPLAINED
from skatter.stats.tails.choose import ASYMPTOTIC, NORMAL_WITHIN

HTP_COLUMNS = (
    "Name Chr Pos Ref Alt Trait Cohort Model Effect LCI_Effect UCI_Effect Pval AAF Num_Cases Cases_Ref "
    "Cases_Het Cases_Alt Num_Controls Controls_Ref Controls_Het Controls_Alt Info"
)
CHROMOSOMES = (*map(str, range(1, 23)), "X")  # REMETA knows no others
# REMETA's own limit is 0.01, which drops the many small negative ones that a burden's variance adds up.
LEAST_CORRELATION = 1e-4
ROWS_AT_ONCE, BLOCK_BYTES, Z_95 = 512, 0xFF00, 1.959964


class _Bgzip:
    """Writes bgzip's blocks, and tells its virtual offset."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file, self._held = file, bytearray()

    def tell(self) -> int:
        return self._file.tell() << 16 | len(self._held)

    def write(self, *pieces: bytes) -> None:
        self._held += b"".join(pieces)
        while len(self._held) >= BLOCK_BYTES:
            self.flush()

    def flush(self) -> None:
        if data := self._held[:BLOCK_BYTES]:
            packed = zlib.compress(data, wbits=-15)
            size, trailer = (
                struct.pack("<H", len(packed) + 25),
                struct.pack("<2I", zlib.crc32(data), len(data)),
            )
            self._file.write(bgzf.END[:16] + size + packed + trailer)
            del self._held[:BLOCK_BYTES]


@contextmanager
def _writing(export: Export, name: str, trait: str) -> Iterator[_Bgzip]:
    with export.out.writing(name) as file:
        yield (blocks := _Bgzip(file))
        blocks.flush()
        file.write(bgzf.END)
    export.wrote(name, trait)


def _integers(*values: int) -> bytes:
    return np.array(values, "<i4").tobytes()


@dataclass(frozen=True)
class _TraitSummary:
    """One trait's part of a set's summary. Scores and covariances are for residuals of variance 1."""

    summary: SetSummary
    column: int
    chrom: str

    @cached_property
    def _parts(self) -> tuple[sparse.csr_array, Array]:
        summary, size = self.summary, len(self.summary.id)
        lower = sparse.csr_array(
            (summary.pair_values, summary.pair_columns, summary.pair_offsets), (size, size)
        )
        return lower, summary.low_rank.reshape(size, -1)

    @cached_property
    def variances(self) -> Array:
        return np.asarray(self._parts[0].diagonal() - np.sum(self._parts[1] ** 2, axis=1))

    @cached_property
    def kept(self) -> Array:
        """The variants that vary, on the set's chromosome."""
        varies = (self.variances > EXPLAINED * self._parts[0].diagonal()) & (self.summary.copies > 0)
        return np.flatnonzero(varies & (self.summary.chrom == self.chrom))

    @cached_property
    def sites(self) -> list[tuple[int, str, str]]:
        """Each kept variant's position, REF and ALT."""
        summary = self.summary
        ref = np.where(summary.is_alt, summary.other_allele, summary.allele)
        alt = np.where(summary.is_alt, summary.allele, summary.other_allele)
        return list(zip(*(column[self.kept].tolist() for column in (summary.position, ref, alt))))

    @property
    def names(self) -> list[str]:
        return [f"{self.chrom}:{position}:{ref}:{alt}" for position, ref, alt in self.sites]

    def _correlations(self) -> Iterator[Array]:
        """Yield those of the ALT alleles, below the diagonal."""
        lower, low_rank = self._parts[0][self.kept][:, self.kept], self._parts[1][self.kept]
        scales = np.where(self.summary.is_alt[self.kept], 1, -1) / np.sqrt(self.variances[self.kept])
        for start in range(0, len(self.kept), ROWS_AT_ONCE):
            span = slice(start, start + ROWS_AT_ONCE)
            values = (lower[span].toarray() - low_rank[span] @ low_rank.T) * np.outer(scales[span], scales)
            rows, columns = np.nonzero(np.abs(np.tril(values, start - 1)) >= LEAST_CORRELATION)
            yield np.rec.fromarrays([start + rows, columns, values[rows, columns].clip(-1, 1)], entry_type())

    def gene_record(self) -> bytes:
        """It has no buffer: variants to condition on are among the gene's own."""
        entries, size, summary = np.concatenate(list(self._correlations())), len(self.kept), self.summary
        frequency = summary.copies[self.kept] / (2 * summary.n_called[self.kept])
        variances = (2 * frequency * (1 - frequency)).astype("<f4")
        parts = _integers(size, len(entries), 0), variances.tobytes(), entries.tobytes()
        return b"".join([*parts, _integers(size, 0, 0, 0, 0)])

    def htp_fields(self, variant: int, entry: StudyTrait) -> list[object]:
        """Give a variant's columns from Model on."""
        summary, sign = self.summary, 1 if self.summary.is_alt[variant] else -1
        score = summary.scores[variant * len(summary.scales) + self.column]
        n, copies, variance = summary.n_called[variant], summary.copies[variant], self.variances[variant]
        n_homozygous = summary.n_homozygous[variant]
        genotypes = np.array(
            [n - summary.n_carriers[variant], summary.n_carriers[variant] - n_homozygous, n_homozygous]
        )
        log_p, is_corrected = log_two_sided(score / variance**0.5), entry.calibration != ASYMPTOTIC
        if entry.n_cases is None:
            model, counts = "ADD-LR", [n, *genotypes[::sign], *["NA"] * 4]
        else:
            risk = summary.carrier_risk[variant] if len(summary.carrier_risk) else entry.n_cases / entry.n
            cases = _cases(genotypes, round(entry.n_cases * n / entry.n), score + risk * copies)
            model = "ADD-SPA" if is_corrected else "ADD-LOG"
            counts = [
                count for group in (cases, genotypes - cases) for count in (group.sum(), *group[::sign])
            ]
            if is_corrected and score**2 > NORMAL_WITHIN**2 * variance and genotypes[1:].any():
                log_p = min(_saddlepoint(genotypes, risk, score, variance), -1e-3)
                variance = (score / two_sided_z(log_p)) ** 2
        beta, se = summary.scales[self.column] * np.array([sign * score / variance, variance**-0.5])
        effects = beta + se * np.array([0, -Z_95, Z_95])
        effects = effects if entry.n_cases is None else np.exp(effects.clip(-LARGEST_LOG, LARGEST_LOG))
        frequency = copies / (2 * n) if sign > 0 else 1 - copies / (2 * n)
        info = {
            "REGENIE_BETA": beta,
            "REGENIE_SE": se,
            "MAC": copies,
            "SCORE": sign * score,
            "SKATV": variance,
        }
        items = (f"{key}={value:.8g}" for key, value in (info | {"LOG10P": -log_p / math.log(10)}).items())
        numbers = (f"{value:.10g}" for value in (*effects, math.exp(max(log_p, -LARGEST_LOG)), frequency))
        return [model, *numbers, *counts, ";".join(items)]


def _cases(genotypes: Array, n_cases: int, case_copies: float) -> Array:
    """Count the cases with 0, 1 and 2 minor alleles. Summaries tell only their total of copies."""
    _, single, double = genotypes
    two = int(np.clip(round(double * case_copies / max(single + 2 * double, 1)), 0, double))
    one = int(np.clip(round(case_copies) - 2 * two, 0, single))
    return np.array([np.clip(n_cases - one - two, 0, genotypes[0]), one, two])


def _saddlepoint(genotypes: Array, risk: float, score: float, variance: float) -> float:
    """Find a score's log p, with its carriers as binomial and the rest of its variance as normal."""
    values, counts = (
        np.array([1, 2]) - genotypes @ np.arange(3) / genotypes.sum(),
        genotypes[1:].astype(float),
    )
    binomial = values**2 @ counts * risk * (1 - risk)
    values = values * min(variance / binomial, 1) ** 0.5
    return two_sided_log_p(values, np.full(2, risk), counts, max(variance - binomial, 0), score)


def _summaries(
    folder: Folder, index: SummaryIndex, trait: str, chrom: str, sets: Sequence[str]
) -> Iterator[tuple[str, _TraitSummary]]:
    places = ((name, place) for name in sets if (place := index.place_of(trait, name)))
    for number, in_part in itertools.groupby(places, lambda pair: pair[1].part):
        with closing(SummaryPart(folder, number, index.id)) as part:
            for name, place in in_part:
                summary = part.read(name, place.model)
                if (
                    summary
                    and len(summary.id)
                    and len((found := _TraitSummary(summary, place.column, chrom)).kept)
                ):
                    yield name, found


def _write_chromosome(
    export: Export, trait: str, entry: StudyTrait, chrom: str, summaries: Iterator[tuple[str, _TraitSummary]]
) -> Iterator[str]:
    """Write a chromosome's LD files, and then yield its lines of the HTP file."""
    lines: dict[tuple[int, str, str], str] = {}
    stem = export.stems[trait]
    with ExitStack() as stack:
        index, genes, buffer = (
            stack.enter_context(_writing(export, f"{stem}.chr{chrom}{suffix}", trait))
            for suffix in REMETA_SUFFIXES
        )
        genes.write(MAGIC)
        buffer.write(MAGIC, _integers(4, BLOCK_END))
        empty_block = buffer.tell()
        buffer.write(_integers(BLOCK_START))
        for name, found in summaries:
            if len(name.split()) > 1 or len(set(found.sites)) < len(found.sites):
                export.remark("sets with a space in their name, or a variant twice, are left out", [name])
                continue
            if (found.summary.chrom != chrom).any():
                export.remark("some sets have only the variants of their first chromosome", [name])
            index.write(f"{name}\t{genes.tell()}\t{empty_block}\t{','.join(found.names)}\t\n".encode())
            genes.write(found.gene_record())
            for variant, site, shown in zip(found.kept.tolist(), found.sites, found.names):
                if site not in lines:
                    fields = shown, chrom, *site, stem, "skatter", *found.htp_fields(variant, entry)
                    lines[site] = "\t".join(map(str, fields)) + "\n"
    return (lines[site] for site in sorted(lines))


def write(export: Export) -> None:
    if not (folder := export.run.folder / "summaries").exists(INDEX):
        raise InputError(
            f"--format remeta needs the summaries that {export.run} lacks; scan with --save-summaries"
        )
    index, by_chrom = read_index(folder), dict[str, list[str]]()
    for listed in sorted(index.sets, key=lambda listed: (genome_rank(listed.chrom), listed.start or 0)):
        if listed.chrom in CHROMOSOMES:
            by_chrom.setdefault(str(listed.chrom), []).append(listed.name)
        elif listed.n_variants:
            export.remark(
                "REMETA knows only chromosomes 1 to 22 and X, so some sets are left out", [listed.name]
            )
    traits = {name: entry for name, entry in index.traits.items() if entry.kind in ("quantitative", "binary")}
    if not traits:
        raise InputError(f"{export.run} has no quantitative or binary trait, and REMETA takes no other")
    others = (name for name in export.manifest.traits if name not in traits)
    export.remark("some traits were not tested, or are of a type that REMETA lacks, and have no file", others)
    if not index.knows_reference:
        export.remark("the genotypes did not say which allele is REF, so check the variants' names")
    for trait, entry in traits.items():
        with _writing(export, f"{export.stems[trait]}.regenie.gz", trait) as htp:
            htp.write(HTP_COLUMNS.replace(" ", "\t").encode(), b"\n")
            for chrom, sets in by_chrom.items():
                summaries = _summaries(folder, index, trait, chrom, sets)
                htp.write(*map(str.encode, _write_chromosome(export, trait, entry, chrom, summaries)))

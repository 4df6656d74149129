"""Which piece gives each trait's rows for each set. Together they must fill the table, and only once.

A scan of one chromosome's genotypes also lists the other chromosomes' sets, with no variants. Such a set
gives way to the piece that has its variants.
"""

import logging
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from skatter.errors import InputError
from skatter.io.genome import chromosome, genome_rank, is_chromosome
from skatter.io.tables.table import some
from skatter.io.text.lines import clip
from skatter.runs.plan import Span, plan_table
from skatter.scan.merging.pieces import Piece

logger = logging.getLogger(__name__)

AUTOSOMES = [str(number) for number in range(1, 23)]
# How much a piece knows of a set that it lists.
ONLY_ITS_NAME, ITS_CHROMOSOME, ITS_VARIANTS = range(3)


class Claim(NamedTuple):
    """One piece's listing of one set."""

    piece: Piece
    knows: int
    span: Span
    digest: int

    @property
    def chrom(self) -> str | None:
        return self.span[0] and chromosome(self.span[0])


def _claims(piece: Piece) -> dict[str, Claim]:
    columns, claims = ["set", "chrom", "start", "end", "digest", "n_members", "n_too_common"], {}
    for name, chrom, start, end, digest, *sizes in zip(*piece.sets.select(columns).to_pydict().values()):
        is_genotyped = chrom is not None and chromosome(chrom) in piece.manifest.chromosomes
        knows = ITS_VARIANTS if any(sizes) else ITS_CHROMOSOME if is_genotyped else ONLY_ITS_NAME
        claims[name] = Claim(piece, knows, (chrom, start, end), digest)
    return claims


def _best_claims(trait: str, pieces: Sequence[Piece]) -> dict[str, Claim]:
    """Choose the piece that gives each of a trait's sets, from those that hold the trait."""
    best: dict[str, Claim] = {}
    for piece in pieces:
        for name, claim in _claims(piece).items():
            held = best.get(name)
            if held and held.knows == claim.knows == ITS_VARIANTS:
                hint = ". It has variants on both chromosomes, so it needs one scan" * (
                    held.chrom != claim.chrom
                )
                raise InputError(
                    f"{held.piece} and {piece} overlap: both test set {clip(name)} for trait {trait}{hint}"
                )
            if not held or claim.knows > held.knows:
                best[name] = claim
    return best


def _check_same_sets(trait: str, claims: dict[str, Claim], other: str, others: dict[str, Claim]) -> None:
    """Raise InputError if `trait` lacks a set that the `other` trait has, or had other variants in it."""
    lacking = [
        name for name, claim in others.items() if name not in claims or claims[name].knows < claim.knows
    ]
    if lacking:
        chroms = sorted({others[name].chrom for name in lacking}, key=genome_rank)
        where = f" on chromosome {some(listed, 30)}" if (listed := list(filter(None, chroms))) else ""
        raise InputError(
            f"no run tests trait {trait} for {len(lacking):,} sets{where}, such as {clip(lacking[0])}, which "
            f"{others[lacking[0]].piece} tests for {other}. Every trait needs the same sets"
        )
    for name, theirs in others.items():
        if (ours := claims[name]).knows == theirs.knows == ITS_VARIANTS:
            refusal = f"{theirs.piece} and {ours.piece} cannot be merged: set {clip(name)} has"
            if ours.piece.manifest.store_fingerprints != theirs.piece.manifest.store_fingerprints:
                raise InputError(f"{refusal} different genotypes in them")
            if ours.digest != theirs.digest:
                raise InputError(f"{refusal} other variants, labels, weights or scores in them")


@dataclass(frozen=True)
class Grid:
    sets: dict[str, Claim]  # in the order of the results
    kept: dict[Piece, set[str]]  # the sets that each piece gives

    @classmethod
    def of(cls, pieces: Sequence[Piece]) -> "Grid":
        holders = defaultdict(list)
        for piece in pieces:
            for trait in piece.manifest.traits:
                holders[trait].append(piece)
        # One trait stands for all that are in the same pieces.
        standing = {tuple(held): trait for trait, held in reversed(holders.items())}
        by_trait = {trait: _best_claims(trait, held) for held, trait in reversed(standing.items())}
        (first, sets), *rest = by_trait.items()
        for trait, claims in rest:
            _check_same_sets(trait, claims, first, sets)
            _check_same_sets(first, sets, trait, claims)
        kept: dict[Piece, set[str]] = {}
        for trait, claims in by_trait.items():
            for piece in holders[trait]:
                names = {name for name, claim in claims.items() if claim.piece is piece}
                if kept.setdefault(piece, names) != names:
                    raise InputError(
                        f"{piece} shares sets that have no variants with other runs for only some of its "
                        "traits. Give the runs in order of chromosome"
                    )

        def genome_order(name: str) -> tuple[object, ...]:
            _, start, end = sets[name].span
            return genome_rank(sets[name].chrom), start or 0, end or 0, name

        return cls({name: sets[name] for name in sorted(sets, key=genome_order)}, kept)

    @property
    def in_genome_order(self) -> list[Piece]:
        """The pieces, by the first set that has variants in each."""
        firsts: dict[Piece, int] = {}
        for piece, names in self.kept.items():
            ranks = (
                rank
                for rank, (name, claim) in enumerate(self.sets.items())
                if name in names and claim.knows == ITS_VARIANTS
            )
            firsts[piece] = next(ranks, len(self.sets))
        return sorted(firsts, key=firsts.__getitem__)

    def plan(self) -> pa.Table:
        digests = np.array([claim.digest for claim in self.sets.values()], np.uint64)
        return plan_table(list(self.sets), [claim.span for claim in self.sets.values()], digests)

    def log_chromosomes(self) -> None:
        """Say which chromosomes were tested, and name those that are missing.

        Pieces with the same genotypes should cover those. With a file for each, all autosomes are expected.
        """
        manifests = [piece.manifest for piece in self.kept]
        tested = {claim.chrom for claim in self.sets.values() if claim.knows == ITS_VARIANTS}
        named = {claim.chrom for claim in self.sets.values() if claim.chrom}
        named.update(chrom for manifest in manifests for chrom in manifest.chromosomes)
        if any(manifest.store_fingerprints != manifests[0].store_fingerprints for manifest in manifests):
            named.update(AUTOSOMES)
        logger.info(f"Chromosomes: {some(sorted(filter(None, tested), key=genome_rank), 30)}")
        if missing := sorted(filter(is_chromosome, named - tested), key=genome_rank):
            logger.warning(
                f"Merge: no run tests chromosome {', '.join(missing)}. If that is a mistake, the threshold "
                "for hits is too lenient"
            )

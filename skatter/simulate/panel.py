"""Haplotype panels, from the coalescent or a file, and the regions that are drawn from them."""

import logging
import zipfile
from dataclasses import dataclass
from functools import cached_property
from importlib.util import find_spec
from typing import Any

import numpy as np
from scipy import sparse

from skatter.arrays import Array, offsets_of
from skatter.errors import InputError
from skatter.io.folder import Location, opened
from skatter.stats.genotypes.calls import Calls
from skatter.stats.genotypes.columns import Columns

logger = logging.getLogger(__name__)

MUTATION_RATE, RECOMBINATION_RATE = 1.5e-8, 1e-8
ANCESTRIES = ("european", "admixed")
STRETCH = 50_000  # simulated independently, which keeps the cost linear in length
BASES_A_TREE = 3000
# The European history of `Panel.coalescent`: from this many generations ago, this many people.
EPOCHS, SIZES = np.array([0, 350, 3500]), np.array([100_000, 7_700, 12_500])


def _generations(scaled: Array) -> Array:
    """Convert to generations a time in units of twice the population's size at each moment."""
    bounds = np.append(0, np.cumsum(np.diff(EPOCHS) / (2 * SIZES[:-1])))
    epoch = np.searchsorted(bounds, scaled, "right") - 1
    return np.asarray(EPOCHS[epoch] + (scaled - bounds[epoch]) * 2 * SIZES[epoch])


def unlinked_stretches(
    size: int, length: int, mutation_rate: float, seed: int
) -> tuple[list[Array], list[int]]:
    """Each variant's carriers among `size` haplotypes, and its position.

    With the haplotypes in a random row, a coalescent tree is a random order of the gaps between them:
    while there are k lineages, the first k - 1 gaps divide the row among them.
    """
    rng = np.random.default_rng(seed)
    lineages = np.arange(size, 1, -1)
    carriers, positions = [], []
    for start in range(0, length, BASES_A_TREE):
        width = min(BASES_A_TREE, length - start)
        times = _generations(np.cumsum(rng.exponential(2 / (lineages * (lineages - 1.0)))))
        branch_lengths = lineages * np.diff(times, prepend=0)
        count = min(rng.poisson(mutation_rate * width * branch_lengths.sum()), width)
        row, gaps = rng.permutation(size), 1 + rng.permutation(size - 1)
        for k in rng.choice(lineages, count, p=branch_lengths / branch_lengths.sum()):
            bounds, chosen = np.sort(np.append(gaps[: k - 1], [0, size])), rng.integers(k)
            carriers.append(np.sort(row[bounds[chosen] : bounds[chosen + 1]]))
        positions += (start + 1 + np.sort(rng.choice(width, count, replace=False))).tolist()
    return carriers, positions


def calls_of(genotypes: Any) -> Calls:
    """Make calls from a sparse samples x variants array."""
    matrix = genotypes.tocsc()
    n = genotypes.shape[0]
    carriers = Columns(
        n, matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32), matrix.data.astype(float)
    )
    return Calls(
        carriers, Columns(n, np.zeros(len(matrix.indptr), np.int64), np.empty(0, np.int32), np.empty(0))
    )


@dataclass(frozen=True)
class Panel:
    """`haplotypes` is a sparse haplotypes x variants array of minor alleles."""

    haplotypes: Any
    position: Array

    def __len__(self) -> int:
        return int(self.haplotypes.shape[0])

    @classmethod
    def of_carriers(cls, size: int, carriers: list[Array], position: Any) -> "Panel":
        minor = [
            haplotypes if 2 * len(haplotypes) <= size else np.setdiff1d(np.arange(size), haplotypes)
            for haplotypes in carriers
        ]
        rows = np.concatenate([np.empty(0, int), *minor])
        matrix = sparse.csc_array(
            (np.ones(len(rows), np.int8), rows, offsets_of([len(haplotypes) for haplotypes in minor])),
            (size, len(minor)),
        )
        return cls(matrix, np.asarray(position, np.int64))

    @classmethod
    def read(cls, location: Location) -> "Panel":
        with opened(location) as file:
            try:
                with np.load(file) as arrays:
                    haplotypes, position = arrays["haplotypes"], arrays["position"]
            except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile):
                raise InputError(
                    f"{location}: a panel is an .npz file with the arrays haplotypes and position"
                ) from None
        if (
            haplotypes.ndim != 2
            or position.shape != haplotypes.shape[1:]
            or not np.isin(haplotypes, (0, 1)).all()
            or not haplotypes.any()
        ):
            raise InputError(
                f"{location}: haplotypes must be haplotypes x variants, of 0 and 1, "
                "with a position for each variant"
            )
        order = np.argsort(position, kind="stable")
        return cls.of_carriers(
            len(haplotypes), [np.flatnonzero(column) for column in haplotypes.T[order]], position[order]
        )

    @classmethod
    def coalescent(
        cls, size: int, length: int, seed: int, ancestries: tuple[str, ...] = ANCESTRIES[:1]
    ) -> "Panel":
        """`size` haplotypes of each ancestry in turn. docs/planning.md gives the demography."""
        if ancestries == ANCESTRIES[:1] and find_spec("msprime") is None:
            logger.info("msprime is not installed, so haplotypes come from a plainer coalescent")
            return cls.of_carriers(size, *unlinked_stretches(size, length, MUTATION_RATE, seed))
        import msprime

        demography = msprime.Demography()
        for name, earlier, growth_began in (("european", 7_700, 350), ("african", 24_000, 200)):
            demography.add_population(name=name, initial_size=100_000)
            demography.add_population_parameters_change(growth_began, initial_size=earlier, population=name)
        demography.add_population(name="admixed", initial_size=100_000)
        demography.add_population(name="ancestral", initial_size=12_500)
        demography.add_admixture(
            7, derived="admixed", ancestral=["african", "european"], proportions=[0.8, 0.2]
        )
        demography.add_population_split(3_500, derived=["european", "african"], ancestral="ancestral")
        demography.sort_events()
        samples = [msprime.SampleSet(size, population=name, ploidy=1) for name in ancestries]
        carriers = []
        positions = []
        rng = np.random.default_rng(seed)
        for start in range(0, length, STRETCH):
            seeds = rng.integers(1, 2**31, 2)
            options = {
                "sequence_length": min(STRETCH, length - start),
                "recombination_rate": RECOMBINATION_RATE,
            }
            trees = msprime.sim_ancestry(samples, demography=demography, random_seed=seeds[0], **options)
            trees = msprime.sim_mutations(
                trees, rate=MUTATION_RATE, model=msprime.BinaryMutationModel(), random_seed=seeds[1]
            )
            for variant in trees.variants(copy=False):
                carriers.append(np.flatnonzero(variant.genotypes))
                positions.append(start + int(variant.position) + 1)
        return cls.of_carriers(size * len(ancestries), carriers, positions)

    @cached_property
    def maf(self) -> Array:
        return np.asarray(np.diff(self.haplotypes.indptr) / len(self))

    @cached_property
    def _by_haplotype(self) -> Any:
        return self.haplotypes.tocsr()

    def between(self, start: int, stop: int) -> "Panel":
        span = slice(*np.searchsorted(self.position, [start, stop]))
        return Panel(self.haplotypes[:, span], self.position[span] - start + 1)

    def random_region(self, length: int, rng: np.random.Generator) -> "Panel":
        """One that has a variant."""
        if length > np.ptp(self.position) + 1:
            raise InputError(
                f"--region-length {length:,} is more than the panel's {np.ptp(self.position) + 1:,} bases"
            )
        while True:
            start = int(rng.integers(self.position[0], self.position[-1] + 2 - length))
            if len((region := self.between(start, start + length)).position):
                return region

    def population(self, number: int, of: int) -> "Panel":
        size = len(self) // of
        return Panel(self.haplotypes[number * size : (number + 1) * size], self.position)

    def random_pairs(self, n: int, rng: np.random.Generator) -> Array:
        return rng.integers(len(self), size=(2, n))

    def genotypes(self, pairs: Array) -> Any:
        """Sparse samples x variants."""
        return self._by_haplotype[pairs[0]] + self._by_haplotype[pairs[1]]

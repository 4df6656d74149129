"""The KING-robust estimator of kinship (Manichaikul et al. 2010), and how far chance can move it."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from skatter.arrays import Array
from skatter.compiled.bits import count_ones
from skatter.compiled.kernel import kernel, prefetch

# A pair's counts, over the variants called in both: both heterozygous; opposite homozygotes; only the
# first heterozygous; only the second; and all of them.
HETHET, IBS0, FIRST_HET, SECOND_HET, CALLED = range(5)
THIRD_DEGREE = 0.0442
CACHED_PEOPLE, PREFETCHED_PAIRS = 16, 8
FEWEST_UNRELATED_PAIRS = 30


@kernel
def _count(first: Array, i: int, second: Array, j: int) -> tuple[int, int, int, int, int]:
    """The counts of one person from each of two arrays of bits, (people, 2, words)."""
    hethet = ibs0 = first_het = second_het = homhom = 0
    for k in range(first.shape[2]):
        major = first[i, 0, k]
        minor = first[i, 1, k]
        other_major = second[j, 0, k]
        other_minor = second[j, 1, k]
        het, hom = major & minor, major ^ minor
        other_het, other_hom = other_major & other_minor, other_major ^ other_minor
        hethet += count_ones(het & other_het)
        ibs0 += count_ones(hom & other_hom & (major ^ other_major))
        first_het += count_ones(het & other_hom)
        second_het += count_ones(hom & other_het)
        homhom += count_ones(hom & other_hom)
    return hethet, ibs0, first_het, second_het, hethet + first_het + second_het + homhom


@kernel
def _estimate(hethet: int, ibs0: int, first_het: int, second_het: int) -> tuple[float, float]:
    """The between-family estimator, and its standard error for strangers at unlinked variants.

    Its noise is that of hethet - 2 ibs0. Under Hardy-Weinberg, 2 (hethet + ibs0) estimates that variance
    and is uncorrelated with it.
    """
    fewer_hets = float(hethet + min(first_het, second_het))
    kinship = 0.5 - (4 * ibs0 + first_het + second_het) / (4 * fewer_hets)
    return kinship, np.sqrt(2.0 * (hethet + ibs0)) / (2 * fewer_hets)


@kernel
def estimates(counts: Array) -> Array:
    """The kinships and their standard errors, (2, pairs), from (pairs, 5) counts."""
    found = np.empty((2, len(counts)))
    for k in range(len(counts)):
        pair_counts = counts[k]
        found[0, k], found[1, k] = _estimate(
            pair_counts[HETHET], pair_counts[IBS0], pair_counts[FIRST_HET], pair_counts[SECOND_HET]
        )
    return found


@kernel
def add_counts(bits: Array, pairs: Array, counts: Array) -> None:
    """Add to `counts`, (pairs, 5), those of `pairs`, (pairs, 2), at the variants of (people, 2, words)."""
    stride = 2 * bits.shape[2]
    for k in range(len(pairs)):
        for word in range(0, stride, 8):
            prefetch(bits, pairs[min(k + PREFETCHED_PAIRS, len(pairs) - 1), 1] * stride + word)
        for kind, count in enumerate(_count(bits, pairs[k, 0], bits, pairs[k, 1])):
            counts[k, kind] += count


@kernel
def related_in_tile(
    first: Array, start: int, second: Array, other_start: int, least: float, z: float
) -> Array:
    """Compare the people from `start` on with each later one from `other_start` on.

    Gives the two people and their counts, (pairs, 7), where the kinship reaches `least` and `z` errors.
    """
    found = []
    for block in range(0, len(second), CACHED_PEOPLE):
        for i in range(len(first)):
            for j in range(max(block, start + i + 1 - other_start), min(block + CACHED_PEOPLE, len(second))):
                hethet, ibs0, first_het, second_het, called = _count(first, i, second, j)
                kinship, error = _estimate(hethet, ibs0, first_het, second_het)
                if kinship >= least and kinship >= z * error:
                    found.append((start + i, other_start + j, hethet, ibs0, first_het, second_het, called))
    rows = np.empty((len(found), 7), np.int32)
    for k, row in enumerate(found):
        for column in range(7):
            rows[k, column] = row[column]
    return rows


@dataclass(frozen=True)
class Noise:
    """How much the estimates of unrelated pairs vary."""

    error: float  # the standard error of a typical pair
    inflation: float  # how many times larger linkage disequilibrium makes it

    @classmethod
    def of(cls, bits: Array) -> "Noise":
        """Measure the estimates' noise from every pair of some people, (people, 2, words).

        The two halves of the genome give each pair two estimates. Their difference is free of what ancestry
        adds to both, and is as wide as linkage disequilibrium makes it.
        """
        pairs = np.ascontiguousarray(np.transpose(np.triu_indices(len(bits), 1)))
        halves = np.zeros((2, len(pairs), 5), np.int32)
        for counts, half in zip(halves, np.array_split(bits, 2, axis=2)):
            add_counts(np.ascontiguousarray(half), pairs, counts)
        kinship, errors = estimates(halves[0] + halves[1])
        hethet, ibs0, first_het, second_het, _ = halves.transpose(2, 0, 1)
        hets = 2 * hethet + first_het + second_het
        usable = (hethet + ibs0 > 0).all(axis=0) & (hets > 0).all(axis=0)
        usable &= kinship < np.maximum(THIRD_DEGREE, 4 * errors)
        inflation = 1.0
        if usable.sum() >= FEWEST_UNRELATED_PAIRS:
            difference = np.diff((hethet - 2 * ibs0)[:, usable] / hets[:, usable], axis=0)
            variance = (2 * (hethet + ibs0)[:, usable] / hets[:, usable].astype(float) ** 2).sum(axis=0)
            inflation = max(1, np.median(np.abs(difference) / np.sqrt(variance)) / special.ndtri(0.75))
        errors = errors[np.isfinite(errors)]
        return cls(float(inflation * np.median(errors)) if len(errors) else np.inf, float(inflation))


@dataclass(frozen=True)
class Threshold:
    """A pair is listed if its kinship reaches `least`, and `z` times its own standard error."""

    least: float
    z: float = 0.0

    @classmethod
    def against_chance(cls, noise: Noise, n_pairs: int, chance_pairs: float) -> "Threshold":
        """One that lets through about `chance_pairs` of `n_pairs` unrelated pairs."""
        z = -special.ndtri(min(chance_pairs / max(n_pairs, 1), 0.5))
        return cls(THIRD_DEGREE, float(z * noise.inflation))

    def typical(self, noise: Noise) -> float:
        return max(self.least, self.z * noise.error / noise.inflation)

    def admits(self, counts: Array) -> Array:
        """(pairs,), from (pairs, 5) counts."""
        kinship, errors = estimates(counts)
        with np.errstate(invalid="ignore"):
            admitted: Array = (kinship >= self.least) & (kinship >= self.z * errors)
        return admitted

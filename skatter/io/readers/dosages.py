"""What becomes of a dosage that a file states."""

from typing import NamedTuple

import numpy as np

from skatter.arrays import Array
from skatter.compiled.kernel import inner_kernel, tiny_kernel
from skatter.errors import InputError

LEAST_DOSAGE, MOST_DOSAGE = -1e-3, 2 + 1e-2
# A dosage that is nearer to a whole number is that number, but for the rounding of single precision.
ROUNDING = float(np.float32(1e-6))
# Most tools write a haploid dosage from 0 to 1. A record with a larger one has them doubled already.
MOST_HAPLOID = float(np.float32(1.01))
# In place of a call's first allele, these mark a missing call, and one that has a dosage.
NO_CALL, HAS_DOSAGE = -1, -2


class Calls(NamedTuple):
    """Room for the calls of a VCF or BCF that are not 0/0."""

    samples: Array
    alleles: Array  # calls x 2; after HAS_DOSAGE comes whether its GT has one allele
    dosages: Array

    @classmethod
    def room_for(cls, count: int) -> "Calls":
        return cls(np.empty(count, np.int32), np.empty((count, 2), np.int16), np.empty(count, np.float32))


def checked_dosages(dosages: Array, hard_calls: bool, place: str) -> Array:
    """Check that `dosages`, (samples,), lie from 0 to 2, and put them in the form of entries.

    NaN becomes -1. Values within float32 rounding of a whole number become that number.
    """
    if len(bad := np.flatnonzero((dosages < LEAST_DOSAGE) | (dosages > MOST_DOSAGE))):
        raise InputError(f"{place}: a dosage of {dosages[bad[0]]:g} is outside 0 to 2")
    dosages = np.clip(dosages, 0, 2)
    whole = np.rint(dosages)
    return np.nan_to_num(
        whole if hard_calls else np.where(np.abs(dosages - whole) < ROUNDING, whole, dosages), nan=-1
    )


@tiny_kernel
def settled(dosage: float, hard_calls: bool) -> float:
    """Do the same in a kernel, for one dosage that has been checked."""
    if np.isnan(dosage):
        return -1.0
    dosage = min(max(dosage, 0.0), 2.0)
    whole: float = np.rint(dosage)
    return whole if hard_calls or abs(dosage - whole) < ROUNDING else dosage


@tiny_kernel
def add_call(
    calls: Calls, count: int, sample: int, first: int, second: int, is_single: bool, dosage: float
) -> int:
    """Add a sample's DS, or else its GT, unless that is 0. Gives the new number of calls."""
    calls.samples[count], calls.dosages[count] = sample, dosage
    if np.isnan(dosage):
        calls.alleles[count, 0], calls.alleles[count, 1] = (
            NO_CALL if min(first, second) < 0 else first,
            second,
        )
        return count + (first != 0 or second != 0)
    calls.alleles[count, 0], calls.alleles[count, 1] = HAS_DOSAGE, is_single
    return count + (dosage != 0)


@inner_kernel
def settle_record(calls: Calls, start: int, stop: int, has_haploids: bool, hard_calls: bool) -> bool:
    """Do to one record's dosages what `allele_dosages` does. Gives False if that should decide, or refuse."""
    is_doubled = False
    for call in range(start, stop):
        if calls.alleles[call, 0] == HAS_DOSAGE and calls.alleles[call, 1]:
            if not has_haploids:  # whether a lone "." is haploid then depends on the chromosome
                return False
            is_doubled |= calls.dosages[call] > MOST_HAPLOID
    for call in range(start, stop):
        if calls.alleles[call, 0] == HAS_DOSAGE:
            dosage = float(calls.dosages[call]) * (2 if calls.alleles[call, 1] and not is_doubled else 1)
            if not 0 <= dosage < MOST_DOSAGE - ROUNDING:
                return False
            calls.dosages[call] = settled(dosage, hard_calls)
    return True

"""What becomes of a dosage that a file states."""

import numpy as np

from skatter.arrays import Array
from skatter.compiled.kernel import tiny_kernel
from skatter.errors import InputError

LEAST_DOSAGE, MOST_DOSAGE = -1e-3, 2 + 1e-2
# A dosage that is nearer to a whole number is that number, but for the rounding of single precision.
ROUNDING = float(np.float32(1e-6))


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

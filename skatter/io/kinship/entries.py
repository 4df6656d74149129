"""What every kinship format is read into, and the degrees of relatedness."""

import logging
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from skatter.arrays import Array
from skatter.errors import InputError
from skatter.io.samples import Samples, positions_in
from skatter.io.text.lines import clip
from skatter.io.text.numbers import Blame, parse_numbers

logger = logging.getLogger(__name__)

SAME_ENTRY = 2.1e-4  # KING prints a kinship to four places
# The least kinship of each degree (Manichaikul et al. 2010, table 1).
IDENTICAL, FIRST_DEGREE, SECOND_DEGREE, THIRD_DEGREE = 2**-1.5, 2**-2.5, 2**-3.5, 2**-4.5


@dataclass(frozen=True)
class Entries:
    """One file's entries of K, twice the kinship, among the genotyped samples. Each array is (entries,)."""

    name: str
    first: Array
    second: Array
    values: Array
    lines: Array  # 0 for an entry that was computed from a pedigree
    kept: Array  # the others count as 0, but must still agree with any repeat of their pair

    def place(self, entry: int) -> str:
        return f"{self.name}, line {self.lines[entry]}" if self.lines[entry] else self.name


def by_degree(kinship: Array) -> str:
    """How many of these pairs, (pairs,), are of each degree, in words."""
    bounds = [THIRD_DEGREE, SECOND_DEGREE, FIRST_DEGREE, IDENTICAL]
    counts = np.bincount(np.searchsorted(bounds, kinship, "right"), minlength=5)[::-1]
    names = ("identical", "first degree", "second degree", "third degree", "more distant")
    return ", ".join(f"{count:,} {name}" for name, count in zip(names, counts) if count) or "none"


def _warn_of_other_families(listed: Samples, unknown: Array, samples: Samples) -> None:
    """Where IIDs are unique, one under another FID is probably the same person."""
    namesakes = positions_in(listed.iid.take(unknown), samples.iid)
    if len(found := np.flatnonzero(namesakes >= 0)) and len(pc.unique(samples.iid)) == len(samples):
        logger.warning(
            f"Kinship: {len(found):,} samples of {listed.source} are left out only because of their FID: "
            f"{listed.shown(int(unknown[found[0]]))} is {samples.shown(int(namesakes[found[0]]))} "
            f"in {samples.source}"
        )


def genotyped_rows(listed: Samples, samples: Samples) -> Array:
    """Each listed person's row in `samples`, or -1. It is an error if none has one."""
    if not len(listed):
        raise InputError(f"{listed.source} lists no samples")
    rows = listed.rows_in(samples)
    if len(unknown := np.flatnonzero(rows < 0)):
        logger.log(
            logging.WARNING if 2 * len(unknown) > len(rows) else logging.INFO,
            f"Kinship: {len(unknown):,} of the {len(rows):,} samples in {listed.source} are not genotyped, "
            f"such as {listed.shown(int(unknown[0]))}",
        )
        _warn_of_other_families(listed, unknown, samples)
    return rows


def warn_of_unlisted(rows: Array, samples: Samples, name: str) -> None:
    """Warn of genotyped samples that are absent from a format that should list everyone.

    `rows` is from `genotyped_rows`.
    """
    unlisted = np.ones(len(samples), bool)
    unlisted[rows[rows >= 0]] = False
    if unlisted.any():
        logger.warning(
            f"Kinship: {unlisted.sum():,} genotyped samples, such as "
            f"{samples.shown(int(unlisted.argmax()))}, are not in {name}, and have no relatives there"
        )


def parse_estimates(cells: pa.Array, blame: Blame, separator: str, what: str) -> Array:
    """Parse estimates of relatedness, with NaN for an undefined one. `what` names them in an error."""
    values, is_text = parse_numbers(cells, blame, separator)
    if is_text.any():
        # C libraries print a NaN with its sign.
        is_text &= ~pc.equal(pc.ascii_lower(cells), "-nan").to_numpy(zero_copy_only=False)
    if is_text.any():
        row = int(is_text.argmax())
        raise blame(row, f"{what} must be a number, not {clip(cells[row].as_py())}")
    return values

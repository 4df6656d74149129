"""The spellings of one variant."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from skatter.arrays import Array
from skatter.io.text.lines import TEXT

# An overlapping deletion, which has its own record, and a gVCF's "any other allele".
PLACEHOLDERS = ("*", "<NON_REF>", "<*>", "<X>")
BASES = re.compile("[ACGTN]+")
OTHER_STRAND = str.maketrans("ACGT", "TGCA")


def trimmed(position: int, ref: str, alt: str) -> tuple[int, str, str]:
    """A variant in upper case, without the shared bases that a longer allele of its site added."""
    ref, alt = ref.upper(), alt.upper()
    if len(ref) > 1 and len(alt) > 1 and BASES.fullmatch(ref + alt):
        while len(ref) > 1 and len(alt) > 1 and ref[-1] == alt[-1]:
            ref, alt = ref[:-1], alt[:-1]
        while len(ref) > 1 and len(alt) > 1 and ref[0] == alt[0]:
            position, ref, alt = position + 1, ref[1:], alt[1:]
    return position, ref, alt


def minimal(position: int, ref: str, alt: str) -> tuple[int, str, str]:
    """Trim two alleles as `vep --minimal` does: from the start, then from the end, perhaps to nothing."""
    while ref and alt and ref[0] == alt[0]:
        position, ref, alt = position + 1, ref[1:], alt[1:]
    while ref and alt and ref[-1] == alt[-1]:
        ref, alt = ref[:-1], alt[:-1]
    return position, ref, alt


def same_alleles(ours: tuple[str, str], theirs: tuple[str, str]) -> bool:
    """Whether two pairs of alleles match, in either order and on either strand.

    Codes that are not bases cannot be compared, and pass.
    """
    first, second = (trimmed(0, *pair)[1:] for pair in (ours, theirs))
    if not BASES.fullmatch("".join((*first, *second))):
        return True
    return set(first) in (set(second), {allele.translate(OTHER_STRAND) for allele in second})


def may_be_padded(ref: pa.Array, alt: pa.Array) -> Array:
    """Which variants have two long alleles, and so may need trimming."""
    shorter: Array = np.minimum(pc.binary_length(ref).to_numpy(), pc.binary_length(alt).to_numpy())
    return shorter > 1


def all_trimmed(position: Array, ref: pa.Array, alt: pa.Array) -> tuple[Array, pa.Array, pa.Array]:
    """`trimmed`, for many variants. Each argument is (variants,)."""
    ref, alt = pc.ascii_upper(ref), pc.ascii_upper(alt)
    if not (padded := may_be_padded(ref, alt)).any():
        return position, ref, alt
    given = position[padded].tolist(), ref.filter(padded).to_pylist(), alt.filter(padded).to_pylist()
    positions, refs, alts = zip(*map(trimmed, *given))
    position = position.copy()
    position[padded] = positions
    mask = pa.array(padded)
    ref = pc.replace_with_mask(ref, mask, pa.array(refs, TEXT))
    return position, ref, pc.replace_with_mask(alt, mask, pa.array(alts, TEXT))

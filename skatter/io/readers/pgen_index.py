"""Where the records of a usual .pgen are. Its index is read a block at a time, never whole."""

from typing import IO, NamedTuple

import numpy as np

from skatter.arrays import Array, offsets_of

HEADER_BYTES, BLOCK_VARIANTS = 12, 1 << 16
# The third byte: of a usual .pgen, of one whose index is in a .pgi, and of that .pgi.
USUAL_MODE, EXTERNAL_MODE, INDEX_MODE = 0x10, 0x20, 0x30


class PgenIndex(NamedTuple):
    n_variants: int
    type_bits: int
    length_bytes: int
    other_bits: int  # for each variant, after the types and lengths

    @classmethod
    def of(cls, header: bytes) -> "PgenIndex | None":
        """Read the layout from a .pgen's header, or return None for one that only pgenlib reads."""
        if (
            len(header) < HEADER_BYTES
            or header[2] not in (USUAL_MODE, INDEX_MODE)
            or (form := header[11]) & 8
        ):
            return None
        others = 8 * (form >> 4 & 3) + (form >> 6 == 3)
        return cls(int.from_bytes(header[3:7], "little"), 8 if form & 4 else 4, 1 + (form & 3), others)

    def block(self, file: IO[bytes], number: int, pgen_bytes: int) -> tuple[Array, Array]:
        """Read one block's record types, and their bounds in the .pgen. A cut file is a ValueError."""
        count = min(BLOCK_VARIANTS, self.n_variants - number * BLOCK_VARIANTS)
        file.seek(HEADER_BYTES + 8 * number)
        (start,) = np.frombuffer(file.read(8), "<i8")
        block_bytes = BLOCK_VARIANTS * (self.type_bits + 8 * self.length_bytes + self.other_bits) // 8
        file.seek(HEADER_BYTES + 8 * -(-self.n_variants // BLOCK_VARIANTS) + number * block_bytes)
        types = np.frombuffer(file.read(-(-count * self.type_bits // 8)), np.uint8)
        if self.type_bits == 4:
            types = np.column_stack([types & 15, types >> 4]).ravel()[:count]
        digits = np.frombuffer(file.read(count * self.length_bytes), np.uint8).reshape(
            count, self.length_bytes
        )
        bounds = start + offsets_of(sum(digit.astype(np.int64) << 8 * k for k, digit in enumerate(digits.T)))
        if start < 0 or bounds[-1] > pgen_bytes:
            raise ValueError("its records run past its end")
        return types.astype(np.int64), bounds

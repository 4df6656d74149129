"""What the reader and the writer of REMETA's LD files share. All three files are in bgzip's blocks."""

import numpy as np

REMETA_SUFFIXES = INDEX_SUFFIX, GENE_SUFFIX, BUFFER_SUFFIX = (
    ".remeta.ld.idx.gz",
    ".remeta.gene.ld",
    ".remeta.buffer.ld",
)
MAGIC = b"remetaLD.v1.1"
BLOCK_START, ROW_START, BLOCK_END = -1, -2, -3  # in the buffer file


def entry_type(packed: str = "<f4") -> np.dtype[np.void]:
    """Give the type of one correlation with its place."""
    return np.dtype([("row", "<i4"), ("column", "<i4"), ("value", packed)])

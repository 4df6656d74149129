"""Making a BCF's records safe for htslib: checking them against the header, and rewriting version 2.1."""

import numpy as np

from skatter.arrays import Array
from skatter.compiled.kernel import kernel
from skatter.errors import InputError
from skatter.io.readers.bcf_header import (
    GT,
)
from skatter.io.readers.bcf_values import (
    ABSENT,
    ANY,
    FIXED_BYTES,
    INT8,
    INT32,
    N_FORMATS,
    NO_NUMBER,
    calls_start,
    n_samples_of,
    typed_integer,
    vector,
)
from skatter.io.readers.vcf_file import VcfFile, bcf_bounds


@kernel
def _fit_the_header(data: Array, bounds: Array, n_samples: int, kinds: Array) -> bool:
    for k in range(len(bounds) - 1):
        start, end = bounds[k], bounds[k + 1]
        at = calls_start(data, start)
        if at < start + FIXED_BYTES or n_samples_of(data, start) != n_samples:
            return False
        for _ in range(data[start + N_FORMATS]):
            key, at = typed_integer(data, at, end)
            field = vector(data, at, end, n_samples)
            wanted, at = kinds[key] if 0 <= key < len(kinds) else ANY, field.stop
            if wanted != ANY and (not field.size or max(field.kind, INT32) != wanted):
                return False
    return True


def fit_the_header(content: bytes, n_samples: int, kinds: Array) -> bool:
    """Whether the records' samples and types of field do. If not, htslib may end the process."""
    return _fit_the_header(np.frombuffer(content, np.uint8), bcf_bounds(content), n_samples, kinds)


@kernel
def _refill_calls(data: Array, bounds: Array, n_samples: int, uses: Array) -> None:
    for k in range(len(bounds) - 1):
        start, end = bounds[k], bounds[k + 1]
        at = calls_start(data, start)
        for _ in range(data[start + N_FORMATS] if start + FIXED_BYTES <= at <= end else 0):
            key, at = typed_integer(data, at, end)
            field = vector(data, at, end, n_samples)
            if 0 <= key < len(uses) and uses[key] == GT and field.kind == INT8:
                for byte in range(field.start, field.stop):
                    if data[byte] == NO_NUMBER:
                        data[byte] = ABSENT if (byte - field.start) % field.size else 0
            at = field.stop


def as_version_2_2(content: bytes, file: VcfFile, uses: Array) -> bytes:
    """Rewrite the records of a BCF 2.1, which fills up a haploid call with the code for a missing number."""
    if "GT" in file.formats and GT not in uses:
        raise InputError(
            f"{file.path}: this BCF 2.1's header is unusual; convert it to VCF with its own tool"
        )
    data = np.frombuffer(content, np.uint8).copy()
    _refill_calls(data, bcf_bounds(content), file.n_samples, uses)
    return data.tobytes()

"""From a reader's calls to a store's: they count the minor allele, and each sample is a distance."""

from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc

from skatter.arrays import Array
from skatter.compiled.kernel import kernel
from skatter.io.readers.batch import Batch


class StoredCalls(NamedTuple):
    """The first four have a value for each variant."""

    minor_allele: Array
    minor_count: Array
    n_carriers: Array
    n_missing: Array
    carrier_sample: Array
    carrier_dosage: Array
    missing_sample: Array


def stored_calls(batch: Batch) -> StoredCalls:
    """Turn a batch's calls into counts of the minor allele.

    At a frequency of exactly a half, the later allele in the alphabet counts, whichever is REF.
    """
    calls, turn_ties = batch.calls, pc.greater(batch.sites["ref"], batch.sites["alt"]).to_numpy()
    found = _stored(
        calls.offsets, calls.samples, calls.values, calls.n_samples, turn_ties ^ batch.counts_reference
    )
    return found._replace(minor_allele=found.minor_allele ^ batch.counts_reference)


@kernel
def _stored(offsets: Array, samples: Array, values: Array, n_samples: int, turn_ties: Array) -> StoredCalls:
    size, room = len(offsets) - 1, len(samples) + 1
    kept, copies = np.ones(size, np.int8), np.empty(size)
    n_carriers, n_missing = np.empty(size, np.int64), np.empty(size, np.int64)
    for j in range(size):
        total, gaps = 0.0, 0
        for e in range(offsets[j], offsets[j + 1]):
            total, gaps = total + max(values[e], 0.0), gaps + (values[e] < 0.0)
        if total > n_samples - gaps or (total == n_samples - gaps > 0 and turn_ties[j]):
            kept[j], total, room = 0, 2 * (n_samples - gaps) - total, room + n_samples
        copies[j], n_missing[j] = total, gaps
    carriers, dosages, missing = (
        np.empty(room, np.uint32),
        np.empty(room, np.float32),
        np.empty(n_missing.sum(), np.uint32),
    )
    count = gaps = 0
    for j in range(size):
        before, last_carrier, last_gap = count, 0, 0
        for e in range(np.uint64(offsets[j]), np.uint64(offsets[j + 1])):
            if values[e] < 0.0:
                missing[gaps], last_gap, gaps = samples[e] - last_gap, samples[e], gaps + 1
            elif kept[j] and values[e] > 0.0:
                carriers[np.uint64(count)], dosages[np.uint64(count)] = samples[e] - last_carrier, values[e]
                last_carrier, count = samples[e], count + 1
        e = offsets[j]
        for sample in range(0 if kept[j] else n_samples):  # the other allele is the minor one
            is_listed = e < offsets[j + 1] and samples[e] == sample
            dosage = 2.0 - values[e] if is_listed else 2.0
            if 0.0 < dosage <= 2.0:
                carriers[count], dosages[count] = sample - last_carrier, dosage
                last_carrier, count = sample, count + 1
            e += is_listed
        n_carriers[j] = count - before
    return StoredCalls(kept, copies, n_carriers, n_missing, carriers[:count], dosages[:count], missing)

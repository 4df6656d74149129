"""Reading a genotype file as an import does, without Dask or a store."""

import numpy as np

from skatter.io.readers.base import OfReference
from skatter.io.readers.registry import reader_for


def read_calls(path, hard_calls=False):
    """Each variant's ALT dosages by its position, REF and ALT, with NaN for a missing call."""
    reader = reader_for(path, hard_calls)
    n, found, count = len(reader.samples()), {}, 0
    for partition in reader.partitions(n):
        for record in reader.records(partition, n):
            count += 1
            for site, entries in zip(record.variants(), record.read()):
                dosages = np.zeros(n)
                dosages[entries[0]] = np.where(entries[1] < 0, np.nan, entries[1])
                if site:
                    found[site[1], site[3], site[4]] = (
                        2 - dosages if isinstance(entries, OfReference) else dosages
                    )
    reader.check_count(count)
    return found

"""The relatives that were found, as PLINK 2's .kin0."""

import numpy as np

from skatter.arrays import Array
from skatter.io.samples import Samples
from skatter.steps.kinship.king import CALLED, HETHET, IBS0, estimates


def kin0(samples: Samples, pairs: Array, counts: Array) -> bytes:
    """Write a .kin0's text from rows of `samples`, (pairs, 2), and their counts, (pairs, 5).

    The later sample is first.
    """
    later, earlier = pairs.max(axis=1), pairs.min(axis=1)
    order = np.lexsort((earlier, later))
    counts = counts[order]
    columns: dict[str, list[str]] = {}
    for side, rows in (("1", later[order]), ("2", earlier[order])):
        if samples.fid is not None:
            columns[f"FID{side}"] = samples.fid.take(rows).to_pylist()
        columns[f"IID{side}"] = samples.iid.take(rows).to_pylist()
    columns["NSNP"] = [str(count) for count in counts[:, CALLED].tolist()]
    for name, values in (
        ("HETHET", counts[:, HETHET] / counts[:, CALLED]),
        ("IBS0", counts[:, IBS0] / counts[:, CALLED]),
        ("KINSHIP", estimates(counts)[0]),
    ):
        columns[name] = [f"{value:.6g}" for value in values.tolist()]
    return ("#" + "".join("\t".join(row) + "\n" for row in (columns, *zip(*columns.values())))).encode()

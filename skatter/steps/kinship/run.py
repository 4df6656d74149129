"""The step that finds relatives, and writes them as PLINK 2's .kin0."""

import logging
from dataclasses import dataclass

import numpy as np

from skatter.arrays import Array
from skatter.io.kinship.entries import by_degree
from skatter.io.samples import Samples
from skatter.options.declaration import values_of
from skatter.options.steps import SearchOptions
from skatter.stats.models.mixed.families import LARGEST_FULL
from skatter.steps.kinship.full import IDS, MATRIX, full_matrix
from skatter.steps.kinship.king import CALLED, HETHET, IBS0, estimates
from skatter.steps.kinship.search import search
from skatter.steps.step import Step
from skatter.steps.work import Work

logger = logging.getLogger(__name__)

MANY_RELATIVES = 200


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


def _in_full(work: Work, location: str) -> dict[str, bytes]:
    """Make the files of the full matrix, where the pairs cannot describe the cohort."""
    dense = (
        "Relatives: nearly everyone is related, as in a founder population, so a list of pairs will not do"
    )
    if work.rows.shape[1] > LARGEST_FULL:
        logger.warning(
            f"{dense}. A full matrix serves for up to {LARGEST_FULL:,} samples. Add --loco auto, or "
            "scan parts of the cohort that are less related to each other, and combine them "
            "with `meta`"
        )
        return {}
    logger.warning(f"{dense}. --kinship auto uses the full matrix, which is {location}{MATRIX}")
    return full_matrix(work.inside("full"))


@dataclass(frozen=True)
class Kinship(Step):
    title, flag, file_name = "Relatives", "--kinship", "kinship.kin0"
    suffixes = (MATRIX, IDS)

    options: SearchOptions

    @property
    def choices(self) -> object:
        return values_of(self.options)

    def make(self, work: Work, location: str) -> dict[str, bytes]:
        pairs, counts, is_dense = search(work, self.options)
        files = _in_full(work, location) if is_dense else {}
        pairs, samples = work.rows[0][pairs], self.sources[0].samples
        logger.info(f"Relatives: {len(pairs):,} pairs in {location}: {by_degree(estimates(counts)[0])}")
        n_relatives = np.bincount(pairs.ravel(), minlength=1)
        if count := 0 if is_dense else np.sum(n_relatives > MANY_RELATIVES):
            logger.warning(
                f"Relatives: {count:,} samples have over {MANY_RELATIVES} relatives, such as "
                f"{samples.shown(int(n_relatives.argmax()))}. Contamination or recent admixture can do that"
            )
        return files | {"": kin0(samples, pairs, counts)}

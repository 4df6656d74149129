"""Dealing people into folds. Each person's prediction is trained on the folds that they are not in."""

import logging
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from skatter.arrays import Array, offsets_of
from skatter.compiled.lanes import LANES
from skatter.stats.models.mixed.families import KinshipMatrix

logger = logging.getLogger(__name__)

N_FOLDS = LANES  # so that a trait's folds are fitted side by side
# Twice the least kinship of third-, second- and first-degree relatives, and of twins.
DEGREES = (0.0884, 0.177, 0.354, 0.708)
LARGEST_FAMILY = 0.25  # as a share of the people


class Folds(NamedTuple):
    people: Array  # their rows among the genotyped samples, fold by fold
    bounds: Array  # where each fold begins, and then where the last one ends

    @property
    def spans(self) -> list[slice]:
        return [slice(*self.bounds[k : k + 2].tolist()) for k in range(N_FOLDS)]


def _families(kinship: KinshipMatrix) -> Array:
    """Number each person's family. Where nearly everyone is linked, only closer relatives count."""
    for least in DEGREES:
        _, family = csgraph.connected_components(sparse.csr_array(kinship >= least), directed=False)
        if np.bincount(family).max() <= LARGEST_FAMILY * len(family):
            break
    if least != DEGREES[0]:
        logger.warning(
            f"Polygenic scores: one family would hold over {LARGEST_FAMILY:.0%} of the samples, so only "
            f"pairs with a kinship of {least / 2:g} or more are kept in one fold"
        )
    return np.asarray(family)


def folds_of(people: Array, kinship: KinshipMatrix | None) -> Folds:
    """Shuffle the families, and cut them into folds of about one size. `kinship` is over all the samples."""
    family = np.arange(len(people)) if kinship is None else _families(kinship[people][:, people])
    family = np.random.default_rng(0).permutation(family.max() + 1)[family]
    order, starts = np.argsort(family, kind="stable"), offsets_of(np.bincount(family))
    return Folds(people[order], starts[np.searchsorted(starts, np.linspace(0, len(people), N_FOLDS + 1))])

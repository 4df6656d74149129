"""Genotypes of families, and KING-robust computed plainly."""

import numpy as np
import pandas as pd
from bed_reader import to_bed

from skatter.simulate.families import Families


def inherited(families, frequencies, rng):
    """(people, variants), each variant passed down on its own."""
    m = len(frequencies)
    alleles = rng.random((2, families.parents.shape[1], m)) < frequencies
    for children in families.generations[1:]:
        for side, parents in enumerate(families.parents[:, children]):
            alleles[side, children] = np.where(rng.random((len(children), m)) < 0.5, *alleles[:, parents])
    return alleles.sum(axis=0)[: families.n].astype(np.float32)


def related_people(n, common, rare=0, seed=0):
    """The true kinships, (people, people), and the calls at common and at rare variants."""
    rng = np.random.default_rng(seed)
    families = Families.draw(n, 0.5, rng)
    truth = np.zeros((n, n))
    for i, j, kinship in families.kinships():
        truth[i, j] = kinship
    array = inherited(families, rng.uniform(0.1, 0.9, common), rng)
    array[rng.random(array.shape) < rng.uniform(0, 0.05, (n, 1))] = np.nan
    return truth, array, inherited(families, np.full(rare, 2 / n), rng)


def write_bed(path, calls, order=None, chromosomes=None, start=1):
    order = np.arange(len(calls)) if order is None else order
    m, ids = calls.shape[1], [f"S{i}" for i in order]
    columns = {"fid": ids, "iid": ids, "bp_position": start + np.arange(m)}
    columns |= {"chromosome": chromosomes or ["1"] * m, "allele_1": ["G"] * m, "allele_2": ["A"] * m}
    to_bed(path, np.ascontiguousarray(calls[order]), columns, num_threads=1)
    return path


def dense_king(calls):
    """Manichaikul et al.'s between-family estimator, over the variants called in both."""
    called, het, g = np.isfinite(calls) * 1.0, (calls == 1) * 1.0, np.nan_to_num(calls).astype(float)
    squares = g**2 @ called.T + called @ g.T**2 - 2 * g @ g.T
    with np.errstate(invalid="ignore", divide="ignore"):
        return 0.5 - squares / (4 * np.minimum(het @ called.T, called @ het.T))


def as_matrix(path, n):
    """A .kin0's kinships, in the lower triangle."""
    table, found = pd.read_csv(path, sep="\t", dtype=str), np.zeros((n, n))
    first, second = (table[name].str[1:].to_numpy(int) for name in ("IID1", "IID2"))
    found[np.maximum(first, second), np.minimum(first, second)] = table.KINSHIP.to_numpy(float)
    assert np.count_nonzero(found) == len(table)
    return found

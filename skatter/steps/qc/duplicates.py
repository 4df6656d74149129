"""Finding duplicates and identical twins, in a time that grows with the people and not with their pairs."""

import numpy as np

from skatter.arrays import Array
from skatter.steps.bits import Bits
from skatter.steps.kinship.king import Threshold
from skatter.steps.kinship.nominate import keys_of
from skatter.steps.kinship.search import measure_pairs
from skatter.steps.work import Work

DUPLICATE_KINSHIP = 0.354  # halfway from first degree to identity, on the log scale
# A round compares 32 variants. Two samples that differ in a tenth of their calls, missing ones included,
# agree in some round with a chance of 99.9%. A pattern that very many people share says nothing.
ROUNDS, WORDS_KEPT, MOST_ALIKE, PEOPLE_AT_ONCE = 200, 64, 100, 8192


def _alike_pairs(bits: Bits) -> Array:
    """Give the keys of pairs who have the same calls at four runs of eight variants, in any round."""
    n, words = bits.n_people, slice(None, None, -(-bits.n_words // WORDS_KEPT))
    pages = (bits.of_people(at, min(at + PEOPLE_AT_ONCE, n)) for at in range(0, n, PEOPLE_AT_ONCE))
    runs = np.concatenate([np.ascontiguousarray(page[:, :, words]).view(np.uint8) for page in pages])
    rng, keys = np.random.default_rng(0), []
    for _ in range(ROUNDS):
        chosen = np.ascontiguousarray(runs[:, :, rng.choice(runs.shape[2], 4, replace=False)])
        patterns = chosen.reshape(n, 8).view(np.uint64).ravel()
        order = np.argsort(patterns, kind="stable")
        is_repeat = patterns[order[1:]] == patterns[order[:-1]]
        groups = np.cumsum(~is_repeat)
        is_repeat &= np.bincount(groups)[groups] <= MOST_ALIKE
        keys.append(keys_of(order[:-1][is_repeat], order[1:][is_repeat], n))
    return np.unique(np.concatenate(keys))


def duplicate_pairs(work: Work, bits: Bits) -> Array:
    """Find pairs of duplicates, as (pairs, 2). Three or more copies of a sample are joined in a chain."""
    return measure_pairs(work, "alike", bits, _alike_pairs(bits), Threshold(DUPLICATE_KINSHIP))[:, :2]

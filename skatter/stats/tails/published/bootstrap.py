"""Binary phenotypes drawn from the null model, for the small-sample adjustment."""

import numpy as np

from skatter.arrays import Array


def draw_phenotypes(mean: Array, n_cases: int, count: int, rng: np.random.Generator) -> Array:
    """Exact draws of independent cases given their number, as samples x bytes of `count` bits.

    Entry k + 1 of a sample's table is proportional to the chance of k cases among the later samples.
    Tables are rebuilt block by block, which bounds memory in large cohorts.
    """
    n, count = len(mean), -(-count // 8) * 8

    def tables(last: Array, start: int, stop: int) -> list[Array]:
        found = [last]
        for i in range(stop - 1, start - 1, -1):
            table = (1 - mean[i]) * found[-1]
            table[1:] += mean[i] * found[-1][:-1]
            found.append(table)
        return found[::-1]

    starts = range(0, n, 512)
    ends = {starts[-1]: np.eye(1, n_cases + 2, 1)[0]}
    for start in starts[:0:-1]:
        ends[start - starts.step] = tables(ends[start], start, min(start + starts.step, n))[0]
    bits = np.empty((n, count // 8), np.uint8)
    left = np.full(count, n_cases)
    for start in starts:
        block = tables(ends[start], start, min(start + starts.step, n))
        for i, (with_sample, later) in enumerate(zip(block, block[1:]), start):
            chance = mean[i] * later[:-1] / np.maximum(with_sample[1:], 1e-300)
            case = rng.random(count) < chance[left]
            left -= case
            bits[i] = np.packbits(case)
    return bits

"""A gene's true tails, down to 1e-9, from importance-weighted permutations of people's actual residuals.

It shares no code or approximation with skatter's own sampler. A Markov chain swaps two people's residuals at
a time, and favours an arrangement in proportion to how rare its statistics are, so that it wanders as often
at 1e-8 as at 1e-2 (the 1/k ensemble of Hesselbo and Stinchcombe). Weights undo the favour, which short rounds
learn beforehand.
"""

from dataclasses import dataclass

import numba
import numpy as np
from scipy import sparse

BINS, BINS_A_NEPER = 1024, 64
DEEPEST = np.log(3e-10)
LEARNING_ROUNDS, BATCHES, RECORDS, SNAPSHOTS = 6, 20, 100_000, 2000
TABLE = 1 << 16


@numba.njit(cache=True)
def _favour(favours, lowest, squares, burden):
    total = 0.0
    for k, statistic in enumerate((squares, burden * burden)):
        total += favours[
            k, min(max(int((np.log(statistic + 1e-300) - lowest[k]) * BINS_A_NEPER), 0), BINS - 1)
        ]
    return total


@numba.njit(cache=True)
def _move(rows, row, change, scores):
    """Add to one person's residual. Returns the changes in S'S and in the burden."""
    offsets, columns, weights = rows
    squares = burden = 0.0
    for e in range(offsets[row], offsets[row + 1]):
        step = weights[e] * change
        squares += step * (2 * scores[columns[e]] + step)
        scores[columns[e]] += step
        burden += step
    return squares, burden


@numba.njit(cache=True)
def _walk(
    seed, steps, rows, values, log_odds, picks, strata, holds, scores, favours, lowest, carriers, adjustment
):
    """`holds` says whose value each person has.

    Returns records of S'S, the burden, the favour and the first two after the covariates; and snapshots.
    """
    np.random.seed(seed)
    (slot_table, slot_chance), (value_table, value_chance) = picks
    place, (covariates, low_rank, drift) = np.argsort(holds), adjustment
    squares, burden = scores @ scores, scores.sum()
    favour = _favour(favours, lowest, squares, burden)
    records, snapshots = np.empty((RECORDS, 5)), np.empty((SNAPSHOTS, len(carriers)), np.int32)
    for record in range(RECORDS):
        for _ in range(steps // RECORDS):
            uniform = 2 * np.random.random()
            here = slot_table[int(np.random.random() * len(slot_table))]
            new = value_table[int(uniform * TABLE)] if uniform < 1 else int((uniform - 1) * len(values))
            if strata[new] != strata[here]:
                continue
            there, old = place[new], holds[here]
            change = values[new] - values[old]
            first, second = _move(rows, here, change, scores), _move(rows, there, -change, scores)
            new_squares, new_burden = squares + first[0] + second[0], burden + first[1] + second[1]
            new_favour = _favour(favours, lowest, new_squares, new_burden)
            forth = slot_chance[here] * value_chance[new] + slot_chance[there] * value_chance[old]
            back = slot_chance[here] * value_chance[old] + slot_chance[there] * value_chance[new]
            ratio = new_favour * back / (favour * forth)
            if len(log_odds):
                ratio *= np.exp((log_odds[here] - log_odds[there]) * change)
            if ratio >= 1 or np.random.random() < ratio:
                holds[here], holds[there], place[new], place[old] = new, old, here, there
                squares, burden, favour = new_squares, new_burden, new_favour
                for k in range(len(drift) if change else 0):
                    drift[k] += change * (covariates[here, k] - covariates[there, k])
            else:
                _move(rows, there, change, scores)
                _move(rows, here, -change, scores)
        records[record, 0], records[record, 1], records[record, 2] = squares, burden, favour
        adjusted = scores - low_rank @ drift if len(drift) else scores
        records[record, 3], records[record, 4] = adjusted @ adjusted, adjusted.sum()
        if record % (RECORDS // SNAPSHOTS) == 0:
            snapshots[record // (RECORDS // SNAPSHOTS)] = holds[carriers]
    return records, snapshots


def _picker(weights, least=0):
    """A table to pick from uniformly, and the chance that this gives each item."""
    counts = (
        np.diff(np.floor(np.append(0, np.cumsum(weights)) / weights.sum() * TABLE + 0.5)).astype(int) + least
    )
    return np.repeat(np.arange(len(weights)), counts), counts / counts.sum()


@dataclass
class Oracle:
    """Weighted arrangements of one gene. Every `RECORDS // SNAPSHOTS`-th has a snapshot."""

    squares: np.ndarray
    burdens: np.ndarray  # squared
    weights: np.ndarray
    carriers: np.ndarray
    snapshots: np.ndarray  # whose values the carriers have
    strata: np.ndarray  # values move only within these

    @classmethod
    def of(cls, genotypes, values, rng, steps, risks=None, covariates=None, strata=None):
        """`genotypes` is weighted, samples x variants.

        With `risks`, the values are cases, drawn given their number, and each arrangement's scores are
        adjusted for the `covariates`, as a new fit would do.
        """
        rows = sparse.csr_array(genotypes)
        reach = np.asarray(rows.sum(axis=1)) ** 2
        carriers, z = np.flatnonzero(reach), np.abs(values - values.mean()) / values.std()
        value_table, value_chance = _picker(z**2 / np.sum(z**2) + z**5 / np.sum(z**5))
        picks = (
            _picker(reach / reach.sum() + 0.3 * reach**3 / np.sum(reach**3), least=reach > 0),
            (value_table, (value_chance + 1 / len(values)) / 2),
        )
        holds, strata = np.arange(len(values)), np.zeros(len(values), int) if strata is None else strata
        for stratum in np.unique(strata) if risks is None else ():
            holds[strata == stratum] = rng.permutation(holds[strata == stratum])
        scores = rows.T @ (values[holds] - (0 if risks is None else risks))
        log_odds = np.empty(0) if risks is None else np.log(risks / (1 - risks))
        adjustment = np.empty((0, 0)), np.empty((0, 0)), np.empty(0)
        if risks is not None:
            weighted = covariates * (risks * (1 - risks))[:, None]
            low_rank = np.linalg.solve(covariates.T @ weighted, (rows.T @ weighted).T).T
            adjustment = covariates, np.ascontiguousarray(low_rank), (values - risks) @ covariates
        lowest = np.log(values.var() * np.array([rows.power(2).sum(), reach.sum()])) - 2
        favours, edges = np.ones((2, BINS)), np.exp(lowest[:, None] + (np.arange(BINS) + 0.5) / BINS_A_NEPER)
        arrays = (
            (rows.indptr.astype(np.int64), rows.indices.astype(np.int64), rows.data),
            values,
            log_odds,
            picks,
            strata,
        )
        for length in [max(steps // 12, RECORDS)] * LEARNING_ROUNDS + [steps]:
            records, snapshots = _walk(
                rng.integers(2**31), length, *arrays, holds, scores, favours, lowest, carriers, adjustment
            )
            weights = 1 / records[:, 2]
            found = cls(
                records[:, 0], records[:, 1] ** 2, weights / weights.sum(), carriers, snapshots, strata
            )
            for k, statistic in enumerate((found.squares, found.burdens)):
                seen = np.minimum(
                    edges[k], np.partition(statistic, -20)[-20]
                )  # no guesses beyond what was seen
                favours[k] = np.exp(-np.maximum(np.log(found.tails(statistic, seen)), DEEPEST))
        return cls(records[:, 3], records[:, 4] ** 2, found.weights, carriers, snapshots, strata)

    def tails(self, statistic, points):
        """The chance of exceeding each point, and half that of a tie with it."""
        order = np.argsort(-statistic)
        falling, mass = -statistic[order], np.append(0, np.cumsum(self.weights[order]))
        return sum(mass[np.searchsorted(falling, -points * (1 + slack))] for slack in (1e-7, -1e-7)) / 2

    def statistic(self, test, rhos, given=None):
        """For each arrangement, or for the `given` S'S and squared burdens. Larger is more extreme.

        SKAT-O's is from the true p-value of each mixture.
        """
        squares, burdens = given or (self.squares, self.burdens)
        if test != "skato":
            return squares if test == "skat" else burdens
        ps = [
            self.tails((1 - rho) * self.squares + rho * self.burdens, (1 - rho) * squares + rho * burdens)
            for rho in rhos
        ]
        return 1 / np.maximum(np.min(ps, axis=0), 1e-300)

    def relative_error(self, statistic, point):
        """Of a tail, from the chain's stretches."""
        beyond, whole = (
            own.reshape(BATCHES, -1).sum(axis=1)
            for own in (self.weights * (statistic >= point), self.weights)
        )
        return np.std(beyond / beyond.sum() - whole, ddof=1) * BATCHES**0.5

    def order(self, snapshot, n):
        """A whole permutation in which the carriers have a snapshot's values."""
        order, is_carrier, is_taken = np.empty(n, np.int32), np.zeros(n, bool), np.zeros(n, bool)
        is_carrier[self.carriers] = is_taken[self.snapshots[snapshot]] = True
        order[self.carriers], by_stratum = self.snapshots[snapshot], np.argsort(self.strata, kind="stable")
        order[by_stratum[~is_carrier[by_stratum]]] = by_stratum[~is_taken[by_stratum]]
        return order

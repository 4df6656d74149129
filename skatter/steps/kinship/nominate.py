"""Nominating pairs: those who share the most rare variants, and the relatives of a relative."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from skatter.arrays import Array, offsets_of, owners
from skatter.compiled.kernel import kernel
from skatter.io.folder import Folder
from skatter.io.store.store import Store
from skatter.steps.work import Work, load, save

NOMINEES = 64  # for each person
VARIANTS_IN_TASK, VARIANTS_AT_ONCE = 1 << 17, 1 << 10
FEWEST_PEOPLE_IN_TASK, MOST_TASKS = 25_000, 32
# Variants of one window count once for a pair, since a single old haplotype can hold several.
WINDOWS = 1024
SCORE_BITS = 16
MOST_LINKS = 500  # relatives of relatives, for the average person


def distinct(keys: Array) -> Array:
    """Sorted, which for millions of integers is far quicker than NumPy's `unique`."""
    keys = np.sort(keys)
    return keys[np.diff(keys, prepend=-1) > 0]


def keys_of(first: Array, second: Array, n_people: int) -> Array:
    """Each pair as one number: its earlier person * people + its later one."""
    keys: Array = np.minimum(first, second).astype(np.int64) * n_people + np.maximum(first, second)
    return keys


def list_carriers(folder: Folder, name: str, location: Folder, variants: Array, rows_name: str) -> None:
    """A task: write how many people carry each variant, and then who they are."""
    store, rows = Store(location), load(folder, rows_name)
    person = np.full(store.n_samples, -1, np.int32)
    person[rows] = np.arange(len(rows))
    counts, people = [], []
    for start in range(0, len(variants), VARIANTS_AT_ONCE):
        carriers = store.calls(variants[start : start + VARIANTS_AT_ONCE]).carriers
        kept = (carriers.values > 0.5) & (person[carriers.samples] >= 0)
        count = np.diff(offsets_of(kept)[carriers.offsets])
        counts.append(np.where(count > 1, count, 0))
        people.append(person[carriers.samples[kept & (count > 1)[owners(carriers.offsets)]]])
    save(folder, name, np.concatenate(counts + people).astype(np.int32))


@dataclass(frozen=True)
class RareCarriers:
    """The files of `list_carriers`, each with its number of variants."""

    folder: Folder
    n_people: int
    files: tuple[tuple[str, int], ...]

    @classmethod
    def write(
        cls, work: Work, stores: Sequence[Store], variants: Sequence[Array], rows: Array
    ) -> "RareCarriers":
        """`rows`, (stores, people), is each person's row in each store."""
        tasks = []
        for k, (store, in_store) in enumerate(zip(stores, variants)):
            save(work.folder, f"rows-{k}", rows[k])
            starts = range(0, len(in_store), VARIANTS_IN_TASK)
            tasks += [(store.folder, in_store[at : at + VARIANTS_IN_TASK], f"rows-{k}") for at in starts]
        names = work.run("Reading rare variants", "carriers", list_carriers, tasks)
        return cls(work.folder, rows.shape[1], tuple(zip(names, (len(chosen) for _, chosen, _ in tasks))))

    def read(self) -> tuple[Array, Array]:
        """Variant j's carriers are entries `offsets[j]` to `offsets[j + 1]` of the people."""
        parts = [np.split(load(self.folder, name), [size]) for name, size in self.files]
        counts, people = (np.concatenate(column) for column in zip(*parts))
        return offsets_of(counts), people

    def loads(self) -> Array:
        """How many of the variants each person shares with someone, (people,)."""
        loads = np.zeros(self.n_people, np.int64)
        for name, size in self.files:
            loads += np.bincount(load(self.folder, name)[size:], minlength=self.n_people)
        return loads


@kernel
def _carried(offsets: Array, people: Array, start: int, stop: int) -> tuple[Array, Array]:
    """The ascending variants of each person from `start` to `stop`, with their offsets."""
    bounds = np.zeros(stop - start + 1, np.int64)
    for person in people:
        if start <= person < stop:
            bounds[person - start + 1] += 1
    bounds = np.cumsum(bounds)
    filled, variants = bounds.copy(), np.empty(bounds[-1], np.int32)
    for j in range(len(offsets) - 1):
        for person in people[offsets[j] : offsets[j + 1]]:
            if start <= person < stop:
                variants[filled[person - start]] = j
                filled[person - start] += 1
    return bounds, variants


@kernel
def _best_partners(offsets: Array, people: Array, n_people: int, start: int, stop: int, most: int) -> Array:
    """(stop - start, most), best first, then -1. A variant with k carriers scores 1 + 2 log2(people / k)."""
    bounds, variants = _carried(offsets, people, start, stop)
    partners = np.full((stop - start, most), -1, np.int32)
    state = np.zeros(n_people, np.int32)  # the last window that a partner shared, above their score
    mask = (1 << SCORE_BITS) - 1
    for k in range(stop - start):
        carried = variants[bounds[k] : bounds[k + 1]]
        for j in carried:
            window = (1 + j * WINDOWS // (len(offsets) - 1)) << SCORE_BITS
            weight = 1 + int(2 * np.log2(n_people / (offsets[j + 1] - offsets[j])))
            for e in range(offsets[j], offsets[j + 1]):
                other = np.uint32(people[e])
                if state[other] < window:
                    state[other] = window + (state[other] & mask) + weight
        state[start + k] = 0  # never one's own partner
        best, scores = partners[k], np.zeros(most, np.int32)
        for j in carried:
            for e in range(offsets[j], offsets[j + 1]):
                other = np.uint32(people[e])
                score, state[other] = state[other] & mask, 0
                if score > scores[most - 1]:
                    at = most - 1
                    while at > 0 and scores[at - 1] < score:
                        best[at], scores[at] = best[at - 1], scores[at - 1]
                        at -= 1
                    best[at], scores[at] = other, score
    return partners


def nominate(folder: Folder, name: str, carriers: RareCarriers, start: int, stop: int) -> None:
    """A task."""
    save(folder, name, _best_partners(*carriers.read(), carriers.n_people, start, stop, NOMINEES))


def sharing_rare_variants(work: Work, carriers: RareCarriers, place: Array) -> Array:
    """The keys of the pairs in which one is among the other's best partners. `place` renumbers the people."""
    n = carriers.n_people
    size = max(FEWEST_PEOPLE_IN_TASK, -(-n // MOST_TASKS))
    tasks = [(carriers, start, min(start + size, n)) for start in range(0, n, size) if carriers.files]
    keys = [np.empty(0, np.int64)]
    for name, (_, start, _) in zip(work.run("Nominating pairs", "partners", nominate, tasks), tasks):
        partners = load(work.folder, name)
        keys.append(keys_of(place[start + np.nonzero(partners >= 0)[0]], place[partners[partners >= 0]], n))
    return distinct(np.concatenate(keys))


def sharing_a_relative(pairs: Array, n_people: int) -> Array:
    """The keys of the pairs that have a common relative, by the related `pairs`, (pairs, 2)."""
    graph = sparse.csr_array((np.ones(len(pairs), np.float32), tuple(pairs.T)), (n_people, n_people))
    graph = graph + graph.T
    n_relatives = np.diff(graph.indptr).astype(np.int64)
    # A contaminated sample seems related to thousands, who would all be paired with each other.
    order = np.argsort(n_relatives, kind="stable")
    links = graph[order[np.cumsum(n_relatives[order] ** 2) <= MOST_LINKS * n_people]]
    linked = sparse.triu(links.T @ links, 1, format="coo")
    return distinct(keys_of(linked.row, linked.col, n_people))

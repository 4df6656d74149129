"""The stages of a search for relatives, and the choice of which pairs each one measures.

What is found is (pairs, 7): the earlier person, the later one, and their counts.
"""

import logging
from dataclasses import dataclass

import numpy as np

from skatter.arrays import Array
from skatter.errors import InputError
from skatter.io.folder import Folder
from skatter.io.kinship.entries import FIRST_DEGREE, SECOND_DEGREE
from skatter.options.steps import SearchOptions
from skatter.steps.bits import Bits
from skatter.steps.kinship.full import is_dense
from skatter.steps.kinship.king import Noise, Threshold, add_counts, estimates, related_in_tile
from skatter.steps.kinship.nominate import RareCarriers, keys_of, sharing_a_relative, sharing_rare_variants
from skatter.steps.variants import COMMON_MAF, Survey, common_variants, rare_variants
from skatter.steps.work import Work, load, save

logger = logging.getLogger(__name__)

SMALL_COHORT = 10_000
FEWEST_RARE_VARIANTS = 20  # a second-degree relative then shares five on average
AUDITED_PEOPLE, PEOPLE_FOR_NOISE = 512, 200
MOST_MISSED_SHARE, MISSED_BY_CHANCE = 0.02, 2
PEOPLE_PER_CHANCE_PAIR, FEWEST_CHANCE_PAIRS = 20_000, 0.01
CLOSING_ROUNDS = 3
PAIRS_IN_TASK = 1 << 21
BLOCK_BYTES, LARGEST_BLOCK = 1 << 26, 8192
NONE_FOUND = np.empty((0, 7), np.int32)


def measure_list(folder: Folder, name: str, bits: Bits, pairs_name: str, threshold: Threshold) -> None:
    """A task. It holds one file of bits at a time, however many variants there are."""
    pairs = load(folder, pairs_name).astype(np.int64)
    start = int(pairs.min())
    shifted, counts = pairs - start, np.zeros((len(pairs), 5), np.int32)
    for index in range(len(bits.files)):
        add_counts(bits.of_file(index, start, bits.n_people), shifted, counts)
    admitted = threshold.admits(counts)
    save(folder, name, np.hstack([pairs[admitted].astype(np.int32), counts[admitted]]))


def measure_tile(
    folder: Folder, name: str, bits: Bits, rows: range, columns: range, threshold: Threshold
) -> None:
    """A task."""
    first, second = (bits.of_people(span.start, span.stop) for span in (rows, columns))
    save(
        folder, name, related_in_tile(first, rows.start, second, columns.start, threshold.least, threshold.z)
    )


def _gathered(work: Work, names: list[str]) -> Array:
    return np.concatenate([NONE_FOUND, *(load(work.folder, name) for name in names)])


def measure_pairs(work: Work, stem: str, bits: Bits, keys: Array, threshold: Threshold) -> Array:
    """The related among some pairs, (pairs,), each given as its earlier person * people + its later one."""
    tasks = []
    for start in range(0, len(keys), PAIRS_IN_TASK):
        if not work.folder.exists(name := f"{stem}-pairs-{start}"):
            pairs = np.divmod(keys[start : start + PAIRS_IN_TASK], bits.n_people)
            save(work.folder, name, np.column_stack(pairs).astype(np.int32))
        tasks.append((bits, name, threshold))
    return _gathered(work, work.run(f"Measuring {stem} pairs", stem, measure_list, tasks))


def measure_people(work: Work, bits: Bits, people: range, threshold: Threshold) -> Array:
    """The related among all pairs whose earlier person is one of these."""
    size = min(max(BLOCK_BYTES // (16 * bits.n_words), 256), LARGEST_BLOCK)
    tasks = [
        (bits, range(row, min(row + size, people.stop)), range(at, min(at + size, bits.n_people)), threshold)
        for row in range(people.start, people.stop, size)
        for at in range(row, bits.n_people, size)
    ]
    return _gathered(work, work.run("Comparing with everyone", f"tile-{people.start}", measure_tile, tasks))


@dataclass(frozen=True)
class Search:
    """People are numbered so that the first `n_compared` are those to compare with everyone."""

    work: Work
    bits: Bits
    noise: Noise
    options: SearchOptions
    n_compared: int

    @property
    def n(self) -> int:
        return self.bits.n_people

    def threshold(self, n_pairs: int) -> Threshold:
        if self.options.min_kinship is not None:
            return Threshold(self.options.min_kinship)
        return self._against_chance(n_pairs)

    def _against_chance(self, n_pairs: int) -> Threshold:
        chance_pairs = max(self.n / PEOPLE_PER_CHANCE_PAIR, FEWEST_CHANCE_PAIRS)
        return Threshold.against_chance(self.noise, n_pairs, chance_pairs)

    def keys(self, found: Array) -> Array:
        return keys_of(found[:, 0], found[:, 1], self.n)

    def joined(self, found: Array, more: Array) -> Array:
        both = np.concatenate([found, more])
        return both[np.unique(self.keys(both), return_index=True)[1]]

    def _nomination_works(self, compared: Array, nominated: Array, has_enough: Array) -> bool:
        """Whether it found the close relatives of people who were also compared with everyone."""
        is_close = estimates(np.ascontiguousarray(compared[:, 2:]))[0] >= SECOND_DEGREE
        audited = self.keys(compared[is_close & has_enough[compared[:, :2]].all(axis=1)])
        hits = int(np.isin(audited, self.keys(nominated)).sum())
        logger.info(
            f"Relatives: comparing {self.n_compared:,} people with everyone shows that rare variants "
            f"nominated {hits:,} of {len(audited):,} pairs of second degree or closer"
        )
        return len(audited) - hits <= max(MISSED_BY_CHANCE, MOST_MISSED_SHARE * len(audited))

    def _with_relatives_of_relatives(self, found: Array) -> Array:
        """Few pairs are measured here, so less is asked of each."""
        tried = np.empty(0, np.int64)
        for step in range(CLOSING_ROUNDS):
            keys = np.setdiff1d(sharing_a_relative(found[:, :2], self.n), np.append(tried, self.keys(found)))
            if not len(keys):
                break
            tried = np.append(tried, keys)
            more = measure_pairs(self.work, f"family{step + 1}", self.bits, keys, self.threshold(len(tried)))
            found = self.joined(found, more)
        return found

    def run(self, nominees: Array, has_enough: Array) -> tuple[Array, bool]:
        """Find the related pairs with their counts, (pairs, 7), and whether relatedness is dense.

        `has_enough` marks the people who carry enough rare variants.
        """
        n, n_compared = self.n, self.n_compared
        usual = self.threshold(len(nominees))
        strict = self.threshold(n_compared * n - n_compared * (n_compared + 1) // 2)
        nominated = measure_pairs(self.work, "nominated", self.bits, nominees, usual)
        found = measure_people(self.work, self.bits, range(n_compared), strict)
        if n_compared < n and not self._nomination_works(found, nominated, has_enough):
            logger.warning(
                "Relatives: rare variants miss too many relatives, so all pairs are compared. "
                "Check that a sample's ID means the same person in every store"
            )
            n_compared, strict = n, self.threshold(n * (n - 1) // 2)
            found = self.joined(
                found, measure_people(self.work, self.bits, range(self.n_compared, n), strict)
            )
        found = self._with_relatives_of_relatives(self.joined(found, nominated))
        if not (is_too_dense := is_dense(found[:, :2], self.bits)):
            self._report(n * (n - 1) // 2 if n_compared == n else len(nominees))
        return found, is_too_dense

    def _report(self, n_pairs: int) -> None:
        least = self.threshold(n_pairs).typical(self.noise)
        chance = self._against_chance(n_pairs).typical(self.noise)
        logger.info(
            f"Relatives: a kinship's standard error is about {self.noise.error:.4f}, and a pair is listed "
            f"from about {least:.4f}"
        )
        # A degree's expected kinship is sqrt(2) times its lower bound.
        bounds = {"first": FIRST_DEGREE, "second": SECOND_DEGREE, "third": SECOND_DEGREE / 2}
        unseen = [name for name, bound in bounds.items() if chance > 2**0.5 * bound - 0.5 * self.noise.error]
        if unseen:
            logger.warning(
                f"Relatives: there are too few common variants to see {unseen[0]}-degree relatives reliably, "
                f"as chance reaches a kinship of {chance:.3f}. Add a store with more, such as an array's"
            )


def _people_to_compare(has_enough: Array) -> Array:
    """Who is compared with everyone, (people,): those with too few rare variants, and some as a check."""
    n = len(has_enough)
    if n <= SMALL_COHORT or 2 * has_enough.sum() < n:
        return np.ones(n, bool)
    is_compared = ~has_enough
    served = np.flatnonzero(has_enough)
    is_compared[served[np.arange(AUDITED_PEOPLE) * len(served) // AUDITED_PEOPLE]] = True
    return is_compared


def search(work: Work, options: SearchOptions) -> tuple[Array, Array, bool]:
    """Find the related pairs, (pairs, 2); their counts, (pairs, 5); and whether relatedness is dense."""
    stores, rows, names = work.stores, work.rows, [source.name for source in work.sources]
    n = rows.shape[1]
    surveys = [Survey.of(store) for store in stores]
    common, rare = common_variants(stores, surveys, options.max_variants), rare_variants(surveys, n)
    del surveys
    if not any(map(len, common)):
        raise InputError(
            f"{names[0]}: relatives are measured at autosomal variants with a MAF of {COMMON_MAF:.0%} or "
            "more, and there are none. Add a store that has some, such as an array's"
        )
    used = ", ".join(
        f"{len(chosen):,} variants of {name}" for name, chosen in zip(names, common) if len(chosen)
    )
    logger.info(f"Relatives: measuring {n:,} samples at {used}")
    carriers = RareCarriers.write(work, stores, rare, rows)
    has_enough = carriers.loads() >= FEWEST_RARE_VARIANTS
    is_compared = _people_to_compare(has_enough)
    order = np.argsort(~is_compared, kind="stable")
    nominees = sharing_rare_variants(work, carriers, np.argsort(order))
    if not is_compared.all():
        logger.info(
            f"Relatives: {sum(map(len, rare)):,} rare variants nominate {len(nominees):,} pairs. "
            f"{np.sum(~has_enough):,} samples carry too few, and are compared with everyone"
        )
    else:
        reason = "" if n <= SMALL_COHORT else ", since there are too few rare variants to nominate some"
        logger.info(f"Relatives: comparing all {n * (n - 1) // 2:,} pairs{reason}")
    bits = Bits.write(work, stores, common, rows[:, order])
    # The last people, since those at the start may be there for having few calls.
    noise = Noise.of(bits.of_people(max(n - PEOPLE_FOR_NOISE, 0), n))
    found, is_too_dense = Search(work, bits, noise, options, int(is_compared.sum())).run(
        nominees, has_enough[order]
    )
    return order[found[:, :2]], np.ascontiguousarray(found[:, 2:]), is_too_dense

"""What a run's tiles add up to: counts, verdicts and leads. A worker goes through each block of traits."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from skatter.arrays import Array
from skatter.engine.job import Ticket, job_for
from skatter.engine.verdict import PValueCounts, Verdict
from skatter.runs.hits import ALPHA

TOP_SETS = 12
GATHERING_A_ROW = 3e-7  # seconds
# The best row of one trait and set. Sets, traits and kinds of row go by their ranks.
BEST_ROW = np.dtype([("strength", float), ("set", int), ("trait", int), ("kind", int)])


@dataclass
class Gathering:
    """What the tiles hold of some traits. Any other trait has zeros."""

    hit_p: float | None
    n_tests: Array  # each trait's p-values
    best: Array  # each trait's largest -log10 p
    leads: Array  # the hits and the top sets, strongest first
    statuses: Counter[str]
    verdicts: dict[int, Verdict]  # by the trait's rank
    tally: Counter[str]  # what became of the variants, in the block of the first trait that is tested

    @classmethod
    def empty(cls, n_traits: int, hit_p: float | None) -> "Gathering":
        by_trait = np.zeros(n_traits, int), np.zeros(n_traits)
        return cls(hit_p, *by_trait, np.empty(0, BEST_ROW), Counter(), {}, Counter())

    @classmethod
    def joined(cls, parts: Sequence["Gathering"]) -> "Gathering":
        whole = cls.empty(len(parts[0].best), parts[0].hit_p)
        for part in parts:
            whole.n_tests += part.n_tests
            whole.best += part.best
            whole.statuses.update(part.statuses)
            whole.tally.update(part.tally)
            whole.verdicts |= part.verdicts
        whole.verdicts = dict(sorted(whole.verdicts.items()))
        whole._keep_leads(np.concatenate([part.leads for part in parts]))
        return whole

    def note(self, sets: Array, traits: Array, strengths: Array, first_kind: int) -> None:
        """Count some sets' tests, and keep their best rows.

        `strengths` is sets x traits x deciding kinds: -log10 p, or -1. Thresholds only fall, so no hit is
        lost.
        """
        self.n_tests[traits] += np.sum(strengths >= 0, axis=(0, 2))
        rows: Array = np.empty(strengths.shape[:2], BEST_ROW)
        rows["strength"], rows["kind"] = strengths.max(axis=2), strengths.argmax(axis=2) + first_kind
        rows["set"], rows["trait"] = sets[:, None], traits
        self.best[traits] = np.maximum(self.best[traits], rows["strength"].max(axis=0))
        self._keep_leads(np.append(self.leads, rows[rows["strength"] >= 0]))

    def _keep_leads(self, rows: Array) -> None:
        rows = rows[np.lexsort([rows["trait"], rows["set"], -rows["strength"]])]
        self.leads = rows[self.is_hit(rows) | (np.arange(len(rows)) < TOP_SETS)]

    @property
    def thresholds(self) -> Array:
        """The p-value below which each trait has a hit."""
        if self.hit_p:
            return np.full(len(self.n_tests), self.hit_p)
        return np.asarray(ALPHA / np.maximum(self.n_tests, 1))

    def is_hit(self, rows: Array) -> Array:
        return np.asarray(rows["strength"] > -np.log10(self.thresholds[rows["trait"]]))


def gather_traits(ticket: Ticket, names: list[str], hit_p: float | None) -> Gathering:
    """A worker's task: go through some traits' rows, a window of sets at a time."""
    tiles = job_for(ticket).tiles
    manifest, every_set = tiles.manifest, tiles.ranks_of_sets(None)
    traits = np.array(sorted(tiles.trait_ranks[name] for name in names))
    found, counts = Gathering.empty(len(manifest.traits), hit_p), PValueCounts(manifest, traits)
    for sets in tiles.windows(every_set, len(traits)):
        table = tiles.read(sets, traits, ["mlog10p", "beta", "se", "status"])
        statuses = table["status"].value_counts().to_pylist()
        found.statuses.update({count["values"]: count["counts"] for count in statuses})
        strengths, betas, errors = (
            table[name].to_numpy().reshape(len(sets), len(traits), -1) for name in ("mlog10p", "beta", "se")
        )
        strengths = np.nan_to_num(strengths, nan=-1.0)
        found.note(sets, traits, strengths[:, :, manifest.deciding], manifest.deciding.start)
        counts.add(strengths[:, :, : len(manifest.mask_kinds)], betas, errors)
    found.verdicts = counts.verdicts()
    if manifest.tallied_trait in names:
        for tile in tiles.holding(every_set, np.array([tiles.trait_ranks[manifest.tallied_trait]])):
            found.tally.update(tiles.tally(tile))
    return found

"""Whether a trait's p-values are inflated, the likely cause, and what mends it.

True genes fill the far tail of the p-values, but a wrong model also shifts their bulk. So a trait is inflated
only where both are too full, or where the negative controls are. docs/model.md has the rule and its figures.
"""

import logging
from collections import defaultdict
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from skatter.arrays import Array
from skatter.runs.manifest import Manifest
from skatter.runs.results import write_tables
from skatter.runs.run_folder import RunFolder

logger = logging.getLogger(__name__)

# P-values are counted between these edges. The tail is the third band; the bulk is the first two.
EDGES = np.array([1, 0.3, 0.05, 1e-3])
TAIL_SHARE, BULK_SHARE = EDGES[2] - EDGES[3], (EDGES[1] - EDGES[2]) / (1 - EDGES[2])
# A polygenic trait with many true genes reached 1.56 in the tail and 1.12 in the bulk, and a batch effect
# never had less than 2.1 and 1.15. A milder tail counts only with a bulk that is surely too full.
FULL_TAIL, FULL_BULK, MILD_TAIL, SURE_BULK, FULL_CONTROL_TAIL = 1.7, 1.12, 1.3, 1.08, 1.5
STANDARD_ERRORS, FEWEST_SETS = 3, 100
# Batches push most burdens one way, by a mean z of 0.16 or more. Structure and true genes gave at most 0.1.
ONE_SIDED, LARGEST_Z = 0.12, 3
INFLATED = "inflated"
VERDICTS = pa.schema(
    {
        **dict.fromkeys(["trait", "verdict", "test"], pa.string()),
        **dict.fromkeys(["tail_ratio", "bulk_ratio", "control_tail_ratio", "mean_burden_z"], pa.float64()),
        **dict.fromkeys(["likely_cause", "remedy"], pa.string()),
    }
)


class Verdict(NamedTuple):
    """A row of verdicts.tsv. The ratios are those of the test that looks worst."""

    trait: str
    verdict: str
    test: str | None = None
    tail_ratio: float | None = None
    bulk_ratio: float | None = None
    control_tail_ratio: float | None = None
    mean_burden_z: float | None = None
    likely_cause: str | None = None
    remedy: str | None = None


class Excess(NamedTuple):
    """How full the tail and the bulk of one test's p-values are, over what the null gives."""

    n_sets: int
    tail: float
    bulk: float

    @classmethod
    def of(cls, counts: Array) -> "Excess":
        """Pool the counts of some masks, which are masks x `EDGES`. Masks overlap, so a set counts once."""
        below = counts.sum(axis=0)
        tail = (below[2] - below[3]) / max(below[0], 1) / TAIL_SHARE
        bulk = (below[1] - below[2]) / max(below[0] - below[2], 1) / BULK_SHARE
        return cls(int(counts[:, 0].max(initial=0)), float(tail), float(bulk))

    def _margin(self, share: float) -> float:
        return float(STANDARD_ERRORS * np.sqrt((1 - share) / share / max(self.n_sets, 1)))

    def has_tail_above(self, ratio: float) -> bool:
        return self.tail >= max(ratio, 1 + self._margin(TAIL_SHARE))

    @property
    def is_inflated(self) -> bool:
        if self.has_tail_above(FULL_TAIL) and self.bulk >= FULL_BULK:
            return True
        return self.has_tail_above(MILD_TAIL) and self.bulk >= SURE_BULK + self._margin(BULK_SHARE)


def _cause_and_remedy(manifest: Manifest, mean_z: float | None) -> tuple[str, str]:
    options = manifest.options | manifest.inputs
    if manifest.kind == "meta":
        return "an inflated study, or studies that share people", "read each study's own verdict"
    unused = " and ".join(f"--{name} auto" for name in ("pcs", "kinship") if not options.get(name))
    if abs(mean_z or 0) > ONE_SIDED:
        remedy = "add the batch to --covar" + ", or use --pcs auto" * (not options.get("pcs"))
        return "sequencing batches, since most burdens point one way", remedy
    if options.get("calibration") == "asymptotic":
        return "the normal law, which fails with few carriers", "leave out --calibration asymptotic"
    if unused:
        return "population structure or relatives", f"use {unused}"
    remedy = "add the study site or batch to --covar" + ", or use --loco auto" * (not options.get("loco"))
    return "a confounder that the genotypes do not show, or a highly polygenic trait", remedy


class PValueCounts:
    """Counts of some traits' p-values, which grow as the results are read. `traits` are their ranks."""

    def __init__(self, manifest: Manifest, traits: Array) -> None:
        self._manifest, self._tests, self._traits = manifest, manifest.settings.mask_tests, traits.tolist()
        shape = len(traits), len(manifest.mask_kinds)
        self._counts = np.zeros((*shape, len(EDGES)), int)
        self._burdens = [k for k, kind in enumerate(manifest.mask_kinds) if kind.test == "burden"]
        self._z_sums, self._n_burdens = np.zeros(shape[0]), np.zeros(shape[0])

    def add(self, strengths: Array, betas: Array, errors: Array) -> None:
        """Count some sets' rows. Each array is sets x traits x kinds, and a strength is -log10 p or -1."""
        for number, edge in enumerate(-np.log10(EDGES)):
            self._counts[:, :, number] += np.count_nonzero(strengths >= edge, axis=0)
        with np.errstate(divide="ignore", invalid="ignore"):
            z = (betas[:, :, self._burdens] / errors[:, :, self._burdens]).clip(-LARGEST_Z, LARGEST_Z)
        self._z_sums += np.nansum(z, axis=(0, 2))
        self._n_burdens += np.count_nonzero(~np.isnan(z), axis=(0, 2))

    def _verdict(self, number: int, trait: str) -> Verdict:
        is_control = np.array(list(self._manifest.controls.values()))
        by_test = self._counts[number].reshape(len(is_control), len(self._tests), -1).swapaxes(0, 1)
        judged = []
        for test, counts in zip(self._tests, by_test):
            overall, control = Excess.of(counts), Excess.of(counts[is_control])
            is_inflated = overall.is_inflated or control.has_tail_above(FULL_CONTROL_TAIL)
            judged.append((is_inflated, overall.tail, test, overall, control))
        is_inflated, _, test, overall, control = max(judged)
        if overall.n_sets < FEWEST_SETS:
            return Verdict(trait, "too_few_sets")
        mean_z = float(self._z_sums[number] / self._n_burdens[number]) if self._n_burdens[number] else None
        figures = test, overall.tail, overall.bulk, control.tail if control.n_sets else None, mean_z
        if not is_inflated:
            return Verdict(trait, "ok", *figures)
        return Verdict(trait, INFLATED, *figures, *_cause_and_remedy(self._manifest, mean_z))

    def verdicts(self) -> dict[int, Verdict]:
        """Judge each trait. They are given by rank."""
        names = list(self._manifest.traits)
        return {rank: self._verdict(number, names[rank]) for number, rank in enumerate(self._traits)}


def announce(run: RunFolder, verdicts: list[Verdict]) -> list[str]:
    """Write verdicts.tsv and log the verdicts. Return the warnings, one for each likely cause."""
    table = pa.Table.from_pylist([verdict._asdict() for verdict in verdicts], VERDICTS)
    write_tables(run.folder, "verdicts", VERDICTS, [table])
    by_cause = defaultdict(list)
    for verdict in verdicts:
        if verdict.verdict == INFLATED:
            by_cause[verdict.likely_cause, verdict.remedy].append(verdict.trait)
    warnings = [
        f"Verdict: the p-values of {', '.join(traits)} are inflated, so hits may be false. "
        f"The likely cause is {cause}. To mend it, {remedy}"
        for (cause, remedy), traits in by_cause.items()
    ]
    for warning in warnings:
        logger.warning(warning)
    if count := sum(verdict.verdict == "ok" for verdict in verdicts):
        logger.info(f"Verdict: no sign of inflation in {count:,} of {len(verdicts):,} traits")
    return warnings

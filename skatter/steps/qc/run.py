"""The step that measures each sample, and flags those that stand out. It removes nobody."""

import logging
from dataclasses import dataclass
from itertools import compress

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from skatter.arrays import Array
from skatter.stats.models.design import Design
from skatter.stats.models.strata import find_strata
from skatter.steps.matrix import common_matrix
from skatter.steps.pca.common import common_components
from skatter.steps.qc.counting import SampleCounts, count_calls
from skatter.steps.qc.duplicates import duplicate_pairs
from skatter.steps.step import Step
from skatter.steps.variants import Survey
from skatter.steps.work import Work

logger = logging.getLogger(__name__)

OUTLYING = 5.0  # robust standard deviations
# A missing rate is flagged above the first if it is an outlier too, and above the second always.
NOTABLE_MISSING, HIGH_MISSING = 0.02, 0.1
# The inbreeding coefficient on X is near 1 for a male, and near 0 for a female. It needs so many expected
# calls.
MALE_ABOVE, FEMALE_BELOW, FEWEST_X_HETS = 0.8, 0.5, 10


def _within_ancestry(metrics: Array, components: Array) -> Array:
    """Turn metrics x samples into robust z-scores, given the components and within their clusters."""
    design = Design.of(components, [f"PC{k}" for k in range(components.shape[1])])
    residuals = np.array([design.residual(row) for row in np.nan_to_num(metrics)])
    strata = find_strata(components.T, np.abs(residuals))
    for members in (strata == stratum for stratum in range(strata.max() + 1)):
        centred = residuals[:, members] - np.median(residuals[:, members], axis=1, keepdims=True)
        # The median absolute deviation is 0 if most counts are equal, so the 90th centile stands in.
        residuals[:, members] = centred * 1.645 / (np.quantile(np.abs(centred), 0.9, axis=1)[:, None] + 1e-9)
    return residuals


def _sexes(male: Array | None, female: Array | None, n: int) -> Array:
    sexes = np.full(n, None, object)
    for name, marked in (("male", male), ("female", female)):
        sexes[np.zeros(n, bool) if marked is None else marked] = name
    return sexes


def _duplicates(work: Work, pairs: Array, counts: SampleCounts) -> tuple[Array, Array]:
    """Name each sample's duplicate or identical twin, and mark all of a set but the best called."""
    n, ids = work.rows.shape[1], work.sources[0].samples.iid.take(work.rows[0]).to_numpy(zero_copy_only=False)
    names, ranks = np.full(n, None, object), np.argsort(np.argsort(counts.n_missing, kind="stable"))
    names[pairs] = ids[pairs[:, ::-1]]
    count, people = csgraph.connected_components(
        sparse.coo_array((np.ones(len(pairs)), pairs.T), (n, n)), False
    )
    best = np.full(count, n)
    np.minimum.at(best, people, ranks)
    return names, ranks > best[people]


@dataclass(frozen=True)
class SampleChecks(Step):
    title, flag, file_name = "Samples", "--remove", "qc.tsv"

    build: str

    @property
    def choices(self) -> object:
        return self.build

    def make(self, work: Work, location: str) -> dict[str, bytes]:
        counts, samples, n = count_calls(work, self.build), self.sources[0].samples, work.rows.shape[1]
        with np.errstate(all="ignore"):
            missing = counts.n_missing / (counts.n_missing + counts.n_called)
            heterozygosity = counts.n_het / counts.n_called
            ti_tv = np.where(
                counts.n_transversions > 0, counts.n_transitions / counts.n_transversions, np.nan
            )
            inbreeding = np.where(
                counts.x_expected_het >= FEWEST_X_HETS, 1 - counts.x_het / counts.x_expected_het, np.nan
            )
        stated = _sexes(samples.male, samples.female, len(samples))[work.rows[0]]
        inferred = _sexes(inbreeding > MALE_ABOVE, inbreeding < FEMALE_BELOW, n)

        components, duplicate_of, is_duplicate = np.empty((n, 0)), np.full(n, None, object), np.zeros(n, bool)
        inside, surveys = work.inside("components"), [Survey.of(store) for store in work.stores]
        if (matrix := common_matrix(inside, surveys)) and (common := common_components(inside, matrix)):
            components = common.scores
            duplicate_of, is_duplicate = _duplicates(work, duplicate_pairs(inside, matrix[0].bits), counts)
        else:
            logger.warning(
                "Samples: common variants are too few to tell ancestry or duplicates. Add an array's store"
            )
        if np.isnan(inbreeding).all():
            logger.info("Samples: X has too few common variants to infer sex")
        # Roots make counts' spread even, and the share of transitions is steadier than their ratio.
        shares = counts.n_transitions / np.maximum(counts.n_transitions + counts.n_transversions, 1)
        metrics = np.array([np.sqrt(missing), heterozygosity, np.sqrt(counts.n_singletons + 1), shares])
        z = _within_ancestry(metrics, components)
        flags = {
            "missing_rate": (missing > HIGH_MISSING) | ((missing > NOTABLE_MISSING) & (z[0] > OUTLYING)),
            "heterozygosity": np.abs(z[1]) > OUTLYING,
            "singletons": (z[2] > OUTLYING) & (counts.n_singletons > OUTLYING),
            "ti_tv": np.abs(z[3]) > OUTLYING,
            "sex": (stated != inferred) & stated.astype(bool) & inferred.astype(bool),
            "duplicate": is_duplicate,
        }
        listed = np.array(
            [",".join(compress(flags, row)) for row in np.transpose([*flags.values()]).tolist()], object
        )
        causes = "".join(f"; {marked.sum():,} for {flag}" for flag, marked in flags.items() if marked.any())
        logger.info(f"Samples: {np.count_nonzero(listed):,} of {n:,} are flagged in {location}{causes}")
        columns = dict(zip(counts._fields[:-2], counts))
        columns |= {
            "missing_rate": missing,
            "heterozygosity": heterozygosity,
            "ti_tv": ti_tv,
            "x_inbreeding": inbreeding,
        }
        columns |= {"stated_sex": stated, "inferred_sex": inferred, "duplicate_of": duplicate_of}
        return {"": work.table(columns | {"flags": np.where(listed == "", np.array(None), listed)})}

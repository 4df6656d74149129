"""--dry-run: what matches, and how much work there is. Nothing is imported, fitted or written."""

import logging
import time
from collections.abc import Sequence

import numpy as np

from skatter.engine.cluster.progress import duration
from skatter.engine.stages import balanced_parts
from skatter.importing.sources import open_sources
from skatter.nulls.scheduling import dealt, fit_seconds
from skatter.options.scan import ScanOptions
from skatter.runs.tiles import WINDOW_ROWS
from skatter.scan import costs
from skatter.scan.checks import check_options
from skatter.scan.losses import TOO_COMMON, log_losses
from skatter.scan.preparation import Prepared
from skatter.stats.settings import SET_TESTS

logger = logging.getLogger(__name__)


def dry_run(genotypes: Sequence[object], options: ScanOptions) -> None:
    check_options(options)
    started, sources = time.process_time(), open_sources(genotypes, options.genotypes)
    prepared = Prepared.of(options, sources, None, lambda *_: "")
    plan, phenotypes, reading = prepared.plan, prepared.phenotypes, time.process_time() - started
    examples = (name for rows in plan.unmatched_rows() for name in rows["variant"].unique()[:10].to_pylist())
    if unmatched := list(dict.fromkeys(examples))[:10]:
        logger.warning(f"Unmatched, for example: {', '.join(unmatched)}")
    planned = {
        TOO_COMMON: int(plan.sets["n_too_common"].to_numpy().sum()),
        "go on to the missing-rate and MAF filters": int(plan.sets["n_members"].to_numpy().sum()),
    }
    log_losses(plan.left_out | planned)
    traits, n_blocks = list(phenotypes.tested.values()), len(dealt(phenotypes, list(phenotypes.traits)))
    rows_a_set = sum(1 if test in SET_TESTS else plan.costs.n_masks for test in plan.settings.tests)
    n_rows, by_set = len(plan.sets) * len(phenotypes.traits) * rows_a_set, plan.costs.of(traits)
    logger.info(
        f"Work: {len(plan.sets):,} sets ({np.sum(~plan.filled):,} with no variant to test), "
        f"{n_rows:,} result rows, {n_blocks * (len(balanced_parts(by_set, n_blocks)) - 1):,} tiles"
    )
    fits = sum(map(fit_seconds, traits)) * (len(plan.chroms()) if options.traits.loco else 1)
    fits += costs.single_variant_seconds(plan.single_entries, len(traits))
    seconds = reading + costs.slowness() * (costs.STARTING + fits + by_set.sum() + n_rows * costs.A_ROW)
    worker = costs.worker_bytes(traits, int(phenotypes.selected.sum()), plan.costs.entries.max())
    command = max(costs.peak_bytes(), costs.A_PROCESS + min(n_rows, WINDOW_ROWS) * costs.A_WINDOW_ROW)
    caveat = "" if all(source.store for source in sources) else ", apart from reading the genotypes"
    in_other_units = f" ({duration(seconds)})" if seconds >= 120 else ""
    logger.info(
        f"Estimate: about {seconds:,.0f} s{in_other_units} on one core{caveat}, with "
        f"{worker / 1e9:.1f} GB in each worker and {command / 1e9:.1f} GB in the command. Nothing was written"
    )

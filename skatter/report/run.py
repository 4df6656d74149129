"""Writing a run's report, in this process or on workers.

The imports are inside the functions, so that a command that has workers loads none of the page's code.
"""

import logging
from typing import TYPE_CHECKING

from skatter.engine.cluster.pool import Pool
from skatter.io.folder import Folder
from skatter.io.scratch import SCRATCH, Parcel, remove_scratch
from skatter.runs.run_folder import RunFolder

if TYPE_CHECKING:
    from skatter.report.overview import Share
    from skatter.runs.hiding import Hiding

logger = logging.getLogger(__name__)

REPORT = "report.html"
A_TRAIT_SECONDS, A_ROW_SECONDS = 1e-3, 3e-7


def share_of_traits(folder: Folder, names: list[str]) -> "Parcel[Share]":
    from skatter.report.overview import Overview

    run = RunFolder(folder)
    return Parcel.of(Overview.of(run, run.manifest(), set(names)).share(), folder)


def page_of_shares(folder: Folder, shares: "list[Parcel[Share]]") -> None:
    from skatter.report.overview import Overview
    from skatter.report.page import page_of

    run = RunFolder(folder)
    overview = Overview.joined(run, run.manifest(), [share.open() for share in shares])
    folder.write(REPORT, page_of(run, overview, None))


def report_page(run: RunFolder, hiding: "Hiding | None") -> bytes:
    """Make the page in this process."""
    from skatter.report.overview import Overview
    from skatter.report.page import page_of

    manifest = run.manifest()
    return page_of(run, Overview.of(run, manifest, manifest.traits, hiding), hiding)


def write_report(run: RunFolder, pool: Pool | None = None, hiding: "Hiding | None" = None) -> None:
    manifest, n_rows = run.manifest(), sum(run.finished_totals().statuses.values())
    if pool and pool.has_workers and not hiding:
        seconds = len(manifest.traits) * A_TRAIT_SECONDS + n_rows * A_ROW_SECONDS
        tasks = [(run.folder, block.traits) for block in manifest.blocks]
        shares = pool.run(None, share_of_traits, tasks, seconds)
        pool.run(None, page_of_shares, [(run.folder, shares)], 0)
        # The folder is no longer locked, and another command may have begun to use it.
        for share in shares:
            run.folder.remove(share.name)
        if not run.folder.names(SCRATCH):
            remove_scratch(run.folder)
    else:
        run.folder.write(REPORT, report_page(run, hiding))
    logger.info(f"Report: {run}/{REPORT}")

"""Which of the genotyped samples are left by --keep and --remove."""

import logging
from dataclasses import replace

import numpy as np

from skatter.arrays import Array
from skatter.errors import InputError
from skatter.io.samples import Samples
from skatter.io.tables.formats import open_table
from skatter.io.tables.sample_lists import listed_in, read_sample_list
from skatter.io.tables.text import Hints
from skatter.options.scan import TraitOptions
from skatter.options.values import TableSource

logger = logging.getLogger(__name__)


def _listed(source: TableSource, samples: Samples, id_column: str | None, *, may_match_nobody: bool) -> Array:
    if isinstance(source, str):
        location, listed = source, read_sample_list(source, samples, id_column)
    else:
        location = "the list of " + ("remove" if may_match_nobody else "keep")
        table = open_table(source, "sample", Hints(id_column if id_column in source else None))
        listed = replace(listed_in(table), source=location)
    # IIDs that match under other FIDs are a mistake, not people who have already gone.
    if may_match_nobody and not samples.count_among(listed.iid) and not listed.count_among(samples.iid):
        example = f" (such as {listed.shown(0)})" if len(listed) else ""
        logger.warning(f"Samples: nobody in {location}{example} is genotyped, so it changes nothing")
        return np.zeros(len(samples), bool)
    found = samples.rows_in(listed, repeats=True) >= 0
    logger.info(f"Samples: {found.sum():,} of the {len(listed):,} in {location} are genotyped")
    return found


def selected_samples(options: TraitOptions, samples: Samples, genotyped: Array) -> Array:
    """Several files of --keep add up, as do several of --remove."""
    for flag, locations, keeping in (("--keep", options.keep, True), ("--remove", options.remove, False)):
        if locations:
            lists = [
                _listed(location, samples, options.id_column, may_match_nobody=not keeping)
                for location in locations
            ]
            left = genotyped & (np.logical_or.reduce(lists) == keeping)
            logger.info(
                f"Samples: {flag} removes {genotyped.sum() - left.sum():,}, and leaves {left.sum():,}"
            )
            genotyped = left
    if not genotyped.any():
        raise InputError("no sample is left after --keep and --remove")
    return genotyped

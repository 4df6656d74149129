"""The variants of --condition, as they are found in studies' summaries."""

import logging
from collections.abc import Mapping, Sequence

import numpy as np
import pyarrow as pa

from skatter.arrays import Array
from skatter.io.alleles import trimmed
from skatter.io.catalog.matching import parsed_sites
from skatter.io.genome import chromosome
from skatter.io.tables.table import some
from skatter.io.text.lines import TEXT
from skatter.runs.summaries import SetSummary

logger = logging.getLogger(__name__)

# Keys of a run's tally. The last is followed by a variant's name.
CONDITIONED, LACKING, FOUND = "conditioned", "lacking a condition", "condition "


def _site(chrom: str, position: int, *alleles: str) -> tuple[object, ...]:
    position, *either_order = trimmed(position, *alleles)
    return chromosome(chrom), position, frozenset(either_order)


class ChosenVariants:
    """A name is an ID, or a position with both alleles in either order."""

    def __init__(self, names: Sequence[str]) -> None:
        rows, chroms, positions, refs, alts = parsed_sites(pa.array(names, TEXT))
        sites = map(_site, chroms.to_pylist(), positions.tolist(), refs.to_pylist(), alts.to_pylist())
        self._names, self._positions = set(names), positions
        self._by_site = {site: names[row] for site, row in zip(sites, rows)}

    def names_in(self, summary: SetSummary) -> Array:
        """Give each of a summary's variants its name in --condition, or an empty one."""
        names = np.array([name if name in self._names else "" for name in summary.id], object)
        for k in np.flatnonzero(np.isin(summary.position, self._positions) & (names == "")):
            site = _site(
                summary.chrom[k], int(summary.position[k]), summary.allele[k], summary.other_allele[k]
            )
            names[k] = self._by_site.get(site, "")
        return names


def log_conditioning(names: Sequence[str], tally: Mapping[str, int]) -> None:
    """Say how many sets were conditioned, and which variants could not be used."""
    logger.info(f"--condition: {tally.get(CONDITIONED, 0):,} sets are conditioned on the variants near them")
    if absent := [name for name in names if FOUND + name not in tally]:
        logger.warning(
            f"--condition: no set is conditioned on {some(absent)}, which no study's summaries hold. "
            "Scan with --summary-variants, or make REMETA's LD files with buffers"
        )
    if count := tally.get(LACKING):
        logger.warning(
            f"--condition: in {count:,} sets, a study lacks a variant that others have, so its scores "
            "are not conditioned on it"
        )

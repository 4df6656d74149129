"""Whether a set raises or lowers a trait, which the page shows by a point's shape."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from skatter.arrays import Array
from skatter.runs.hiding import COUNTS, SUBJECT, Hiding
from skatter.runs.manifest import Manifest
from skatter.stats.association.choosing import needing
from skatter.stats.association.registry import EXPOSURE


@dataclass(frozen=True)
class TraitRows:
    """One trait's part of some rows of the result table. Each array is sets x kinds of row."""

    table: pa.Table
    places: Array  # in the table
    strengths: Array
    betas: Array


def columns_needed(hiding: Hiding | None) -> list[str]:
    return ["mlog10p", "beta", *((*SUBJECT, *COUNTS, "status") if hiding else ())]


def _telling_kinds(manifest: Manifest) -> Array:
    """Mark, for each kind of row, the masks' rows whose effect may speak for it.

    Those are its own mask's. For the omnibus test they are those of all masks but the controls.
    """
    n_tests, controls = len(manifest.settings.mask_tests), np.array(list(manifest.controls.values()))
    is_searched = controls if controls.all() else ~controls
    masks = [
        *np.eye(len(controls), dtype=bool).repeat(n_tests, axis=0),
        *[is_searched] * len(manifest.settings.set_tests),
    ]
    is_interaction = np.isin([kind.test for kind in manifest.mask_kinds], needing(EXPOSURE))
    return np.asarray(np.repeat(masks, n_tests, axis=1) & ~is_interaction)


class Directions:
    """A result's direction is the sign of the effect in its mask's strongest burden test."""

    def __init__(self, manifest: Manifest, hiding: Hiding | None) -> None:
        self._telling, self._hiding = _telling_kinds(manifest), hiding

    def of(self, rows: TraitRows, sets: Array, kinds: Array) -> Array:
        """Give 1, -1, or 0 where there is no effect or it is hidden. `sets` and `kinds` are (results,)."""
        of_masks = slice(self._telling.shape[1])
        is_telling = self._telling[kinds] & ~np.isnan(rows.betas[sets, of_masks])
        chosen = np.where(is_telling, np.nan_to_num(rows.strengths[sets, of_masks]), -1).argmax(axis=1)
        betas = rows.betas[sets, chosen]
        if self._hiding:
            betas = self._hiding.of_sets(rows.table.take(rows.places[sets, chosen]))["beta"].to_numpy()
        return np.asarray(np.sign(np.nan_to_num(betas)) * is_telling.any(axis=1), np.int8)

"""Matching Python's arrays to each other by their labels: pandas's indexes, and xarray's coordinates."""

import logging
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from skatter.errors import InputError

logger = logging.getLogger(__name__)

FITTED = "the null model"
# The coordinates that name each dimension of a store, as sgkit has them.
LABELS = {"samples": "sample_id", "variants": "variant_id"}


def _is_xarray(values: object) -> bool:
    """Importing xarray to ask would slow every call."""
    return hasattr(values, "dims") and hasattr(values, "coords")


def _labels_along(array: Any, dimension: str) -> pd.Index:
    """Give a DataArray's labels for one dimension, or row numbers if it has none."""
    names = [name for name in (*LABELS.values(), "IID", dimension) if name in array.coords]
    name = next((name for name in names if array[name].dims == (dimension,)), None)
    return pd.Index(array[name].values) if name else pd.RangeIndex(array.sizes[dimension])


def as_pandas(values: Any) -> Any:
    """Turn a DataArray into a series or dataframe with a row for each sample. Anything else is kept."""
    if not _is_xarray(values) or values.ndim not in (1, 2):
        return values
    if "samples" in values.dims:
        values = values.transpose("samples", ...)
    labels = [_labels_along(values, dimension) for dimension in values.dims]
    if values.ndim == 1:
        return pd.Series(values.values, labels[0], name=values.name)
    return pd.DataFrame(values.values, *labels)


def _counts_rows(index: pd.Index) -> bool:
    return bool(index.equals(pd.RangeIndex(len(index))))


def _as_text(index: pd.Index) -> pd.Index:
    return index.to_flat_index().map(str)


def shared_index(given: Mapping[str, object]) -> pd.Index | None:
    """Check that pandas objects label their rows alike, since rows go by position; and give those labels.

    An index that only counts rows may differ from the others.
    """
    indexes = {
        name: values if isinstance(values, pd.Index) else values.index
        for name, values in given.items()
        if isinstance(values, pd.Series | pd.DataFrame) or (name == FITTED and isinstance(values, pd.Index))
    }
    if not indexes:
        return None
    first = min(indexes, key=lambda name: _counts_rows(indexes[name]))
    for name, index in indexes.items():
        if len(index) != len(indexes[first]) or index.equals(indexes[first]):
            continue
        ours, theirs = _as_text(index), _as_text(indexes[first])
        if len(rows := np.flatnonzero(ours != theirs)):
            labels = f"row {rows[0] + 1:,} is {theirs[rows[0]]} and {ours[rows[0]]}"
            cause = f"{first} and {name} have different indexes: {labels}"
            if not _counts_rows(index) or set(ours) == set(theirs):
                raise InputError(f"{cause}. Align them with .loc, or pass .to_numpy() to match by position")
            logger.warning(f"{cause}. The second only counts rows, so they are matched by position")
    return indexes[first]


def in_order_of(samples: pd.Index | None, genotypes: Any) -> Any:
    """Put a DataArray's samples in the null model's order, by label. Other genotypes are only checked."""
    frame = as_pandas(genotypes)
    if frame is genotypes or samples is None or _counts_rows(samples) or _counts_rows(frame.index):
        shared_index({FITTED: samples, "genotypes": frame})
        return frame
    wanted, held = _as_text(samples.get_level_values(-1)), _as_text(frame.index)
    if wanted.equals(held):
        return frame
    is_numbered = samples.name is None and samples.dtype.kind in "iu"  # what is left of row numbers
    if is_numbered and len(wanted) == len(held) and not wanted.isin(held).any():
        logger.warning(f"{FITTED} only numbers its rows, so the genotypes are matched to it by position")
        return frame
    if not held.is_unique:
        raise InputError(
            f"genotypes has the sample {held[held.duplicated()][0]} twice, so labels cannot match"
        )
    if len(absent := np.flatnonzero((rows := held.get_indexer(wanted)) < 0)):
        raise InputError(
            f"{len(absent):,} samples of the null model, such as {wanted[absent[0]]}, are not in genotypes "
            f"(such as {held[0]}). Fit it to those who are, or pass .values to match by position"
        )
    return frame.iloc[rows]


def check_order(labels: pd.Index, others: object, what: str) -> None:
    """Refuse values that go by position, if their labels are the same ones in another order."""
    if isinstance(others, pd.Index) and len(others) == len(labels) and not others.equals(labels):
        ours, theirs = _as_text(others), _as_text(labels)
        if set(ours) == set(theirs) and len(rows := np.flatnonzero(ours != theirs)):
            raise InputError(
                f"{what} are in another order: number {rows[0] + 1:,} is {ours[rows[0]]}, not "
                f"{theirs[rows[0]]}. Align them with .loc, or pass .to_numpy() to match by position"
            )

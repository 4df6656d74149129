"""Python's own dicts and lists, where an option takes files. Each becomes the dataframe of such a file."""

import logging
import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sized
from typing import TYPE_CHECKING

from skatter.errors import InputError
from skatter.options.values import is_file

if TYPE_CHECKING:
    import pandas

logger = logging.getLogger(__name__)

# So that a mistyped file is reported as that, and not taken for a sample or a label.
FILE_NAME = re.compile(r"/|\.(txt|tsv|csv|gz|zst|id|ids|list|fam|psam|masks?|parquet|xlsx)$", re.IGNORECASE)


def _holds_no_file(value: object) -> bool:
    if value is None or isinstance(value, str | os.PathLike) or hasattr(value, "columns"):
        return False
    items = list(value) if isinstance(value, Iterable) else [value]
    texts = [item for item in items[:100] if isinstance(item, str)]
    if any(isinstance(item, os.PathLike) or hasattr(item, "columns") for item in items):
        return False
    return bool(items) and not any(is_file(text) or FILE_NAME.search(text) for text in texts)


def _listed(value: object) -> list[str]:
    if isinstance(value, str):
        return [item.strip() for item in value.split(",")]
    return [str(item) for item in (value if isinstance(value, Iterable) else [value])]


def _pairs(groups: Mapping[object, object], option: str, *columns: str) -> "pandas.DataFrame":
    import pandas

    members = {str(name): _listed(listed) for name, listed in groups.items()}
    if not members or not all(members.values()):
        empty = next((name for name, listed in members.items() if not listed), "the dict")
        raise InputError(f"{option}: {empty} is empty")
    return pandas.DataFrame(
        [(name, one) for name, listed in members.items() for one in listed], columns=columns
    )


def _samples(value: Iterable[object], option: str) -> "pandas.DataFrame":
    """IIDs, (FID, IID) pairs, or a series of booleans with the IIDs as its index."""
    import pandas

    value = pandas.Series(value) if isinstance(value, Mapping) else value
    if isinstance(value, pandas.Series) and pandas.api.types.is_bool_dtype(value):
        if value.index.name is None and value.index.dtype.kind in "iu":
            raise InputError(f"{option}: booleans must be indexed by IID; name the index if it holds the IDs")
        value = value.index[value]
    items = sorted(value, key=str) if isinstance(value, set | frozenset) else list(value)
    if pandas.api.types.infer_dtype(items) == "boolean":
        raise InputError(f"{option} takes sample IDs. Booleans need to be a series that is indexed by them")
    if items and all(isinstance(item, tuple | list) and len(item) == 2 for item in items):
        return pandas.DataFrame(items, columns=["FID", "IID"])
    return pandas.DataFrame({"IID": pandas.Series(items, dtype=None if items else str)})


def as_tables(given: Mapping[str, object]) -> dict[str, object]:
    """The options, with dataframes in place of any collections in `masks`, `sets`, `keep` and `remove`."""
    tables, sets, masks = dict(given), given.get("sets"), given.get("masks")
    if isinstance(sets, Mapping):
        tables["sets"] = _pairs(sets, "sets", "set", "variant")
    elif isinstance(sets, list | tuple) and sets and all(isinstance(listed, list | tuple) for listed in sets):
        tables["sets"] = _pairs(
            {f"set{k}": listed for k, listed in enumerate(sets, 1)}, "sets", "set", "variant"
        )
    if isinstance(masks, Mapping):
        tables["masks"] = _pairs(masks, "masks", "mask", "label")
    elif isinstance(masks, list | tuple) and _holds_no_file(masks):
        tables["masks"] = _pairs({"+".join(_listed(mask)): mask for mask in masks}, "masks", "mask", "label")
    for option in ("keep", "remove"):
        if isinstance(value := given.get(option), Iterator):
            value = tables[option] = list(value)
        if isinstance(value, Iterable) and _holds_no_file(value):
            tables[option] = _samples(value, option)
    if isinstance(remove := tables.get("remove"), Sized) and not len(remove):
        tables["remove"] = None
    if isinstance(keep := tables.get("keep"), Sized) and not len(keep) and not isinstance(keep, list | tuple):
        raise InputError("keep is empty, which leaves no sample")
    if isinstance(keep, list | tuple) and not keep:
        logger.warning("keep is an empty list, so every sample is kept")
    return tables

"""A store as an xarray dataset."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import DTypeLike

from skatter.arrays import Array, owners
from skatter.io.folder import Folder
from skatter.io.store.store import Store, changed_error

if TYPE_CHECKING:
    import xarray

DENSE_ELEMENTS = 1 << 24


def _reopened(folder: Folder, fingerprint: str) -> Store:
    if (store := Store(folder)).fingerprint != fingerprint:
        raise changed_error(folder)
    return store


def _chunk(folder: Folder, fingerprint: str, name: str, block_id: tuple[int, ...] = ()) -> Array:
    return _reopened(folder, fingerprint).chunk(name, block_id[0])


def _dosages(folder: Folder, fingerprint: str, step: int, block_id: tuple[int, ...] = ()) -> Array:
    """One block of `call_dosage`: (at most `step` variants, samples)."""
    store = _reopened(folder, fingerprint)
    variants = np.arange(block_id[0] * step, min((block_id[0] + 1) * step, store.n_variants))
    calls = store.calls(variants)
    dosages = np.zeros((len(variants), store.n_samples), np.float32)
    dosages[owners(calls.carriers.offsets), calls.carriers.samples] = calls.carriers.values
    dosages[owners(calls.missing.offsets), calls.missing.samples] = np.nan
    return np.where(store.at("variant_minor_allele", variants)[:, None] == 0, 2 - dosages, dosages)


def as_dataset(store: Store) -> "xarray.Dataset":
    """A store as a dataset of lazy, checksummed arrays. `call_dosage` counts the ALT allele."""
    import dask.array
    import xarray

    def lazy(
        function: Callable[..., Array], argument: str | int, shape: list[int], step: int, dtype: DTypeLike
    ) -> object:
        layout = dask.array.core.normalize_chunks((step, *shape[1:]), tuple(shape))
        meta = np.empty((0,) * len(shape), dtype)
        name = f"skatter-{store.fingerprint}-{argument}"
        if not shape[0]:
            return meta
        return dask.array.map_blocks(
            function, store.folder, store.fingerprint, argument, chunks=layout, meta=meta, name=name
        )

    variables = {}
    for name in store.array_names:
        array = store.array(name)
        dimensions = store.metadata.array_attributes[name]["_ARRAY_DIMENSIONS"]
        variables[name] = dimensions, lazy(_chunk, name, array["shape"], array["chunks"][0], array["dtype"])
    step = max(1, DENSE_ELEMENTS // store.n_samples)
    variables["call_dosage"] = (
        ["variants", "samples"],
        lazy(_dosages, step, [store.n_variants, store.n_samples], step, np.float32),
    )
    dataset = xarray.Dataset(variables, attrs=store.attributes)
    # The index is not named `samples`, so that .sel(samples=...) still goes by position.
    dataset = dataset.set_coords(["sample_id", "variant_id"]).set_xindex("sample_id")
    dataset.encoding |= {"source": store.folder.location, "skatter_token": dask.base.tokenize(dataset)}
    return dataset


def unchanged_source(dataset: "xarray.Dataset") -> str | None:
    """Where a dataset from `as_dataset` is stored, unless it has been subset or edited since."""
    import dask.base

    token = dataset.encoding.get("skatter_token")
    return dataset.encoding["source"] if token and token == dask.base.tokenize(dataset) else None

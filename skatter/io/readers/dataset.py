"""VCF Zarr stores and sgkit-style xarray datasets."""

import logging
import math
import os
from collections.abc import Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING, TypeGuard, cast

import numpy as np
import pyarrow as pa
from numpy.typing import ArrayLike

from skatter.arrays import Array, offsets_of
from skatter.errors import InputError
from skatter.io.readers.base import (
    Entries,
    Partition,
    Reader,
    Record,
    allele_dosages,
    clear_failed,
    entries_of,
    failed_calls,
    partition_count,
    unlike_reference,
)
from skatter.io.readers.batch import has_passed
from skatter.io.samples import Samples
from skatter.io.text.lines import TEXT

if TYPE_CHECKING:
    import xarray

logger = logging.getLogger(__name__)

DOSAGES = ("call_dosage", "call_DS")
BLOCK_VARIANTS, BLOCK_SAMPLES = 1000, 10_000


def is_dataset(source: object) -> TypeGuard["xarray.Dataset"]:
    """Whether this is an xarray dataset. Importing xarray to ask would slow every command."""
    return hasattr(source, "data_vars")


def _text(values: ArrayLike) -> list[str]:
    return [
        value.decode() if isinstance(value, bytes) else str(value) for value in np.asarray(values).tolist()
    ]


class DatasetReader(Reader):
    """Reads the store at `path`, or else `dataset`. A partition is [first variant, stop]."""

    def __init__(self, path: str, hard_calls: bool = False, dataset: "xarray.Dataset | None" = None) -> None:
        super().__init__(path, hard_calls)
        self.dataset = dataset

    def _open(self) -> "xarray.Dataset":
        dataset = self.dataset
        if dataset is None:
            import xarray

            try:  # masking would turn the zeros of a format-2 store into NaN
                dataset = xarray.open_zarr(self.path, consolidated=False, mask_and_scale=False, chunks=None)
            except (OSError, ValueError, KeyError) as error:
                raise InputError(
                    f"{self.path}: this is not a skatter store or a VCF Zarr store ({error})"
                ) from None
        for names in (
            ["sample_id"],
            ["variant_contig"],
            ["variant_position"],
            ["variant_allele"],
            ["call_genotype", *DOSAGES],
        ):
            if not any(name in dataset.variables for name in names):
                raise InputError(f"{self.path} has no {names[0]} array")
        return dataset

    def files(self) -> list[str]:
        return sorted(os.path.join(folder, name) for folder, _, names in os.walk(self.path) for name in names)

    def knows_reference(self) -> bool:
        """Whether the store was made from a VCF. One made from PLINK's files has no FILTER."""
        return "variant_filter" in self._open()

    def samples(self) -> Samples:
        dataset = self._open()
        family = pa.array(_text(dataset["sample_family_id"]), TEXT) if "sample_family_id" in dataset else None
        male, female = (
            dataset[name].values if name in dataset else None for name in ("sample_male", "sample_female")
        )
        return Samples(self.path, pa.array(_text(dataset["sample_id"]), TEXT), family, male, female=female)

    def _block_shape(self, dataset: "xarray.Dataset") -> tuple[int, int]:
        calls = next(dataset[name] for name in ("call_genotype", *DOSAGES) if name in dataset)
        return tuple(calls.encoding.get("chunks", (BLOCK_VARIANTS, BLOCK_SAMPLES))[:2])

    def partitions(self, n_samples: int) -> list[Partition]:
        dataset = self._open()
        for absence in self._absent_chunks() if self.dataset is None else ():
            logger.warning(f"{self.path}: {absence}. That is right only if the store is complete")
        total = dataset.sizes["variants"]
        block = self._block_shape(dataset)[0]
        step = block * max(1, math.ceil(total / block / partition_count(total * n_samples // 16)))
        return [[first, min(first + step, total)] for first in range(0, total, step)]

    def _absent_chunks(self) -> list[str]:
        """Describe any absent chunks of calls, for a warning.

        Zarr reads a lost chunk as its fill value, but writers also omit a chunk that is all fill.
        """
        import zarr

        group, found = zarr.open_group(self.path, mode="r"), []
        for name in ("call_genotype", *DOSAGES):
            array = group.get(name)
            if isinstance(array, zarr.Array) and (absent := array.nchunks - array.nchunks_initialized):
                fill: object = array.metadata.fill_value or 0
                found.append(
                    f"{absent:,} of {name}'s {array.nchunks:,} chunks are absent, and are read as {fill}"
                )
        return found

    def records(self, partition: Partition, n_samples: int) -> Iterator[Record]:
        dataset = self._open()
        step, width = self._block_shape(dataset)
        contigs = _text(dataset["contig_id"] if "contig_id" in dataset else dataset.attrs.get("contigs", []))
        start, stop = cast(Sequence[int], partition)
        for first in range(start, stop, step):
            block = dataset.isel(variants=slice(first, min(first + step, stop)))
            size = block.sizes["variants"]
            ids = _text(block["variant_id"]) if "variant_id" in block else ["."] * size
            passed = block["variant_pass"].values if "variant_pass" in block else np.ones(size, bool)
            if "variant_filter" in block:
                filters = np.array(_text(dataset["filter_id"]))
                passed = np.array(
                    [has_passed(filters[is_set]) for is_set in block["variant_filter"].values.astype(bool)]
                )
            calls = _Block(block, width, self.hard_calls, self.path)
            sites = zip(
                block["variant_contig"].values.tolist(),
                block["variant_position"].values.tolist(),
                block["variant_allele"].values,
            )
            for k, (contig, position, padded) in enumerate(sites):
                alleles = [allele for allele in _text(padded) if allele] or ["."]
                chrom = contigs[contig] if contigs and isinstance(contig, int) else str(contig)
                read = partial(calls.read, k, len(alleles), chrom, f"{self.path}, {chrom}:{position}")
                yield Record(chrom, position, ids[k] or ".", alleles, bool(passed[k]), read)


class _Block:
    """The calls of some variants, made sparse one stretch of samples at a time."""

    def __init__(self, block: "xarray.Dataset", width: int, hard_calls: bool, name: str) -> None:
        self.block, self.width, self.hard_calls, self.name = block, width, hard_calls, name
        self.sparse: tuple[Array, Array, dict[str, Array]] | None = None

    def _load(self) -> tuple[Array, Array, dict[str, Array]]:
        names = {"calls": "call_genotype"} if "call_genotype" in self.block else {}
        dosage = next((name for name in DOSAGES if name in self.block), None)
        if dosage and not (self.hard_calls and names):
            names["dosages"] = dosage
        if "call_FT" in self.block:
            names["filters"] = "call_FT"
        variants, samples, kept = [], [], []
        for first in range(0, self.block.sizes["samples"], self.width):
            part = self.block[list(names.values())].isel(samples=slice(first, first + self.width))
            try:
                arrays = {
                    role: np.atleast_3d(part[name].transpose("variants", "samples", ...).values)
                    for role, name in names.items()
                }
            except (RuntimeError, ValueError, OSError) as error:
                raise InputError(f"{self.name}: a chunk of calls is damaged ({error})") from None
            if "calls" in arrays and arrays["calls"].dtype.kind == "f":
                raise InputError(
                    f"{self.name}: call_genotype holds floats; open the store with mask_and_scale=False"
                )
            if "filters" in arrays:
                failed = failed_calls(arrays.pop("filters")[..., 0].astype(object))
                arrays = {role: values.copy() for role, values in arrays.items()}  # not the user's own
                clear_failed(failed, arrays.get("calls"), arrays.get("dosages"))
            marked = (
                unlike_reference(arrays["calls"]) if "calls" in arrays else arrays["dosages"][..., 0] != 0
            )
            if "dosages" in arrays:
                marked |= (arrays["dosages"] > 0).any(axis=2)
            variant, sample = np.divmod(np.flatnonzero(marked), part.sizes["samples"])
            variants.append(variant)
            samples.append(sample + first)
            kept.append({role: values[variant, sample] for role, values in arrays.items()})
        variant = np.concatenate(variants)
        order = np.argsort(variant, kind="stable")
        offsets = offsets_of(np.bincount(variant, minlength=self.block.sizes["variants"]))
        by_role = {role: np.concatenate([k[role] for k in kept])[order] for role in kept[0]}
        return offsets, np.concatenate(samples)[order], by_role

    def read(self, variant: int, n_alleles: int, chrom: str, place: str) -> list[Entries]:
        self.sparse = self.sparse or self._load()
        offsets, samples, arrays = self.sparse
        span = slice(offsets[variant], offsets[variant + 1])
        calls, dosages = (arrays[role][span] if role in arrays else None for role in ("calls", "dosages"))
        return [
            entries_of(values, samples[span])
            for values in allele_dosages(calls, dosages, n_alleles, self.hard_calls, chrom, place)
        ]

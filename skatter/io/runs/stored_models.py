"""Null models, and the samples that they were fitted to, as files of a run folder."""

import io
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from skatter.arrays import Array
from skatter.stats.models.model import Model
from skatter.stats.models.registry import stored_model


def _encode(arrays: Mapping[str, Array]) -> memoryview:
    """NumPy's own format: the names, then each array. An .npz would checksum them a second time."""
    buffer = io.BytesIO()
    for value in (np.array(list(arrays)), *arrays.values()):
        np.save(buffer, value, allow_pickle=False)
    return buffer.getbuffer()


def _decode(data: bytes) -> dict[str, Array]:
    buffer = io.BytesIO(data)
    return {name: np.load(buffer) for name in np.load(buffer).tolist()}


def encode_model(model: Model) -> memoryview:
    return _encode({"kind": np.array(model.kind), **model.to_arrays()})


def decode_model(data: bytes) -> Model:
    arrays = _decode(data)
    if "kind" not in arrays:  # format 1 had two kinds, and one calibration for all of a model's traits
        arrays["kind"] = np.array("binary" if len(arrays["mean"]) else "quantitative")
        arrays["calibrations"] = arrays["calibration"].repeat(len(arrays["traits"]))
    return stored_model(str(arrays["kind"])).from_arrays(arrays)


@dataclass(frozen=True)
class AnalysedSamples:
    rows: Array  # stores x samples: each one's row in each store
    male: Array  # samples

    def encode(self) -> memoryview:
        return _encode(vars(self))

    @classmethod
    def decode(cls, data: bytes) -> "AnalysedSamples":
        return cls(**_decode(data))

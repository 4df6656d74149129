"""Null models, and the people and covariates that they share, as files of a run folder."""

import io
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from skatter.arrays import Array
from skatter.io.tables.covariates import Covariate
from skatter.stats.models.covariates import Covariates
from skatter.stats.models.model import Model
from skatter.stats.models.registry import stored_model


def encode_arrays(arrays: Mapping[str, Array]) -> memoryview:
    """NumPy's own format: the names, then each array. An .npz would checksum them a second time."""
    buffer = io.BytesIO()
    for value in (np.array(list(arrays)), *arrays.values()):
        np.save(buffer, value, allow_pickle=False)
    return buffer.getbuffer()


def decode_arrays(data: bytes) -> dict[str, Array]:
    buffer = io.BytesIO(data)
    return {name: np.load(buffer) for name in np.load(buffer).tolist()}


def marked_rows(bits: Array) -> Array:
    """The rows that `np.packbits` marked."""
    return np.flatnonzero(np.unpackbits(bits).view(bool)).astype(np.int32)


def encode_model(model: Model, analysed: Array) -> memoryview:
    """Encode a model for the run folder. `analysed` has a bit for each person."""
    shared_arrays = {"kind": np.array(model.kind), "analysed": analysed, "mixing": model.covariates.mixing}
    return encode_arrays(shared_arrays | model.to_arrays())


def decode_model(data: bytes, table: Array, columns: Array, model_rows: Array) -> Model:
    """Decode a stored model. `columns` are those of the people's `table` of covariates that it uses.

    Format 1 kept a model's covariates beside its residuals, for `model_rows`, which are rows of that table.
    """
    arrays = decode_arrays(data)
    if "kind" in arrays:
        covariates = Covariates(table, marked_rows(arrays["analysed"]), columns, arrays["mixing"])
    else:
        n_traits, matrix = len(arrays["traits"]), np.zeros((len(table), arrays["rows"].shape[1]))
        matrix[model_rows] = arrays["rows"]
        covariates = replace(Covariates.of_matrix(matrix[:, :-n_traits]), people=model_rows)
        arrays["kind"] = np.array("binary" if len(arrays["mean"]) else "quantitative")
        arrays["calibrations"] = arrays["calibration"].repeat(n_traits)
        arrays["residuals"] = arrays["rows"][:, -n_traits:].copy()
    return stored_model(str(arrays["kind"])).from_arrays(arrays, covariates)


def encode_covariate(name: str, covariate: Covariate) -> memoryview:
    arrays = {"name": np.array(name), "values": covariate.values}
    arrays["is_imputed"] = np.array(covariate.is_imputed)
    return encode_arrays(
        arrays if covariate.levels is None else arrays | {"levels": np.array(covariate.levels)}
    )


def decode_covariate(data: bytes) -> tuple[str, Covariate]:
    arrays = decode_arrays(data)
    levels = arrays["levels"].tolist() if "levels" in arrays else None
    return str(arrays["name"]), Covariate(arrays["values"], levels, is_imputed=bool(arrays["is_imputed"]))


@dataclass(frozen=True)
class StoredPeople:
    """Those whom any trait may analyse."""

    rows: Array  # stores x people: each one's row in each store
    male: Array  # people

    def encode(self) -> memoryview:
        return encode_arrays(vars(self))

    @classmethod
    def decode(cls, data: bytes) -> "StoredPeople":
        return cls(**decode_arrays(data))

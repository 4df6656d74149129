"""What decides a run's results, so that a run resumes only if none of it has changed."""

import hashlib
import json
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from skatter.arrays import Array
from skatter.io.folder import fingerprint
from skatter.io.text.decoding import check_size
from skatter.options.declaration import Group, declared, flag_of, values_of
from skatter.options.values import is_file

if TYPE_CHECKING:
    import pandas

VCF_SUFFIXES = (".vcf", ".vcf.gz", ".vcf.bgz", ".bcf")
# The input that ties each --loco file to its trait. A run that 0.2.0 or 0.1.0 began lacks it.
PREDICTIONS = "predictions"
# These options' files are read a block at a time.
OF_ANY_SIZE = ("sets", "anno", "scores", "weights", "frequencies")


def digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:16]


def digest_of_cohort(genotypes: list[str], analysed: Array) -> str:
    """Hash who is analysed, as `digest` would with their bits in hexadecimal, but several times as fast."""
    text = f'[{json.dumps(genotypes)}, "{analysed.tobytes().hex()}"]'
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def digest_of_arrays(*arrays: Array) -> str:
    found = hashlib.sha256()
    for array in arrays:
        found.update(np.ascontiguousarray(array).data)
    return found.hexdigest()[:16]


def _dataframe_fingerprint(table: "pandas.DataFrame") -> str:
    import pandas

    frame = table.reset_index()
    values = pandas.util.hash_pandas_object(frame).to_numpy().tobytes().hex()
    # The hash of the values does not tell a category from a number, or the order of its levels.
    categories = [
        [str(name), bool(dtype.ordered), *map(str, dtype.categories)]
        for name, dtype in frame.dtypes.items()
        if dtype.name == "category" and (dtype.ordered or dtype.categories.dtype.kind in "iuf")
    ]
    return digest([values, list(map(str, frame)), *categories])


def _file_fingerprint(option: str, name: str, hash_files: Callable[[list[str]], Iterable[str]]) -> str:
    if name.endswith(VCF_SUFFIXES):
        return fingerprint(name, sample_large=True)
    if option not in OF_ANY_SIZE:
        check_size(name, in_blocks=True)
    return next(iter(hash_files([name])))


@dataclass(frozen=True)
class Request:
    kind: str
    options: dict[str, object]  # those that are not defaults or files
    inputs: dict[str, list[str]]  # each option's files, as fingerprints
    files: dict[str, list[str]]  # their names, which may change between attempts

    @classmethod
    def of(
        cls,
        kind: str,
        options: Group,
        hash_files: Callable[[list[str]], Iterable[str]] = partial(map, fingerprint),
    ) -> "Request":
        request, values = cls(kind, {}, {}, {}), values_of(options)
        for option in declared(type(options)):
            name, value = option.name, values[option.name]
            if not option.affects_results:
                continue
            if option.kind.names_files != "never" and isinstance(value, tuple):
                words = []
                for item in value:
                    if not isinstance(item, str):
                        request.add_input(name, "a dataframe", _dataframe_fingerprint(item))
                    elif option.kind.names_files == "always" or is_file(item):
                        request.add_input(name, item, _file_fingerprint(name, item, hash_files))
                    else:
                        words.append(item)
                value = tuple(words)
            if value != option.default:
                request.options[name] = value
        return request

    def add_input(self, option: str, name: str, mark: str) -> None:
        self.inputs.setdefault(option, []).append(mark)
        self.files.setdefault(option, []).append(name)

    @property
    def id(self) -> str:
        return digest([self.kind, self.options, self.inputs])

    def changes_from(self, earlier: "Request") -> dict[str, str]:
        """Say in words how each option differs from an earlier request's."""
        if earlier.kind != self.kind:
            return {"": f"it holds a {earlier.kind}"}
        changes = {}
        for name in sorted({*self.options, *earlier.options}):
            now, then = self.options.get(name), earlier.options.get(name)
            if _as_text(now) != _as_text(then):
                changes[name] = f"{flag_of(name)} was {shown_value(then)} and is now {shown_value(now)}"
        for name in sorted({*self.inputs, *earlier.inputs}):
            is_recorded = name != PREDICTIONS or name in earlier.inputs
            if is_recorded and self.inputs.get(name) != earlier.inputs.get(name):
                files = _clipped(", ".join(earlier.files.get(name, []))) or "none"
                changes[name] = f"the {name.replace('_', '-')} input has changed (it was {files})"
        return changes


def _clipped(text: str) -> str:
    return text if len(text) <= 500 else f"{text[:250]} ... {text[-250:]}"


def shown_value(value: object) -> str:
    """Word a value of a request's `options`, or None, for a message."""
    return _clipped(_as_text(value))


def _as_text(value: object) -> str:
    if value is None:
        return "the default"
    return ",".join(map(str, value)) if isinstance(value, list | tuple) else str(value)

"""The two shapes that set files take, whatever their format."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa

from skatter.arrays import Array
from skatter.errors import InputError
from skatter.io.sets.fields import FieldTable


@dataclass(frozen=True)
class Listing:
    """One row for each variant of each set."""

    source: str
    format: str
    sets: pa.DictionaryArray
    variants: pa.Array
    lines: Array
    labels: pa.Array | None = None
    domains: pa.Array | None = None
    weights: Array | None = None
    places: dict[str, tuple[str, int]] = field(default_factory=dict)  # where the file says that a set is
    unit: str = "line"
    weights_multiply: bool = False  # the rule's weights, as GMMAT's do; others replace them
    fields: FieldTable | None = None

    def error(self, row: int, cause: str) -> InputError:
        return InputError(f"{self.source}, {self.unit} {self.lines[row]}: {cause}")

    def take(self, rows: Array) -> "Listing":
        """The listing of only `rows`, which is (kept rows,)."""
        return replace(
            self,
            sets=self.sets.take(rows).dictionary_decode().dictionary_encode(),
            variants=self.variants.take(rows),
            lines=self.lines[rows],
            labels=None if self.labels is None else self.labels.take(rows),
            domains=None if self.domains is None else self.domains.take(rows),
            weights=None if self.weights is None else self.weights[rows],
            fields=self.fields.take(rows) if self.fields and self.fields.fields else None,
        )


@dataclass(frozen=True)
class Regions:
    """Closed, 1-based intervals. A set may have several."""

    source: str
    format: str
    sets: pa.DictionaryArray
    chroms: pa.Array
    starts: Array
    ends: Array

    @classmethod
    def join(cls, parts: Sequence["Regions"]) -> "Regions":
        """Join several files' regions. Those with one name are one set."""
        sets = pa.concat_arrays([part.sets.dictionary_decode() for part in parts]).dictionary_encode()
        starts, ends = (
            np.concatenate(bounds) for bounds in zip(*((part.starts, part.ends) for part in parts))
        )
        source = " or ".join(part.source for part in parts)
        return cls(
            source, parts[0].format, sets, pa.concat_arrays([part.chroms for part in parts]), starts, ends
        )

    def take(self, rows: Array) -> "Regions":
        """The regions of only `rows`, which is (kept rows,)."""
        sets = self.sets.take(rows).dictionary_decode().dictionary_encode()
        return Regions(
            self.source, self.format, sets, self.chroms.take(rows), self.starts[rows], self.ends[rows]
        )

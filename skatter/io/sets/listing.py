"""The two shapes that set files take, whatever their format."""

from dataclasses import dataclass, field

import pyarrow as pa

from skatter.arrays import Array
from skatter.errors import InputError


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

    def error(self, row: int, cause: str) -> InputError:
        return InputError(f"{self.source}, {self.unit} {self.lines[row]}: {cause}")


@dataclass(frozen=True)
class Regions:
    """Closed, 1-based intervals. A set may have several."""

    source: str
    format: str
    sets: pa.DictionaryArray
    chroms: pa.Array
    starts: Array
    ends: Array

"""Who is in a file, and how one file's samples match another's."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from skatter.arrays import Array, offsets_of
from skatter.errors import InputError
from skatter.io.text.buffers import buffers_of, text_of
from skatter.io.text.lines import TEXT, clip


def join_text(left: pa.Array, right: pa.Array, glue: str) -> pa.Array:
    return pc.binary_join_element_wise(left, right, pa.scalar(glue, TEXT))


def positions_in(wanted: pa.Array, known: pa.Array) -> Array:
    """Where each wanted value first stands among the known, or -1."""
    return np.array(pc.index_in(wanted, value_set=known).fill_null(-1).to_numpy(), np.int64)


@dataclass(frozen=True)
class Samples:
    source: str
    iid: pa.Array
    fid: pa.Array | None = None
    male: Array | None = None
    traits: dict[str, pa.Array] = field(default_factory=dict)  # the columns of a .fam or .psam
    place: Callable[[int], str] = lambda row: f"sample {row + 1}"
    female: Array | None = None  # someone who is neither has no known sex

    def __len__(self) -> int:
        return len(self.iid)

    def take(self, rows: Array) -> "Samples":
        """Keep some samples' IDs."""
        return Samples(self.source, self.iid.take(rows), None if self.fid is None else self.fid.take(rows))

    def to_arrays(self) -> dict[str, Array]:
        """Give the IDs as arrays of numbers, to be stored."""
        arrays: dict[str, Array] = {}
        for name, ids in (("iid", self.iid), ("fid", self.fid)):
            if ids is not None:
                offsets, text = buffers_of(ids)
                arrays |= {
                    name: text[offsets[0] : offsets[-1]],
                    f"{name}_lengths": np.diff(offsets).astype(np.uint16),
                }
        return arrays

    @classmethod
    def of_arrays(cls, source: str, arrays: Mapping[str, Array]) -> "Samples":
        names = [name for name in ("iid", "fid") if name in arrays]
        return cls(source, *(text_of(offsets_of(arrays[f"{name}_lengths"]), arrays[name]) for name in names))

    @property
    def families(self) -> pa.Array | None:
        """The FIDs, or None if there are none. PLINK then writes 0 for every one."""
        if self.fid is None or pc.all(pc.is_in(self.fid, pa.array(["0", ""], TEXT))).as_py():
            return None
        return self.fid

    def shown(self, row: int) -> str:
        return clip(
            self.iid[row].as_py() if self.families is None else f"{self.families[row]} {self.iid[row]}"
        )

    def same_as(self, other: "Samples") -> bool:
        mine, theirs = self.families, other.families
        return self.iid.equals(other.iid) and (mine is None or theirs is None or mine.equals(theirs))

    def _keys(self, other: "Samples") -> tuple[pa.Array, pa.Array]:
        if self.families is not None and other.families is not None:
            return join_text(self.families, self.iid, "\t"), join_text(other.families, other.iid, "\t")
        # A VCF or BGEN that PLINK exported names its samples FID_IID.
        options = [(self.iid, other.iid)]
        if self.fid is not None:
            options.append((join_text(self.fid, self.iid, "_"), other.iid))
        if other.fid is not None:
            options.append((self.iid, join_text(other.fid, other.iid, "_")))
        return max(options, key=lambda keys: len(pc.unique(keys[0].filter(pc.is_in(*keys)))))

    def count_among(self, names: pa.Array) -> int:
        """How many different samples these names hold, as IID or as FID_IID."""
        spellings = [self.iid] if self.fid is None else [self.iid, join_text(self.fid, self.iid, "_")]
        distinct = pc.unique(names)
        return max(int(pc.is_in(distinct, spelling).true_count) for spelling in spellings)

    def rows_in(self, other: "Samples", *, repeats: bool = False) -> Array:
        """Each sample's row in `other`, or -1. A sample that stands twice is an error, unless `repeats`."""
        mine, theirs = self._keys(other)
        codes = pa.concat_arrays([mine, theirs]).dictionary_encode().indices.to_numpy()
        my_codes = codes[: len(mine)]
        found = codes[len(mine) :]
        counts = [np.bincount(side, minlength=len(codes)) for side in (my_codes, found)]
        shared = (counts[0] > 0) & (counts[1] > 0)
        if not shared.any():
            example = f"such as {other.shown(0)}" if len(other) else "it has none"
            raise InputError(
                f"no sample of {other.source} ({example}) is in {self.source} (such as {self.shown(0)})"
            )
        for samples, side, count in ((self, my_codes, counts[0]), (other, found, counts[1]))[
            : 1 if repeats else 2
        ]:
            if len(twice := np.flatnonzero(shared[side] & (count[side] > 1))):
                first, second = np.flatnonzero(side == side[twice[0]])[:2]
                cause = (
                    f"{samples.shown(first)} stands twice, "
                    f"at {samples.place(first)} and {samples.place(second)}"
                )
                if samples.shown(first) != samples.shown(second):
                    cause = (
                        f"IID {clip(samples.iid[first].as_py())} is not unique, "
                        "so both files need an FID column"
                    )
                raise InputError(f"{samples.source}: {cause}")
        rows = np.full(len(codes), -1)
        rows[found] = np.arange(len(found))
        return np.asarray(rows[my_codes])

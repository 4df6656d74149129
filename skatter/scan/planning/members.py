"""Which variants are in which sets, with what label and weight."""

import logging
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from skatter.arrays import Array, expand_ranges
from skatter.io.sets.masks import AND, UNLABELLED
from skatter.io.sorted_rows import KEY, SortedRows, numbers_of, with_columns
from skatter.io.tally import Tally

Place = tuple[str, int, int]
VARIANT_BITS = 36


@dataclass(frozen=True)
class Members:
    """One entry for each variant of each set, sorted by set and then variant."""

    names: list[str]
    set: Array
    variant: Array
    labels: list[str]
    label: Array
    weight: Array | None = None
    places: dict[str, Place] = field(default_factory=dict)
    are_regions: bool = False
    unmatched: tuple[SortedRows, ...] = ()  # each file's
    weights_multiply: bool = False
    labelled_by: str = ""  # the format that the labels came from

    def where(self, kept: Array) -> "Members":
        weight = None if self.weight is None else self.weight[kept]
        sets, variants, labels = self.set[kept], self.variant[kept], self.label[kept]
        return replace(self, set=sets, variant=variants, label=labels, weight=weight)

    @property
    def keys(self) -> Array:
        return np.asarray(self.set.astype(np.int64) << VARIANT_BITS | self.variant)

    def only(self, sets: Array) -> "Members":
        """Some of the sets, in the order given."""
        starts = np.searchsorted(self.set, sets)
        lengths = np.searchsorted(self.set, sets, "right") - starts
        members, names = self.where(expand_ranges(starts, lengths)), [self.names[k] for k in sets.tolist()]
        return replace(members, names=names, set=np.repeat(np.arange(len(sets)), lengths))


def _with_joined_labels(members: Members, repeat: Array, tally: Tally) -> Members:
    """The first of a member's entries takes the labels of all. `repeat` marks the later entries."""
    first = np.maximum.accumulate(np.where(repeat, 0, np.arange(len(repeat))))
    several: dict[int, set[str]] = {}
    for entry in np.flatnonzero(members.label != members.label[first]).tolist():
        member_labels = several.setdefault(
            first[entry], set(members.labels[members.label[first[entry]]].split(AND))
        )
        member_labels.update(members.labels[members.label[entry]].split(AND))
    if not several:
        return members
    message = "Annotations: {count} set members have several labels, and are in the masks of each"
    tally.add(logging.INFO, message, len(several))
    number, label = {name: k for k, name in enumerate(members.labels)}, members.label.copy()
    for entry, member_labels in several.items():
        label[entry] = number.setdefault(AND.join(sorted(member_labels - {UNLABELLED})), len(number))
    return replace(members, labels=list(number), label=label)


def sorted_once(members: Members, tally: Tally) -> tuple[Members, Array]:
    """Sort the members, and join any that repeat. Also return the repeats that have another weight."""
    keys = members.keys
    if (keys[1:] > keys[:-1]).all():
        return members, np.empty(0, int)
    order = np.argsort(keys, kind="stable")
    members = members.where(order)
    repeat = np.diff(keys[order], prepend=-1) == 0
    weights = np.zeros(len(keys)) if members.weight is None else members.weight
    differs = np.abs(np.diff(weights, prepend=0)) > 0
    return _with_joined_labels(members, repeat, tally).where(~repeat), order[repeat & differs]


def widen(places: dict[str, Place], name: str, place: Place) -> None:
    """A set's place is its span on the first chromosome that it is met on."""
    chrom, low, high = places.setdefault(name, place)
    if chrom == place[0]:
        places[name] = chrom, min(low, place[1]), max(high, place[2])


@dataclass(frozen=True)
class MemberTable:
    """Any number of members, indexed by variant."""

    like: Members  # it has no members, but their names, labels and kind of weights
    rows: SortedRows

    @classmethod
    def of(cls, batches: Iterable[Members]) -> "MemberTable":
        """Sets or labels of one name are one. There must be a batch; the last gives all else to `like`."""
        names, labels, likes = _Numbering(), _Numbering(), list[Members]()

        def table(members: Members) -> pa.Table:
            likes[:] = [members.where(np.empty(0, int))]
            columns = {KEY: members.variant.astype(np.int64), "set": names.of(members.names)[members.set]}
            columns["label"] = labels.of(members.labels)[members.label]
            return pa.table(columns | ({} if members.weight is None else {"weight": members.weight}))

        rows = SortedRows(map(table, batches))
        return cls(replace(likes[0], names=names.all, labels=labels.all), rows)

    def __len__(self) -> int:
        return len(self.rows)

    def _members(self, rows: pa.Table) -> Members:
        """`rows` must be in the order of their variants."""
        weight = numbers_of(rows, "weight") if "weight" in rows.column_names else None
        sets, variants, labels = (numbers_of(rows, name) for name in ("set", KEY, "label"))
        members = replace(self.like, set=sets, variant=variants, label=labels, weight=weight)
        return members.where(np.argsort(sets, kind="stable"))

    def batches(self) -> Iterator[Members]:
        """Yield all the members, for one range of variants after another."""
        return map(self._members, self.rows.batches())

    def of_variants(self, variants: Array) -> Members:
        distinct = np.sort(variants)
        places, rows = self.rows.pairs(distinct[np.diff(distinct, prepend=-1) > 0])
        return self._members(rows.take(np.argsort(places, kind="stable")))

    @cached_property
    def _sets_of_batches(self) -> list[tuple[int, int, Array]]:
        """Each batch's range of variants, and its sets."""
        return [
            (rows[KEY][0].as_py(), rows[KEY][-1].as_py() + 1, pc.unique(rows["set"]).to_numpy())
            for rows in filter(len, self.rows.batches(["set"]))
        ]

    def of_sets(self, sets: Array) -> Members:
        """Some of the sets, in the order given."""
        number, pieces = np.full(len(self.like.names), -1), [self.rows.between(0, 0)]
        number[sets] = np.arange(len(sets))
        for low, high, held in self._sets_of_batches:
            if (number[held] >= 0).any():
                rows = self.rows.between(low, high)
                pieces.append(rows.filter(number[numbers_of(rows, "set")] >= 0))
        rows = pa.concat_tables(pieces)
        members = self._members(with_columns(rows, set=number[numbers_of(rows, "set")]))
        return replace(members, names=[self.like.names[k] for k in sets.tolist()])


class _Numbering:
    """Numbers names as they are met. Batches often share one list of them, which is then numbered once."""

    def __init__(self) -> None:
        self._numbers: dict[str, int] = {}
        self._last: tuple[list[str], Array] = [], np.empty(0, np.int32)

    def of(self, names: list[str]) -> Array:
        if names is not self._last[0]:
            numbers = [self._numbers.setdefault(name, len(self._numbers)) for name in names]
            self._last = names, np.array(numbers, np.int32)
        return self._last[1]

    @property
    def all(self) -> list[str]:
        return list(self._numbers)

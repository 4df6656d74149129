"""The records of a .pgen, in compiled code, as PLINK 2's specification lays them out.

Every index that a record gives is checked, so a damaged record raises IndexError.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from skatter.arrays import Array
from skatter.compiled.bits import WINDOW, bytes_within, lowest_one
from skatter.compiled.kernel import kernel, tiny_kernel

checked_kernel = partial(kernel, boundscheck=True)

# The lowest three bits of a record's type say how its calls are stored. Higher kinds list the exceptions
# to one call, which is the kind less 4.
TWO_BITS, ONE_BIT, LIKE_EARLIER, UNLIKE_EARLIER, FEW_CARRIERS, NO_CARRIERS = range(6)
# The other bits say which tracks follow.
MORE_ALLELES, PHASE, DOSAGES = 0x08, 0x10, 0x60
LISTED_DOSAGES, ALL_DOSAGES = 0x20, 0x40
MISSING, HAS_DOSAGE = 3, 4
ONE_COPY, GROUP, EMPTY_PATCH = 16384, 64, 15


class Room(NamedTuple):
    """Each has a value for each sample."""

    calls: Array  # copies of ALT, or one of the two codes above; with 64 zeros after them
    listed: Array  # the samples of a list
    codes: Array  # their calls


@partial(checked_kernel, forceinline=True, _nrt=False)
def _varint(record: Array, at: int) -> tuple[int, int]:
    value, shift, byte = 0, 0, 128
    while byte > 127:
        byte = record[np.uint64(at)]
        at, value, shift = at + 1, value | (byte & 127) << min(shift, 35), shift + 7
    return value, at


@tiny_kernel
def _unpack_pairs(data: Array, calls: Array) -> None:
    """The caller has checked the length, as for the next."""
    for k in range(np.uint64(len(calls))):
        calls[k] = data[k >> np.uint64(2)] >> 2 * (np.int64(k) & 3) & 3


@tiny_kernel
def _unpack_bits(data: Array, low: int, step: int, calls: Array) -> None:
    """Whole bytes of them."""
    for byte in range(np.uint64(len(data))):
        bits = np.int64(data[byte])
        for bit in range(8):
            calls[np.uint64(8) * byte + np.uint64(bit)] = (low + step * (bits >> bit & 1)) & 3


@partial(checked_kernel, forceinline=True, _nrt=False)
def _packed(record: Array, at: int, index: int, width: int) -> int:
    """One of a run of numbers that have 0, 1, 2, 4 or 8 bits each."""
    return record[at + (index * width >> 3)] >> (index * width & 7) & (1 << width) - 1 if width else 0


@partial(checked_kernel, _nrt=False)
def _read_list(record: Array, at: int, with_codes: bool, room: Room) -> tuple[int, int]:
    """Fills `listed`, and perhaps `codes`. Returns their number, and where the list ends."""
    n_samples, (count, firsts) = len(room.listed), _varint(record, at)
    if count == 0:
        return 0, firsts
    width = 1 + (n_samples >> 8 > 0) + (n_samples >> 16 > 0) + (n_samples >> 24 > 0)
    n_groups = -(-count // GROUP)
    codes = firsts + n_groups * (width + 1) - 1
    at, sample = codes + (count + 3) // 4 * with_codes, -1
    if count > n_samples or at + count - n_groups > len(record):
        raise IndexError
    for group in range(n_groups):
        last, sample = sample, 0
        for byte in range(width):
            sample += record[firsts + group * width + byte] << 8 * byte
        room.listed[group * GROUP], ascends = sample, sample > last
        for k in range(group * GROUP + 1, min(count, (group + 1) * GROUP)):
            step, at = _varint(record, at)
            sample, ascends = sample + step, ascends & (step > 0)
            room.listed[np.uint64(k)] = sample
        if not ascends or sample >= n_samples:
            raise IndexError
    if with_codes:
        _unpack_pairs(record[codes:], room.codes[:count])
    return count, at


@partial(checked_kernel, _nrt=False)
def _read_calls(record: Array, kind: int, room: Room) -> int:
    """Fills `calls`, which holds the earlier record's if this one refers to it. Returns where they end."""
    calls, n_samples, at = room.calls, len(room.listed), 0
    if kind <= ONE_BIT and len(record) < (
        (n_samples + 3) // 4 if kind == TWO_BITS else (n_samples + 15) // 8
    ):
        raise IndexError
    if kind == TWO_BITS:
        _unpack_pairs(record, calls[:n_samples])
        return (n_samples + 3) // 4
    if kind == ONE_BIT:
        at = (n_samples + 15) // 8
        _unpack_bits(record[1:at], record[0] >> 2 & 3, record[0] & 3, calls)
        calls[n_samples:] = 0
    elif kind >= FEW_CARRIERS:
        calls[:n_samples] = 0 if kind == NO_CARRIERS else kind - FEW_CARRIERS
    count, at = (0, 0) if kind == NO_CARRIERS else _read_list(record, at, True, room)
    for k in range(count):
        calls[room.listed[k]] = room.codes[k]
    for sample in range(n_samples if kind == UNLIKE_EARLIER else 0):
        calls[sample] = calls[sample] if calls[sample] == MISSING else 2 - calls[sample]
    return at


@partial(checked_kernel, _nrt=False)
def _marked(record: Array, at: int, call: int, room: Room) -> tuple[int, int]:
    """Read a list of samples from a bit for each that has this call; or for every sample, if it is -1."""
    count = bit = 0
    for sample in range(len(room.listed)):
        if call < 0 or room.calls[sample] == call:
            room.listed[count] = sample
            count, bit = count + _packed(record, at, bit, 1), bit + 1
    return count, at + (bit + 7) // 8


@checked_kernel
def _read_alleles(record: Array, at: int, has_track: bool, n_alleles: int, room: Room) -> Array:
    """Samples x 2. The track amends the calls that have an ALT other than the first."""
    alleles = np.empty((len(room.listed), 2), np.uint8)
    for sample in range(len(alleles)):
        alleles[sample, 0], alleles[sample, 1] = room.calls[sample] == 2, room.calls[sample] > 0
    forms, at = record[at] if has_track else 0xFF, at + 1
    for call in (1, 2):
        form = forms >> 4 * (call - 1) & 15
        if form == EMPTY_PATCH:
            continue
        count, at = _read_list(record, at, False, room) if form else _marked(record, at, call, room)
        choices = n_alleles - 2 if call == 1 else n_alleles - 1
        width = 0 if choices < 2 else 1 if choices == 2 else 2 if choices <= 4 else 4 if choices <= 16 else 8
        is_pair = call == 2 and n_alleles > 3
        for k in range(count):
            pair = alleles[room.listed[k]]
            if call == 1:
                pair[1] = 2 + _packed(record, at, k, width)
            elif is_pair:
                pair[0] = 1 + _packed(record, at, 2 * k, width)
                pair[1] = 1 + _packed(record, at, 2 * k + 1, width)
            else:
                pair[0], pair[1] = 1 + _packed(record, at, k, 1), 2
            if max(pair[0], pair[1]) >= n_alleles:
                raise IndexError
        at += (count * width * (1 + is_pair) + 7) // 8
    return alleles


@partial(checked_kernel, _nrt=False)
def _mark_dosages(record: Array, at: int, kind: int, room: Room) -> int:
    """Marks the calls that have a dosage, and returns where those begin."""
    n_samples = len(room.listed)
    if kind & PHASE:
        n_heterozygous = n_phased = 0
        for sample in range(n_samples):
            n_heterozygous += room.calls[sample] == 1
        for bit in range(n_heterozygous * (record[at] & 1)):
            n_phased += _packed(record, at, 1 + bit, 1)
        at += n_heterozygous // 8 + 1 + (n_phased + 7) // 8
    if kind & DOSAGES == ALL_DOSAGES:
        room.calls[:n_samples] = HAS_DOSAGE
        return at
    is_listed = kind & DOSAGES == LISTED_DOSAGES
    count, at = _read_list(record, at, False, room) if is_listed else _marked(record, at, -1, room)
    for k in range(count):
        room.calls[room.listed[k]] = HAS_DOSAGE
    return int(at)


@partial(checked_kernel, _nrt=False)
def _add_calls(record: Array, at: int, room: Room, samples: Array, values: Array, count: int) -> int:
    """Adds those that are not 0, with any dosages from `at` on. Returns the new number of entries."""
    for first in range(0, len(room.listed), WINDOW):
        marks = bytes_within(room.calls, first, 1, HAS_DOSAGE)
        while marks:
            sample, marks = first + lowest_one(marks), marks & (marks - 1)
            value = float(room.calls[sample]) if room.calls[sample] != MISSING else -1.0
            if value == HAS_DOSAGE:
                dosage, at = record[at] | record[at + 1] << 8, at + 2
                if 2 * ONE_COPY < dosage < 0xFFFF:
                    raise IndexError
                value = dosage / ONE_COPY if dosage != 0xFFFF else -1.0
            samples[count], values[count], count = sample, value, count + 1
    return count


@tiny_kernel
def _add_listed(n_listed: int, room: Room, samples: Array, values: Array, count: int) -> int:
    for k in range(np.uint64(n_listed)):
        samples[np.uint64(count) + k] = room.listed[k]
        values[np.uint64(count) + k] = room.codes[k] if room.codes[k] != MISSING else -1.0
    return count + n_listed


@kernel
def read_records(
    data: Array,
    bounds: Array,
    kinds: Array,
    n_alleles: Array,
    n_samples: int,
    with_dosages: bool,
    most_entries: int,
    reached: Array,
) -> tuple[Array, Array, Array]:
    """A column for each ALT of the records from `reached[0]` on, which follows the work; -1 is missing.

    It stops once it has `most_entries`. Earlier records are there for those that refer to them.
    """
    room = Room(
        np.zeros(n_samples + WINDOW, np.uint8), np.empty(n_samples, np.int32), np.empty(n_samples, np.uint8)
    )
    size = most_entries + n_samples * (n_alleles.max() - 1)
    offsets = np.zeros(n_alleles.sum() + 1, np.int64)
    samples = np.empty(size, np.int32)
    values = np.empty(size)
    column = count = 0
    while reached[0] < len(kinds) and count < most_entries:
        j = base = reached[0]
        record, kind = data[bounds[j] : bounds[j + 1]], kinds[j] if with_dosages else kinds[j] & ~DOSAGES
        if kind & (7 | DOSAGES) == FEW_CARRIERS and n_alleles[j] == 2 and not kind & MORE_ALLELES:
            count = _add_listed(_read_list(record, 0, True, room)[0], room, samples, values, count)
        else:
            while kinds[base] & 7 in (LIKE_EARLIER, UNLIKE_EARLIER):
                base -= 1
                if base < 0:
                    raise IndexError
            if base < j:
                _read_calls(data[bounds[base] : bounds[base + 1]], kinds[base] & 7, room)
            at = _read_calls(record, kind & 7, room)
            if n_alleles[j] > 2 or kind & MORE_ALLELES:
                alleles = _read_alleles(record, at, kind & MORE_ALLELES > 0, n_alleles[j], room)
                for allele in range(1, n_alleles[j]):
                    for sample in range(n_samples):
                        if room.calls[sample] != MISSING:
                            room.calls[sample] = int(alleles[sample, 0] == allele) + int(
                                alleles[sample, 1] == allele
                            )
                    count = offsets[column + allele] = _add_calls(record, at, room, samples, values, count)
            else:
                at = _mark_dosages(record, at, kind, room) if kind & DOSAGES else at
                count = _add_calls(record, at, room, samples, values, count)
        column += n_alleles[j] - 1
        offsets[column], reached[0] = count, j + 1
    return offsets[: column + 1], samples[:count], values[:count]

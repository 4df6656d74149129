"""Joining Parquet files end to end, without decoding their rows. PyArrow has no way to do that.

A file is its row groups, and then a footer that says where each lies. The footer is a Thrift struct in the
compact protocol, and the numbers of its fields here are those of parquet.thrift.
"""

import io
import os
from collections.abc import Iterable
from typing import IO, Any

MAGIC, COPIED_AT_ONCE = b"PAR1", 1 << 20
TRUE, FALSE, BYTE, I16, I32, I64, DOUBLE, BINARY, LIST, STRUCT = 1, 2, 3, 4, 5, 6, 7, 8, 9, 12
FIXED_SIZES = {TRUE: 0, FALSE: 0, BYTE: 1, DOUBLE: 8}
N_ROWS, ROW_GROUPS = 3, 4  # in the footer
COLUMNS, GROUP_OFFSETS, ORDINAL = 1, (5,), 7  # in a row group
COLUMN_METADATA, COLUMN_OFFSETS = 3, (2,)  # in a column
PAGE_OFFSETS = 9, 10, 11  # in a column's metadata
# Each field's type and value, by its number. A list's value is its items' type, and the items.
Struct = dict[int, list[Any]]


def _read_count(file: IO[bytes]) -> int:
    count = shift = 0
    while (byte := file.read(1)[0]) > 127:
        count, shift = count | (byte & 127) << shift, shift + 7
    return count | byte << shift


def _count_bytes(count: int) -> bytes:
    return bytes([count]) if count < 128 else bytes([count & 127 | 128]) + _count_bytes(count >> 7)


def _read(file: IO[bytes], kind: int) -> Any:
    if kind in (I16, I32, I64):
        count = _read_count(file)
        return count >> 1 ^ -(count & 1)
    if kind == LIST:
        length, kind = divmod(file.read(1)[0], 16)
        return kind, [_read(file, kind) for _ in range(_read_count(file) if length == 15 else length)]
    if kind == STRUCT:
        fields, number = {}, 0
        while head := file.read(1)[0]:
            number = number + (head >> 4) if head >> 4 else _read(file, I16)
            fields[number] = [head & 15, _read(file, head & 15)]
        return fields
    return file.read(_read_count(file) if kind == BINARY else FIXED_SIZES[kind])


def _encoded(kind: int, value: Any) -> bytes:
    """Encode a value. A struct that is encoded already stays as it is."""
    if kind in (I16, I32, I64):
        return _count_bytes(value << 1 ^ value >> 63)
    if kind == LIST:
        kind, items = value
        head = bytes([min(len(items), 15) << 4 | kind]) + _count_bytes(len(items)) * (len(items) >= 15)
        return head + b"".join(_encoded(kind, item) for item in items)
    if isinstance(value, dict):
        parts, last = [], 0
        for number, (kind, item) in value.items():
            is_near, step, last = 0 < number - last < 16, number - last, number
            parts += [bytes([step << 4 | kind]) if is_near else bytes([kind]) + _encoded(I16, number)]
            parts += [_encoded(kind, item)]
        return b"".join(parts) + b"\0"
    return _count_bytes(len(value)) + bytes(value) if kind == BINARY else bytes(value)


def _moved(group: Struct, distance: int, ordinal: int) -> bytes:
    """Encode a row group's description, for its place in the joined file."""
    places: list[tuple[Struct, tuple[int, ...]]] = [(group, GROUP_OFFSETS)]
    for column in group[COLUMNS][1][1]:
        places += [(column, COLUMN_OFFSETS), (column[COLUMN_METADATA][1], PAGE_OFFSETS)]
    for fields, numbers in places:
        for number in numbers:
            if number in fields and fields[number][1]:  # 0 stands for none
                fields[number][1] += distance
    if ORDINAL in group:
        group[ORDINAL][1] = ordinal % (1 << 15)  # it has 16 bits, and only encryption uses it
    return _encoded(STRUCT, group)


def join_parquet(pieces: Iterable[IO[bytes]], joined: IO[bytes]) -> None:
    """Write the row groups of some files as one file. They have one schema, and no index of pages."""
    footer: Struct = {}
    groups: list[bytes] = []
    n_rows, size = 0, joined.write(MAGIC)
    for piece in pieces:
        footer_end = piece.seek(-8, os.SEEK_END)
        footer_start = piece.seek(footer_end - int.from_bytes(piece.read(4), "little"))
        footer = _read(io.BytesIO(piece.read()), STRUCT)
        for group in footer[ROW_GROUPS][1][1]:
            groups.append(_moved(group, size - len(MAGIC), len(groups)))
        n_rows += footer[N_ROWS][1]
        for at in range(piece.seek(len(MAGIC)), footer_start, COPIED_AT_ONCE):
            size += joined.write(piece.read(min(COPIED_AT_ONCE, footer_start - at)))
    footer[N_ROWS][1], footer[ROW_GROUPS][1] = n_rows, (STRUCT, groups)
    encoded = _encoded(STRUCT, footer)
    joined.write(encoded + len(encoded).to_bytes(4, "little") + MAGIC)

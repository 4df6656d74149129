"""Taking the wanted columns out of a table's text: in this process, or in pieces on workers."""

import os
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from skatter.arrays import Array
from skatter.errors import InputError
from skatter.io.folder import Folder, opened
from skatter.io.scratch import Readers, ReadingTask
from skatter.io.spool import AnySpool, SpooledBlock, shared_spool
from skatter.io.text.decoding import MAX_LINE_BYTES, Cleaner, decompressed
from skatter.io.text.header import Layout, columns_in_blocks
from skatter.io.text.lines import Lines

PIECE_BYTES = 32 << 20
READING_A_BYTE, USUAL_COMPRESSION = 1e-8, 3  # the first in seconds


class Taken(NamedTuple):
    blocks: list[SpooledBlock]
    numbers: Array  # each row's line


def take_columns(blocks: Iterable[Lines], layout: Layout, positions: Array, spool: AnySpool) -> Taken:
    spooled, numbers = [], [np.empty(0, int)]
    for fields, lines in columns_in_blocks(blocks, layout, positions):
        if len(lines):
            spooled.append(SpooledBlock.of(fields, len(positions), spool))
            numbers.append(lines)
    return Taken(spooled, np.concatenate(numbers))


def take_from_file(location: str, layout: Layout, positions: Array, folder: Folder) -> Taken:
    with shared_spool(folder) as spool:
        return take_columns(Lines.in_blocks(location), layout, positions, spool)


def _lines_that_start_in(location: str, piece: range) -> bytes | None:
    """Read whole lines; or None if one is too long."""
    with opened(location) as file:
        file.seek(max(piece.start - 1, 0))
        earlier = file.readline(MAX_LINE_BYTES) if piece.start else b""
        data = file.read(max(piece.stop - file.tell(), 0))
        rest = b"" if data.endswith(b"\n") or not data else file.readline(MAX_LINE_BYTES)
    return None if MAX_LINE_BYTES in (len(earlier), len(rest)) else data + rest


def take_from_piece(
    location: str, piece: range, layout: Layout, positions: Array, folder: Folder
) -> tuple[Taken, int] | None:
    """Take the columns from the lines that start among some bytes, and count those lines.

    It returns None if they have a fault or end inside quotes. Only a reader of the whole file can say where
    the fault is, or go on with the quoted field.
    """
    if (data := _lines_that_start_in(location, piece)) is None:
        return None
    lines_before = layout.after_line if piece.start else 0  # so that none is taken for the header
    with shared_spool(folder) as spool:
        try:
            data = Cleaner(location)(data)
            blocks = [Lines.of_bytes(data, location, lines_before + 1)] if data else []
            taken = take_columns(blocks, layout, positions, spool)
        except InputError:
            return None
    n_lines = int(np.count_nonzero(np.frombuffer(data, np.uint8) == ord("\n")))
    return Taken(taken.blocks, taken.numbers - lines_before), n_lines


def _joined(pieces: list[tuple[Taken, int]]) -> Taken:
    lines_before = np.cumsum([0, *(n_lines for _, n_lines in pieces)])
    numbers = np.concatenate([taken.numbers + before for (taken, _), before in zip(pieces, lines_before)])
    return Taken([block for taken, _ in pieces for block in taken.blocks], numbers)


def take_on_workers(location: str, layout: Layout, positions: Array, readers: Readers) -> Taken | None:
    """Have workers take the columns, unless the file is too small for that. One reads a compressed file."""
    with decompressed(location) as (content, file):
        is_plain, size = content is file, file.seek(0, os.SEEK_END)
    seconds = size * READING_A_BYTE * (1 if is_plain else USUAL_COMPRESSION)
    if not readers.are_worth(seconds):
        return None
    wanted = layout, positions, readers.folder
    if is_plain:
        pieces = (range(at, min(at + PIECE_BYTES, size)) for at in range(0, size, PIECE_BYTES))
        tasks = [ReadingTask((location, piece, *wanted), [location]) for piece in pieces]
        sound = list(filter(None, readers.read(take_from_piece, tasks, seconds)))
        if len(sound) == len(tasks) and sound[0][1] >= layout.after_line:
            return _joined(sound)
    return next(readers.read(take_from_file, [ReadingTask((location, *wanted), [location])], seconds))

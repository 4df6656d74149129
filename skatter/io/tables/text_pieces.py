"""Taking the wanted columns out of a table's text: in this process, or in pieces on workers."""

import os
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from skatter.arrays import Array
from skatter.errors import InputError
from skatter.io.folder import Folder, opened
from skatter.io.scratch import Readers, ReadingTask
from skatter.io.spool import AnySpool, SpooledBlock, shared_spool
from skatter.io.tables.plain_blocks import plain_block
from skatter.io.text.decoding import MAX_LINE_BYTES, Cleaner, decompressed, text_blocks
from skatter.io.text.header import Layout, columns_in_blocks
from skatter.io.text.lines import Lines

PIECE_BYTES = 32 << 20
READING_A_BYTE, USUAL_COMPRESSION = 1e-8, 3  # the first in seconds


class Taken(NamedTuple):
    block: SpooledBlock
    numbers: Array  # each row's line


def take_columns(blocks: Iterable[Lines], layout: Layout, positions: Array, spool: AnySpool) -> list[Taken]:
    return [
        Taken(SpooledBlock.of(fields, len(positions), spool), numbers)
        for fields, numbers in columns_in_blocks(blocks, layout, positions)
        if len(numbers)
    ]


def take_from_text(
    texts: Iterable[bytes], name: str, layout: Layout, positions: Array, spool: AnySpool, first_line: int = 1
) -> tuple[list[Taken], int]:
    """Take the columns from blocks of clean text, and count the lines.

    Plain blocks go a faster way, until a quote is met, since its field may run on through any number of them.
    """
    plain: list[Taken] = []
    line = first_line

    def other_blocks() -> Iterator[Lines]:
        nonlocal line
        has_quoted = False
        for text in texts:
            has_quoted = has_quoted or b'"' in text
            may_be_plain = line > max(layout.after_line, 1) and not has_quoted
            if may_be_plain and (block := plain_block(text, layout, positions, spool)):
                plain.append(Taken(block, line + np.arange(block.lengths.length // len(positions))))
                line += len(plain[-1].numbers)
                yield Lines.of_bytes(b"", name)  # so that no earlier block is taken for the file's end
            else:
                yield Lines.of_bytes(text, name, line)
                line += int(np.count_nonzero(np.frombuffer(text, np.uint8) == ord("\n")))

    others = take_columns(other_blocks(), layout, positions, spool)
    return sorted([*plain, *others], key=lambda taken: taken.numbers[0]), line - first_line


def take_from_file(location: str, layout: Layout, positions: Array, folder: Folder) -> list[Taken]:
    with shared_spool(folder) as spool:
        return take_from_text(text_blocks(location), location, layout, positions, spool)[0]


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
) -> tuple[list[Taken], int] | None:
    """Take the columns from the lines that start among some bytes, and count those lines.

    It returns None if they have a fault or end inside quotes. Only a reader of the whole file can say where
    the fault is, or go on with the quoted field.
    """
    if (data := _lines_that_start_in(location, piece)) is None:
        return None
    before = layout.after_line + 1 if piece.start else 0  # so that no line is taken for the header
    with shared_spool(folder) as spool:
        try:
            texts = [Cleaner(location)(data)] if data else []
            found, n_lines = take_from_text(texts, location, layout, positions, spool, before + 1)
        except InputError:
            return None
    return [Taken(block, numbers - before) for block, numbers in found], n_lines


def _joined(pieces: list[tuple[list[Taken], int]]) -> list[Taken]:
    lines_before = np.cumsum([0, *(n_lines for _, n_lines in pieces)])
    return [
        Taken(block, numbers + before)
        for (found, _), before in zip(pieces, lines_before)
        for block, numbers in found
    ]


def take_on_workers(location: str, layout: Layout, positions: Array, readers: Readers) -> list[Taken] | None:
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

"""Files that need no header: sets, annotations, masks and lists."""

import itertools
import logging
import re
from collections.abc import Callable, Iterator

import numpy as np
import pyarrow.compute as pc

from skatter.errors import InputError
from skatter.io.folder import Location
from skatter.io.text.blocks import Blocks
from skatter.io.text.decoding import whole_text
from skatter.io.text.lines import WHITE_SPACE, Fields, Lines, holds

logger = logging.getLogger(__name__)

TITLE_LINES, SAMPLE_LINES = 5, 200
SEPARATORS = ("\t", WHITE_SPACE, ";", ",")
HEADER_WORDS = re.compile(
    r"#?(set|gene|group|region|mask|variant|snp|marker|sample|rs)?[ _]?(s|id|ids|name|symbol)?|[fi]id"
    r"|chr(om(osome)?)?|pos(ition)?|(chrom)?(start|end)|anno(tations?)?|categor(y|ies)|labels?"
    r"|consequence|weight",
    re.IGNORECASE,
)


def separator_of(lines: Lines, min_fields: int) -> str:
    """The separator that best suits the later lines, which cannot be a title."""
    sample = lines[:SAMPLE_LINES]
    sample = sample[len(sample) // 2 :]
    return max(SEPARATORS, key=lambda separator: np.sum(sample.counts_under(separator) >= min_fields))


def _is_title(lines: Lines, separator: str, min_fields: int) -> bool:
    """Whether the first line is a title or header, by its words and by how it differs from the others."""
    text = lines.text[0].as_py()
    later = lines[TITLE_LINES:SAMPLE_LINES] or lines[1:]
    words = [word for word in re.split(r'[\s,;"]+', text[:1000]) if word]
    if len(words) < min_fields or all(HEADER_WORDS.fullmatch(word) for word in words[:4]):
        return True
    if separator == "\t" and lines[:1].counts_under(separator)[0] >= min_fields:
        return False
    if (
        sum(word.rstrip(".:").isalpha() for word in re.split(r"[ ,;]+", text[:1000].strip())) < 2
        or " " not in text
    ):
        return False
    if separator != WHITE_SPACE:
        unlike_a_record = len(words) > min_fields or separator in text or len(later) > TITLE_LINES
        return unlike_a_record and not any(" " in line for line in later.text.to_pylist())
    counts = later.counts_under(separator)
    return len(counts) > TITLE_LINES and np.ptp(counts) == 0 and len(text.split()) != counts[0]


def _with_gaps_kept(fields: Fields, min_fields: int) -> tuple[Fields, list[bool] | None]:
    """Drop the empty fields that doubled separators leave. In a regular table they are values, and stay.

    It also marks the columns that are left, or gives None if fields were dropped line by line.
    """
    packed = fields.without_empty()
    if np.ptp(fields.counts):
        return packed, None
    if packed is fields:
        return fields, [True] * int(fields.counts[0])
    filled = pc.binary_length(fields.values).to_numpy().reshape(len(fields), -1) > 0
    used = filled.any(axis=0)
    if not np.ptp(packed.counts) or used.sum() < min_fields:
        return packed, used.tolist() if filled[:, used].all() else None
    offsets = np.arange(len(fields) + 1) * used.sum()
    values = fields.values.filter(np.tile(used, len(fields)))
    return Fields(fields.name, values, offsets, fields.numbers), used.tolist()


def _below_titles(lines: Lines, min_fields: int, is_record: Callable[[str], bool]) -> tuple[Lines, str]:
    """Pass over comments, a title and a header of familiar words. Also return the separator."""
    n_lines, lines = len(lines), lines.without("#")
    if len(lines) < n_lines:
        logger.info(f"{lines.name}: {n_lines - len(lines):,} lines that begin with # are passed over")
    if not len(lines):
        raise InputError(f"{lines.name}: the file holds only comments")
    separator = separator_of(lines, min_fields)
    for _ in range(min(TITLE_LINES, len(lines) - 1)):
        if is_record(lines.text[0].as_py()) or not _is_title(lines, separator, min_fields):
            break
        logger.warning(f"{lines.name}, line {lines.numbers[0]}: passed over as a title or header")
        lines = lines[1:]
    return lines, separator


def _split(
    lines: Lines, separator: str, min_fields: int, layout: str, regular: bool
) -> tuple[Fields, object]:
    """Split records into fields. Also return the choices that depended on every line."""
    fields = lines.split(separator)
    fields, columns = _with_gaps_kept(fields, min_fields) if regular else (fields.without_empty(), None)
    if separator == "\t" and fields.counts.min() < min_fields:  # tabs in some places, spaces in others
        fields = lines.split(separator := WHITE_SPACE)
    if separator == WHITE_SPACE:
        if holds(fields.values, ",") or holds(fields.values, ";"):
            fields = Fields(lines.name, pc.ascii_trim(fields.values, ",;"), fields.offsets, fields.numbers)
        fields, columns = fields.without_empty(), None
    fields.require(min_fields, layout)
    return fields, (separator, columns)


def records(
    lines: Lines,
    min_fields: int,
    layout: str,
    *,
    is_record: Callable[[str], bool] = lambda _: False,
    regular: bool = False,
) -> Fields:
    """Split lines into fields, passing over comments, a title and a header of familiar words.

    `is_record` vouches for a first line that might be a title. `regular` lines all have the same columns.
    """
    return _split(*_below_titles(lines, min_fields, is_record), min_fields, layout, regular)[0]


def records_in_blocks(
    blocks: Blocks, min_fields: int, layout: str, *, regular: bool = False
) -> Iterator[Fields]:
    """Split each block of a file as `records` does."""
    first, separator = _below_titles(blocks.first, min_fields, lambda _: False)
    for lines in itertools.chain([first], blocks.later_without(lambda lines: lines.start_with("#"))):
        fields, choices = _split(lines, separator, min_fields, layout, regular)
        blocks.agree("their separators or columns", choices)
        yield fields


def read_records(location: Location, min_fields: int, layout: str) -> Fields:
    return records(Lines.read(location), min_fields, layout)


def read_names(location: Location, is_known: Callable[[str], bool] = lambda _: False) -> list[str]:
    """The first field of each line. A known name may hold spaces."""
    lines = Lines.of_bytes(whole_text(location), str(location)).without("#")
    if not len(lines):
        return []
    words = pc.ascii_trim(lines.split(WHITE_SPACE).column(0), ",;").to_pylist()
    fields = lines.split("\t").column(0).to_pylist()
    return [field if is_known(field) else word for word, field in zip(words, fields)]

"""Files that need no header: sets, annotations, masks and lists."""

import logging
import re

import numpy as np
import pyarrow.compute as pc

from skatter.errors import InputError
from skatter.io.folder import Location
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


def _separator(lines: Lines, min_fields: int) -> str:
    """The one that best suits the later lines, which cannot be a title."""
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


def records(lines: Lines, min_fields: int, layout: str) -> Fields:
    """Comments, a title and a header of familiar words are passed over."""
    lines = lines.without("#")
    if not len(lines):
        raise InputError(f"{lines.name}: the file holds only comments")
    separator = _separator(lines, min_fields)
    for _ in range(min(TITLE_LINES, len(lines) - 1)):
        if not _is_title(lines, separator, min_fields):
            break
        logger.warning(f"{lines.name}, line {lines.numbers[0]}: passed over as a title or header")
        lines = lines[1:]
    fields = lines.split(separator).without_empty()
    if separator == "\t" and fields.counts.min() < min_fields:  # tabs in some places, spaces in others
        fields = lines.split(separator := WHITE_SPACE)
    if separator == WHITE_SPACE:
        if holds(fields.values, ",") or holds(fields.values, ";"):
            fields = Fields(lines.name, pc.ascii_trim(fields.values, ",;"), fields.offsets, fields.numbers)
        fields = fields.without_empty()
    fields.require(min_fields, layout)
    return fields


def read_records(location: Location, min_fields: int, layout: str) -> Fields:
    return records(Lines.read(location), min_fields, layout)


def read_names(location: Location) -> list[str]:
    """The first field of each line."""
    lines = Lines.read(location).without("#")
    return pc.ascii_trim(lines.split(WHITE_SPACE).column(0), ",;").to_pylist()

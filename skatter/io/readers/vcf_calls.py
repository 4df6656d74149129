"""One call of a text VCF, in compiled code. Whatever is not plainly right is left to htslib."""

from typing import NamedTuple

import numpy as np

from skatter.arrays import Array
from skatter.compiled.bits import WINDOW, bytes_within, count_ones, lowest_one
from skatter.compiled.kernel import inner_kernel, tiny_kernel

TAB, NEWLINE, RETURN, SPACE, COLON, COMMA, DOT, MINUS, PLUS, SLASH, BAR = b"\t\n\r :,.-+/|"
ZERO, NINE, TILDE, SEMICOLON, LETTER_E = b"09~;e"
# The types of FORMAT keys. A line with a key of the last kind is unusual.
INTEGER, FLOAT, STRING, UNUSUAL = range(4)
# What a call comes to, unless it failed one of CALL_FILTERS, when it is that one's place.
KEPT, MISSING, ODD = -1, -2, -3
FAILED_GQ, FAILED_DP, FAILED_AB = range(3)
LONGEST_NUMBER, NO_DOSAGES = 9, -1
# These are exact in double precision, so that dividing by one rounds a decimal just as htslib does.
POWERS_OF_TEN, MOST_DIGITS = np.array([float(10**k) for k in range(23)]), 14
PASS = int.from_bytes(b"PASS")
# An FT that starts with another letter, and lists one word, is none of those that mean a pass.
MAY_PASS = tuple(b".GITP")


class Layout(NamedTuple):
    """A line's FORMAT, and its limits. A key's place is 0 if the line lacks it, or no filter needs it."""

    types: Array  # by place
    n_keys: int
    gq: int
    rgq: int  # it stands in for the GQ of a reference call that has none
    dp: int
    ad: int
    ft: int
    min_gq: float
    min_dp: float
    min_ab: float
    n_alleles: int
    ds: int  # NO_DOSAGES if none is read, since DS has place 0 in a line without GT


@tiny_kernel
def packed(data: Array, start: int, stop: int) -> int:
    """A word of up to seven bytes as a number; -1 for a longer one."""
    code = 0
    for at in range(start, min(stop, start + 7)):
        code = code << 8 | data[at]
    return code if stop - start <= 7 else -1


@tiny_kernel
def digits(data: Array, at: int) -> tuple[int, int]:
    """The number that starts here, or -1 if there is none or it is very long; and where its digits end."""
    start, number = at, 0
    while ZERO <= data[np.uint64(at)] <= NINE:
        number, at = 10 * number + data[np.uint64(at)] - ZERO, at + 1
    return number if 0 < at - start <= LONGEST_NUMBER else -1, at


@tiny_kernel
def _field_start(colons: int, place: int) -> int:
    """Find where a call's field starts in a window; past it if the call stops before that field."""
    for _ in range(place - 1):
        colons &= colons - 1
    return int(lowest_one(colons)) + 1


@tiny_kernel
def _passes(data: Array, at: int, colons: int, place: int, least: float) -> bool:
    if place == 0:
        return True
    start = _field_start(colons, place)
    return start < WINDOW and digits(data, at + start)[0] >= least


@tiny_kernel
def plain_reference_length(data: Array, at: int, layout: Layout) -> int:
    """Measure a well-formed 0/0 call that passes every filter and ends in the window; else give 0."""
    length = int(lowest_one(bytes_within(data, at, 0, SPACE) | bytes_within(data, at, TILDE + 1, 255)))
    first, second, third = data[np.uint64(at)], data[np.uint64(at + 1)], data[np.uint64(at + 2)]
    if length == WINDOW or data[np.uint64(at + length)] != TAB or first != ZERO or third != ZERO:
        return 0
    end = 1 << length
    inside = (end - 1) & ~7
    colons = bytes_within(data, at, COLON, COLON) & inside
    marks = colons | (bytes_within(data, at, COMMA, COMMA) & inside)
    bounds = marks | end
    if (second != SLASH and second != BAR) or not (colons | end) & 8 or marks << 1 & bounds:
        return 0
    if count_ones(colons) >= layout.n_keys:
        return 0
    others = inside & ~(marks | bytes_within(data, at, ZERO, NINE))
    while others:  # each must be a missing number, or in a field of text
        bit = others & -others
        if layout.types[count_ones(colons & (bit - 1))] == STRING:
            later = colons & -bit
            others &= -(later & -later)
        elif data[at + lowest_one(bit)] == DOT and marks << 1 & bit and bit << 1 & bounds:
            others ^= bit
        else:
            return 0
    start = _field_start(colons, layout.ft) if layout.ft else WINDOW
    if start < WINDOW:
        stop = min(_field_start(colons, layout.ft + 1) - 1, length)
        if packed(data, at + start, at + stop) not in (PASS, DOT):
            return 0
    passes = _passes(data, at, colons, layout.gq or layout.rgq, layout.min_gq) and _passes(
        data, at, colons, layout.dp, layout.min_dp
    )
    return length if passes else 0


@tiny_kernel
def _allele(data: Array, at: int, n_alleles: int) -> tuple[int, int]:
    if data[at] == DOT:
        return MISSING, at + 1
    allele, at = digits(data, at)
    return allele if 0 <= allele < n_alleles else ODD, at


@tiny_kernel
def _number(data: Array, at: int, is_float: bool) -> tuple[int, int]:
    """One value of a list, and where it ends. It is MISSING too if it is not a plain whole number."""
    if data[at] == DOT:
        return MISSING, at + 1
    start = at + (data[at] == MINUS)
    value, end = digits(data, start)
    if end == start:
        return ODD, end
    if is_float and data[end] == DOT:
        end = digits(data, end + 1)[1]
    if is_float and data[end] | 32 == LETTER_E:
        start = end + 1 + (data[end + 1] == MINUS or data[end + 1] == PLUS)
        exponent, end = digits(data, start)
        return MISSING if exponent >= 0 else ODD, end
    return MISSING if is_float else value if value >= 0 and start == at else ODD, end


@tiny_kernel
def _text(data: Array, at: int, is_ft: bool) -> tuple[int, int]:
    """What a field of text makes of its call, and where it ends."""
    end, is_list = at, False
    while SPACE < data[end] <= TILDE and data[end] != COLON:
        end, is_list = end + 1, is_list or data[end] == SEMICOLON
    word = packed(data, at, end)
    if end > at and (not is_ft or word in (PASS, DOT)):
        return KEPT, end
    return ODD if end == at or is_list or data[at] in MAY_PASS else MISSING, end


@inner_kernel
def any_call(data: Array, at: int, layout: Layout) -> tuple[int, int, int, int]:
    """What it comes to, its two alleles, and where it ends. A haploid call has its allele twice.

    In a line without GT, it starts after the first field, and gives a missing call.
    """
    first = second = MISSING
    if layout.ds != 0:
        at += data[at] == SLASH or data[at] == BAR  # VCF 4.4 may give the first allele's phase too
        first, at = _allele(data, at, layout.n_alleles)
        second = first
        if data[at] == SLASH or data[at] == BAR:
            second, at = _allele(data, at + 1, layout.n_alleles)
    worst, place = min(first, second, KEPT), 0
    has_gq = has_low_gq = has_low_rgq = has_low_dp = False
    n_depths = 0  # the length of AD
    has_depths = False
    reads, fewest = 0, -1  # of all alleles, and of the call's rarer ALT
    while worst != ODD and data[at] == COLON:
        place += 1
        if place == layout.n_keys:
            return ODD, first, second, at
        if layout.types[place] == STRING:
            verdict, at = _text(data, at + 1, place == layout.ft)
            worst = min(worst, verdict)
            continue
        allele = 0
        while worst != ODD and (allele == 0 or data[at] == COMMA):
            value, at = _number(data, at + 1, layout.types[place] == FLOAT)
            if value == ODD:
                worst = ODD
            elif value >= 0:
                has_gq |= place == layout.gq and allele == 0
                has_low_rgq |= place == layout.rgq and allele == 0 and value < layout.min_gq
                has_low_gq |= place == layout.gq and allele == 0 and value < layout.min_gq
                has_low_dp |= place == layout.dp and allele == 0 and value < layout.min_dp
                if place == layout.ad:
                    reads, has_depths = reads + value, True
                    if allele > 0 and allele in (first, second) and not 0 <= fewest < value:
                        fewest = value
            allele += 1
        n_depths = allele if place == layout.ad else n_depths
    if worst != KEPT:
        return worst, first, second, at
    if first != second and has_depths and n_depths != layout.n_alleles:
        return ODD, first, second, at
    has_low_gq |= has_low_rgq and not has_gq and first == 0 and second == 0
    is_unbalanced = first != second and fewest >= 0 and reads > 0 and fewest / reads < layout.min_ab
    fate = FAILED_GQ if has_low_gq else FAILED_DP if has_low_dp else FAILED_AB if is_unbalanced else KEPT
    return fate, first, second, at


@tiny_kernel
def _dosage(data: Array, at: int) -> tuple[float, int]:
    """Read a decimal, and give where it ends. It is NaN if it is missing, and -1 if it is not plain."""
    if data[at] == DOT:
        return np.nan, at + 1
    start, number, point = at, 0, -1
    while ZERO <= data[at] <= NINE or (data[at] == DOT and point < 0):
        point, number = (at, number) if data[at] == DOT else (point, 10 * number + data[at] - ZERO)
        at += 1
    places, is_plain = at - point - 1 if point >= 0 else 0, 0 < at - start <= MOST_DIGITS
    if data[at] | 32 == LETTER_E:
        is_negative = data[at + 1] == MINUS
        exponent, at = digits(data, at + 1 + (is_negative or data[at + 1] == PLUS))
        places, is_plain = places + (exponent if is_negative else -exponent), is_plain and exponent >= 0
    return number / POWERS_OF_TEN[places] if is_plain and 0 <= places < len(POWERS_OF_TEN) else -1.0, at


@tiny_kernel
def call_with_dosage(data: Array, at: int, layout: Layout) -> tuple[int, int, bool, bool, float, int]:
    """Give a call's alleles, whether it has only one, whether it has a DS, that DS, and where it ends.

    The DS is negative if anything in the call is odd.
    """
    start, place, is_single = at, 0, layout.ds > 0
    while place < layout.ds and data[at] > SPACE:
        is_single &= place > 0 or at == start or (data[at] != SLASH and data[at] != BAR)
        place, at = place + (data[at] == COLON), at + 1
    dosage, at = _dosage(data, at) if place == layout.ds else (np.nan, at)
    verdict, first, second, end = any_call(data, start if layout.ds else at, layout)
    is_odd = verdict == ODD or (at != end and data[at] != COLON)
    return first, second, is_single, place == layout.ds, -1.0 if is_odd else dosage, end

"""The records of a BGEN, in compiled code, as its specification lays them out.

Probabilities are in single precision, and rounded just as by the `bgen` library, which made earlier stores
and is the twin in the tests.
"""

import numpy as np

from skatter.arrays import Array
from skatter.compiled.bits import WINDOW, bytes_within, lowest_one
from skatter.compiled.kernel import inner_kernel, kernel, tiny_kernel
from skatter.io.readers.dosages import LEAST_DOSAGE, MOST_DOSAGE, settled

COMMA, DOT = b",."
LAYOUT_1_BYTES, LAYOUT_1_ONE = 6, 32768  # a sample's three probabilities, and the number that means 1
# The calls of layout 2 begin with these numbers. A byte for each sample follows, and then the two last.
N_SAMPLES, N_ALLELES, LEAST_PLOIDY, MOST_PLOIDY, PLOIDIES, FIXED_BYTES = 0, 4, 6, 7, 8, 10
IS_MISSING, PLOIDY = 0x80, 0x3F
PADDING = 8  # bytes that must follow the calls
BYTE_TO_SEVEN_PLACES = np.round(np.arange(256) / 255, 7).astype(np.float32)


@tiny_kernel
def _number(data: Array, at: int, width: int) -> int:
    """Read an unsigned number, least byte first; or give 0 if the data end before it does."""
    value = 0
    for byte in range(width if at + width <= len(data) else 0):
        value |= int(data[at + byte]) << 8 * byte
    return value


@inner_kernel
def calls_span(data: Array, at: int, layout: int, fixed_bytes: int) -> tuple[int, int]:
    """Find where a record's calls start and stop. A start past the data's end is only the least possible."""
    at += 4 * (layout == 1)
    for _ in range(3):
        at += 2 + _number(data, at, 2)
    n_alleles = 2 if layout == 1 else _number(data, at + 4, 2)
    at += 4 if layout == 1 else 6
    for _ in range(n_alleles):
        at += 4 + _number(data, at, 4)
    return (at, at + fixed_bytes) if fixed_bytes else (at + 4, at + 4 + _number(data, at, 4))


@tiny_kernel
def _copy_name(data: Array, at: int, width: int, text: Array, length: int) -> tuple[int, int]:
    """Add a name that follows its length to `text`. Gives where it stops in each."""
    size = _number(data, at, width)
    for byte in range(size):
        text[length + byte] = data[at + width + byte]
    return at + width + size, length + size


@kernel
def read_sites(data: Array, layout: int, fixed_bytes: int, has_calls: bool) -> tuple[Array, Array, Array]:
    """Parse the whole records: a row of numbers for each, and text with its chromosome, ID, REF and ALTs.

    A row has where the record starts, where its calls start and stop, its position, its numbers of alleles
    and (in layout 1) of samples, and the number of commas in its ALTs.
    """
    most = len(data) // 16 + 1
    rows, bounds = np.empty((most, 7), np.int64), np.empty(4 * most + 1, np.int64)
    text = np.empty(len(data), np.uint8)
    bounds[0] = 0
    at = count = length = left_out = bounds[0]  # not a literal, for which each callee is compiled again
    while True:
        first, last = calls_span(data, at, layout, fixed_bytes)
        if (last if has_calls else first) > len(data):
            return rows[:count], text[:length], bounds[: 4 * count + 1]
        row = rows[count]
        row[0], row[1], row[2], row[5] = (
            at + left_out,
            first + left_out,
            last + left_out,
            _number(data, at, 4),
        )
        name = at + 4 * (layout == 1)
        rsid = name + 2 + _number(data, name, 2)
        size = _number(data, rsid, 2)
        at, length = _copy_name(data, rsid + 2 + size, 2, text, length)
        bounds[4 * count + 1] = length
        text[length], has_rsid = DOT, size > 1 or (size == 1 and data[rsid + 2] != DOT)
        length = max(length + 1, _copy_name(data, rsid if has_rsid else name, 2, text, length)[1])
        bounds[4 * count + 2] = bounds[4 * count + 3] = length
        row[3], row[4], row[6] = (
            np.int32(_number(data, at, 4)),
            2 if layout == 1 else _number(data, at + 4, 2),
            0,
        )
        at += 4 if layout == 1 else 6
        for allele in range(row[4]):
            text[length] = COMMA
            start = length + (allele > 1)
            at, length = _copy_name(data, at, 4, text, start)
            for byte in range(start, length if allele else start):
                row[6] += text[byte] == COMMA
            bounds[4 * count + 3 + (allele > 0)] = length
        bounds[4 * count + 4], count = length, count + 1
        at, left_out = (last, 0) if has_calls else (first, left_out + last - first)


@tiny_kernel
def _probability(data: Array, index: int, bits: int) -> int:
    """Read one of a run of numbers that have so many bits each."""
    at, word = np.uint64(index * bits >> 3), 0
    for byte in range(8):
        word |= int(data[at + np.uint64(byte)]) << 8 * byte
    return word >> (index * bits & 7) & (1 << bits) - 1


@tiny_kernel
def _counts_reference(n_others: int, n_samples: int) -> bool:
    """Whether entries should count REF, when only `n_others` lack two copies of the ALT.

    PLINK 2 lists the reference last, so that this is so for nearly every variant.
    """
    return 4 * n_others < n_samples


@inner_kernel
def _usual_dosages(data: Array, ploidies: Array, dosages: Array, marks: Array) -> tuple[bool, bool]:
    """Do as `_second_allele` and `_mark_entries` do, for unphased diploid calls of eight bits.

    It finds the entries by vector instructions, and fills in only their dosages.
    """
    one, two, n_others, is_excessive = np.uint64(1), np.uint64(2), np.int32(0), False
    for k in range(np.uint64(len(dosages))):
        marks[k] = (data[two * k] | data[two * k + one] | ploidies[k] & IS_MISSING) > 0
        n_others = np.int32(n_others + marks[k])
    is_turned = _counts_reference(int(n_others), len(dosages))
    for k in range(np.uint64(0 if is_turned else len(dosages))):
        marks[k] = (data[two * k] ^ 255 | data[two * k + one] | ploidies[k] & IS_MISSING) > 0
    for first in range(0, len(dosages), WINDOW):
        marked = bytes_within(marks, first, 1, 1)
        while marked:
            sample, marked = first + lowest_one(marked), marked & (marked - 1)
            copies = 2 * int(data[2 * sample]) + int(data[2 * sample + 1])
            dosage = np.float32(2) - np.float32(min(copies, 510)) * (np.float32(1) / np.float32(255))
            dosages[sample] = np.nan if ploidies[sample] & IS_MISSING else dosage
            is_excessive |= copies > 510
    return is_excessive, is_turned


@inner_kernel
def _second_allele(
    data: Array, ploidies: Array, bits: int, is_phased: bool, layout: int, dosages: Array
) -> bool:
    """Fill in the dosages at a site of two alleles. Gives whether any probabilities sum to more than 1."""
    whole = LAYOUT_1_ONE if layout == 1 else (1 << bits) - 1
    unit, index, is_excessive = np.float32(1) / np.float32(whole), 0, False
    for sample in range(len(dosages)):
        ploidy, is_missing = ploidies[sample] & PLOIDY, ploidies[sample] & IS_MISSING > 0
        first = _probability(data, index, bits) if ploidy > 0 else 0
        second = _probability(data, index + 1, bits) if ploidy > 1 else 0
        if is_phased:
            copies = np.float32(first) * unit + np.float32(second) * unit
        elif layout == 2 and first + second > whole:
            copies, is_excessive = np.float32(ploidy), True
        else:
            copies = np.float32(first * ploidy + second) * unit
        if layout == 1:
            is_missing = not (first or second or _probability(data, index + 2, bits))
        dosages[sample] = np.nan if is_missing else (np.float32(ploidy) - copies) * (2 if ploidy == 1 else 1)
        index += 3 if layout == 1 else ploidy
    return is_excessive


@inner_kernel
def _each_allele(
    data: Array, ploidies: Array, bits: int, is_phased: bool, is_even: bool, dosages: Array
) -> bool:
    """Do the same for every allele of another site, where `dosages` is (alleles, samples).

    A haplotype, or an unphased call, lists all of its probabilities but the last. Unphased genotypes come in
    the order 0/0, 0/1, 1/1, 0/2 and so on. `is_even` says that all samples have one ploidy.
    """
    n_alleles, whole = len(dosages), (1 << bits) - 1
    unit, index, is_excessive = np.float32(1) / np.float32(whole), 0, False
    dosages.fill(0)
    for sample in range(len(ploidies)):
        ploidy = ploidies[sample] & PLOIDY
        is_pair = ploidy == 2 and not is_phased
        is_tabled = is_even and bits == 8 and n_alleles == 3 and not is_pair
        for _ in range(1 if is_pair else ploidy):
            rest, left = np.float32(1), whole
            for high in range(n_alleles):
                for low in range(0 if is_pair else high, high + 1):
                    is_last = low == n_alleles - 1
                    number = max(left, 0) if is_last else _probability(data, index, bits)
                    share = rest if is_last else np.float32(number) * unit
                    if is_last and (left < 0 if is_tabled else rest < np.float32(-1e-6)):
                        share, is_excessive = np.float32(0), True
                    share = BYTE_TO_SEVEN_PLACES[number] if is_tabled else share
                    rest, left, index = rest - share, left - number, index + (not is_last)
                    dosages[high, sample] += share
                    dosages[low, sample] += share if is_pair or ploidy == 1 else 0
        for allele in range(n_alleles if ploidies[sample] & IS_MISSING or not ploidy else 0):
            dosages[allele, sample] = np.nan
    return is_excessive


@inner_kernel
def _read_ploidies(block: Array, size: int, n_alleles: int, ploidies: Array) -> tuple[int, bool]:
    """Check that layout 2's calls fit their `size`, and copy their ploidies. Gives their bits and phasing."""
    n_samples = len(ploidies)
    if size < FIXED_BYTES + n_samples:
        raise ValueError("its calls are too short")
    if _number(block, N_SAMPLES, 4) != n_samples or _number(block, N_ALLELES, 2) != n_alleles:
        raise ValueError("its calls are of another number of samples or alleles")
    least, most = block[LEAST_PLOIDY], block[MOST_PLOIDY]
    n_odd = n_haploid = n_diploid = 0
    if least == most:
        for sample in range(np.uint64(n_samples)):
            ploidies[sample] = block[np.uint64(PLOIDIES) + sample] & IS_MISSING | most
        n_odd, n_haploid, n_diploid = int(most > 2), n_samples * (most == 1), n_samples * (most == 2)
    for sample in range(0 if least == most else n_samples):
        ploidies[sample] = block[PLOIDIES + sample]
        ploidy = ploidies[sample] & PLOIDY
        n_odd += (ploidy < least) | (ploidy > min(most, 2))
        n_haploid, n_diploid = n_haploid + (ploidy == 1), n_diploid + (ploidy == 2)
    is_phased, bits = block[PLOIDIES + n_samples] != 0, int(block[PLOIDIES + n_samples + 1])
    if n_odd or not 1 <= bits <= 32:
        raise ValueError("a ploidy or the number of bits is out of range")
    of_diploid = 2 * (n_alleles - 1) if is_phased else n_alleles * (n_alleles + 1) // 2 - 1
    if 8 * (size - FIXED_BYTES - n_samples) < bits * (n_haploid * (n_alleles - 1) + n_diploid * of_diploid):
        raise ValueError("its calls are too short")
    return bits, is_phased


@inner_kernel
def _mark_entries(dosages: Array, may_turn: bool, marks: Array) -> bool:
    """Mark the samples that need an entry. Gives whether the entries count REF."""
    n_others = 0
    for sample in range(np.uint64(len(dosages))):
        n_others += dosages[sample] != 2
    is_turned = may_turn and _counts_reference(n_others, len(dosages))
    for sample in range(np.uint64(len(dosages))):
        marks[sample] = dosages[sample] != 2 * is_turned
    return is_turned


@inner_kernel
def _add_entries(
    dosages: Array, is_turned: bool, hard_calls: bool, marks: Array, samples: Array, values: Array, count: int
) -> int:
    """Add the marked dosages, and give the new number of entries."""
    for first in range(0, len(dosages), WINDOW):
        marked = bytes_within(marks, first, 1, 1)
        while marked:
            sample, marked = first + lowest_one(marked), marked & (marked - 1)
            if dosages[sample] < LEAST_DOSAGE or dosages[sample] > MOST_DOSAGE:
                raise ValueError("a dosage is outside 0 to 2")
            value = settled(dosages[sample], hard_calls)
            samples[count], values[count], count = (
                sample,
                2 - value if is_turned and value >= 0 else value,
                count + 1,
            )
    return count


@kernel
def read_calls(
    data: Array,
    bounds: Array,
    n_alleles: Array,
    n_samples: int,
    layout: int,
    hard_calls: bool,
    reached: Array,
) -> tuple[Array, Array, Array, Array, Array]:
    """Make a column for each ALT from some records' unpacked calls. Damage is a ValueError, at `reached[0]`.

    It also marks the columns that count REF, and the records whose probabilities sum to more than 1.
    """
    n_columns = 0
    for count in n_alleles:
        n_columns += max(count - 1, 1)
    offsets, samples = np.zeros(n_columns + 1, np.int64), np.empty(n_columns * n_samples, np.int32)
    values, counts_reference = np.empty(len(samples)), np.zeros(n_columns, np.bool_)
    ploidies, marks = np.full(n_samples, 2, np.uint8), np.zeros(n_samples + WINDOW, np.uint8)
    room, is_excessive = np.empty((max(n_alleles.max(), 2), n_samples)), np.zeros(len(n_alleles), np.bool_)
    column = count = offsets[0]
    for j in range(len(n_alleles)):
        reached[0], block, bits, is_phased, is_even = j, data[bounds[j] :], 16, False, True
        if layout == 2:
            bits, is_phased = _read_ploidies(block, bounds[j + 1] - bounds[j], n_alleles[j], ploidies)
            block, is_even = block[FIXED_BYTES + n_samples :], block[LEAST_PLOIDY] == block[MOST_PLOIDY]
        dosages = room[: max(n_alleles[j], 2)]
        is_usual = n_alleles[j] == 2 and bits == 8 and is_even and ploidies[0] & PLOIDY == 2 and not is_phased
        if n_alleles[j] > 2:
            is_excessive[j] = _each_allele(block, ploidies, bits, is_phased, is_even, dosages)
        elif n_alleles[j] < 2:  # nobody has its ALT of "."
            for sample in range(n_samples):
                dosages[1, sample] = np.nan if ploidies[sample] & IS_MISSING else 0
        elif is_usual:
            is_excessive[j], counts_reference[column] = _usual_dosages(block, ploidies, dosages[1], marks)
        else:
            is_excessive[j] = _second_allele(block, ploidies, bits, is_phased, layout, dosages[1])
        for allele in range(1, len(dosages)):
            if not is_usual:
                counts_reference[column] = _mark_entries(dosages[allele], len(dosages) == 2, marks)
            count = _add_entries(
                dosages[allele], counts_reference[column], hard_calls, marks, samples, values, count
            )
            column += 1
            offsets[column] = count
    return offsets, samples[:count].copy(), values[:count].copy(), counts_reference, is_excessive

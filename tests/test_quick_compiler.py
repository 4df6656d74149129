"""The quick way through Numba gives what Python gives, and neither leaks an array nor frees one too soon."""

import operator
import sys
from collections import namedtuple

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numba.core.runtime import _nrt_python, rtsys
from numba.extending import overload

from skatter.compiled.kernel import IS_QUICK
from tests.cohorts import ROOT

pytestmark = pytest.mark.skipif(not IS_QUICK, reason="this Numba compiles in its own way")
Pair = namedtuple("Pair", "left right")
SMALL = st.integers(-6, 6)


def quick(function, **options):
    """A kernel with no cache, which would not notice a change to this file."""
    from skatter.compiled.quick.dispatcher import QuickKernel

    return QuickKernel(function, targetoptions={"nopython": True, "error_model": "numpy"} | options)


if not IS_QUICK:
    quick = numba.njit


def assert_same(found, expected):
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_array_equal(ours, theirs, strict=True)


@quick
def indexing(table, i, j, step):
    table[i, j] = 2.7
    table[j][i] += True
    return table[i, j], table[i], table[:, j], table[i:j], table[i, j::step], table[-1, 1:], len(table[i:j])


@given(SMALL, SMALL, SMALL.filter(bool), st.sampled_from("CF"))
def test_indexing(i, j, step, order):
    ours, theirs = (np.arange(56.0).reshape(7, 8).copy(order) for _ in range(2))
    assert_same([*indexing(ours, i, j, step), ours], [*indexing.py_func(theirs, i, j, step), theirs])


@quick
def loops(start, stop, step):
    total, last = 0, -99
    for last in range(start, stop):
        for inner in range(last):
            if inner == 3:
                break
            total = 3 * total % 1009 + inner
    for k in range(start, stop, step):
        total = 3 * total % 1009 + k
    return total, last, len(range(start, stop))


@given(SMALL, SMALL, SMALL.filter(bool))
def test_loops(start, stop, step):
    assert loops(start, stop, step) == loops.py_func(start, stop, step)


@quick
def new_arrays(rows, columns):
    flags = np.ones((rows, 2, columns), np.bool_)
    return (
        flags,
        np.zeros((rows, columns), np.int16),
        np.ones(rows),
        np.full(rows, -1),
        np.arange(rows - 1),
        np.full(2, 2.5, np.int8),
    )


def test_new_arrays():
    for shape in ((3, 5), (0, 2), (1, 0)):
        assert_same(new_arrays(*shape), new_arrays.py_func(*shape))
    for shape in ((-1, 2), (2, -1), (-1, -1), (2**40, 2**40)):
        with pytest.raises(ValueError, match="negative or too large"):
            new_arrays(*shape)
    with pytest.raises(MemoryError):
        new_arrays(2**30, 2**30)


def test_numbers_have_numbas_types_and_its_way_with_nan():
    def numbers(x, y, small, large):
        return (
            min(x, y),
            max(x, y, 0.5),
            min(small, 300),
            max(large, large),
            int(-2.7 * small),
            int(x < y),
            y**2,
        )

    ours, theirs = quick(numbers), numba.njit(numbers)
    for x, y in ((np.nan, 1.0), (1.0, np.nan), (-0.0, 0.0), (3.0, -np.inf)):
        arguments = x, y, np.uint8(200), np.uint64(2**63 + 1)
        assert repr(ours(*arguments)) == repr(theirs(*arguments))
    assert ours.nopython_signatures == theirs.nopython_signatures


@quick
def filled(value):
    return Pair(np.full(4, value), np.full((2, 2), -value))


@quick
def juggling(given_pair, rounds):
    """Views outlive the variables that they came from, and freed memory would be taken again at once."""
    kept, rows, total = given_pair.left[1:], given_pair.right, 0.0
    for k in range(rounds):
        made = filled(1.0 + k)
        earlier = kept[:2]
        kept, rows = made.left[1:], made.right if k % 3 else rows
        filled(-7.0)
        for place, (value, row) in enumerate(zip(earlier, rows)):
            total += (place + 1) * value + row[0]
        if k == 5:
            return kept, total
    return rows[0], total


@pytest.mark.parametrize("rounds", range(8))
def test_each_array_is_freed_once_and_not_before_its_last_use(rounds):
    arguments = Pair(np.arange(4.0), np.ones((2, 2)))
    expected = juggling.py_func(arguments, rounds)
    juggling(arguments, rounds)
    references = [sys.getrefcount(array) for array in arguments]
    _nrt_python.memsys_enable_stats()
    try:
        before = rtsys.get_allocation_stats()
        found = juggling(arguments, rounds)
        filled(9.0)
        assert_same(found, expected)
        del found
        after = rtsys.get_allocation_stats()
    finally:
        _nrt_python.memsys_disable_stats()
    assert after.mi_alloc - before.mi_alloc == after.mi_free - before.mi_free > 0
    assert references == [sys.getrefcount(array) for array in arguments]


def test_errors_reach_python_through_a_caller():
    def item(values, at):
        if at == 99:
            raise ArithmeticError("no", at)
        return values[at]

    checked = quick(item, boundscheck=True)
    caller = quick(lambda values, at: checked(values, at) + 1)
    assert caller(np.arange(3), -3) == 1
    for at, error in ((3, IndexError), (-4, IndexError), (99, ArithmeticError)):
        with pytest.raises(error):
            caller(np.arange(3), at)


def test_a_kernel_that_counts_no_references_returns_no_array():
    with pytest.raises(numba.TypingError, match="cannot return an array"):
        quick(lambda values: (values[1:], 0), _nrt=False)(np.arange(3))


def test_plain_numba_can_call_a_kernel():
    assert numba.njit(lambda: filled(2.0).right[1, 1])() == -2.0


def test_the_pinned_numba_is_compiled_quickly():
    from skatter.compiled.kernel import QUICK_VERSIONS

    pins = (ROOT / "constraints.txt").read_text()
    assert any(f"numba=={major}.{minor}." in pins for major, minor in QUICK_VERSIONS)


def test_an_operator_may_get_new_types_after_its_first_use():
    assert quick(lambda x: +x)(2.0) == 2.0
    overload(operator.pos)(lambda x: (lambda x: 7) if isinstance(x, numba.types.NoneType) else None)
    assert quick(lambda x: +x)(None) == 7

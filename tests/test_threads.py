import threading

import pytest

from skatter import threads


@pytest.fixture(autouse=True)
def three_cores(monkeypatch):
    monkeypatch.setattr(threads, "usable_cores", lambda: 3)


def test_items_are_worked_on_together_and_come_back_in_order():
    all_three, taken = threading.Barrier(3), []

    def square(number):
        all_three.wait(30)
        return number**2

    for number, result in enumerate(threads.in_threads(square, (taken.append(k) or k for k in range(9)))):
        assert (result, len(taken)) == (number**2, min(number + 3, 9))
    assert number == 8


def test_the_first_error_is_the_one_raised():
    with pytest.raises(ValueError, match="'a'"):
        list(threads.in_threads(int, ["1", "a", "b", "2"]))

"""Elementary functions of eight numbers at once, each good to a few units in the last place."""

import math

from skatter.compiled.kernel import tiny_kernel
from skatter.compiled.lanes import (
    LANES,
    Lanes,
    exponent_of_two,
    lane,
    power_of_two,
    rounded,
    spread,
    sqrt,
    where,
)

# Each constant in two parts. The first has few digits, so that its multiples are exact.
LOG_TWO = (0.693147180369123816490, 1.90821492927058770002e-10)
PI = (3.14159265346825122833, 1.21542010130123844986e-10)
# Taylor's coefficients, highest power first.
EXP_TERMS = tuple(1 / math.factorial(k) for k in range(13, -1, -1))
COS_TERMS = tuple((-1) ** k / math.factorial(2 * k) for k in range(9, -1, -1))
SIN_TERMS = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(9, -1, -1))
ATANH_TERMS = tuple(1 / k for k in range(23, 0, -2))
LARGEST_EXPONENT = 708.0


@tiny_kernel
def larger(first: Lanes, second: Lanes) -> Lanes:
    return where(second > first, second, first)


@tiny_kernel
def _polynomial(terms: tuple[float, ...], x: Lanes) -> Lanes:
    """Evaluate a polynomial with its even and odd powers apart, which halves the wait."""
    square, odd, even = x * x, spread(terms[0]), spread(terms[1])
    for k in range(2, len(terms), 2):
        odd, even = odd * square + terms[k], even * square + terms[k + 1]
    return odd * x + even


@tiny_kernel
def exp(x: Lanes) -> Lanes:
    is_tiny, is_huge = x < -LARGEST_EXPONENT, x > LARGEST_EXPONENT
    twos = rounded(where(abs(x) <= LARGEST_EXPONENT, x, 0.0) * (1.0 / math.log(2.0)))
    total = _polynomial(EXP_TERMS, x - twos * LOG_TWO[0] - twos * LOG_TWO[1])
    return where(is_tiny, 0.0, where(is_huge, math.inf, total * power_of_two(twos)))


@tiny_kernel
def log(x: Lanes) -> Lanes:
    """Take the logarithms of numbers from 1e-307 to 1e307."""
    twos = rounded(exponent_of_two(x))
    near_one = x * power_of_two(-twos)
    ratio = (near_one - 1.0) / (near_one + 1.0)
    return twos * math.log(2.0) + 2.0 * ratio * _polynomial(ATANH_TERMS, ratio * ratio)


@tiny_kernel
def cos_and_sin(x: Lanes) -> tuple[Lanes, Lanes]:
    half_turns = rounded(x * (1.0 / math.pi))
    rest = x - half_turns * PI[0] - half_turns * PI[1]
    cosine, sine = _polynomial(COS_TERMS, rest * rest), _polynomial(SIN_TERMS, rest * rest)
    is_odd = abs(half_turns - 2.0 * rounded(0.5 * half_turns)) > 0.5
    return where(is_odd, -cosine, cosine), where(is_odd, -sine, sine) * rest


@tiny_kernel
def total_of(numbers: Lanes) -> float:
    """Add up the lanes, always in one order."""
    total = 0.0
    for number in range(LANES):
        total += lane(numbers, number)
    return total


@tiny_kernel
def times(re: Lanes, im: Lanes, other_re: Lanes, other_im: Lanes) -> tuple[Lanes, Lanes]:
    """The product of two complex numbers."""
    return re * other_re - im * other_im, re * other_im + im * other_re


@tiny_kernel
def inverse_root(re: Lanes, im: Lanes) -> tuple[Lanes, Lanes]:
    """One over the principal square root of a complex number."""
    size = sqrt(re * re + im * im)
    large = sqrt(0.5 * (size + abs(re)))
    scale = 1.0 / (size * large)
    large, small = large * large * scale, 0.5 * abs(im) * scale
    imaginary = where(re >= 0.0, small, large)
    return where(re >= 0.0, large, small), where(im < 0.0, imaginary, -imaginary)

"""Adaptive integration under the lower envelope of lines, which every least-p-value test needs.

The steps are separate kernels, so that compiled and vectorised integrands can share them.
"""

import math
from collections.abc import Callable

import numpy as np

from skatter.arrays import Array
from skatter.compiled.kernel import kernel

# The 7-point Kronrod rule and the 3-point Gauss rule inside it.
_HALF_NODES = (0.960491268708020283, 0.774596669241483377, 0.434243749346802558)
_HALF_WEIGHTS = (0.104656226026467265, 0.268488089868333441, 0.401397414775962223)
NODES = np.array([*(-x for x in _HALF_NODES), 0.0, *_HALF_NODES[::-1]])
KRONROD = np.array([*_HALF_WEIGHTS, 0.450916538658474142, *_HALF_WEIGHTS[::-1]])
GAUSS = np.array([0.0, 5.0, 0.0, 8.0, 0.0, 5.0, 0.0]) / 9
# Bounds the Gauss rule's error on a piece, for integrals of order 1. Kronrod's is far smaller.
TOLERANCE = 3e-5
MAX_PIECES = 20_000


@kernel
def envelope(intercepts: Array, slopes: Array, y: float) -> float:
    least = math.inf
    for j in range(len(slopes)):
        least = min(least, intercepts[j] - slopes[j] * y)
    return least


@kernel
def pieces_under(intercepts: Array, slopes: Array, end: float, centre: float, width: float) -> Array:
    """Pieces of [0, end], at most 1 long, within which envelope(x^2) is smooth.

    They shrink towards `centre`, where the integrand may have a step as narrow as `width`.
    """
    pieces = np.empty((int(end) + len(slopes) + 128, 2))
    count = 0
    start = 0.0
    width = max(width, 1e-9 * end)
    while start < end and count < len(pieces):
        line, y = 0, (start + 1e-9 * end) ** 2
        for j in range(len(slopes)):
            if intercepts[j] - slopes[j] * y < intercepts[line] - slopes[line] * y:
                line = j
        distance = centre - start
        stop = min(end, start + min(1.0, max(4.0 * width, 0.75 * distance, -3.0 * distance)))
        for j in range(len(slopes)):
            if slopes[j] > slopes[line]:
                corner = (intercepts[j] - intercepts[line]) / (slopes[j] - slopes[line])
                stop = min(stop, math.sqrt(max(corner, y)))
        pieces[count, 0], pieces[count, 1] = start, stop
        count, start = count + 1, stop
    pieces[count - 1, 1] = end
    return pieces[:count]


@kernel
def nodes_of(pieces: Array) -> Array:
    points = np.empty(7 * len(pieces))
    for i in range(len(pieces)):
        for k in range(7):
            points[7 * i + k] = pieces[i, 0] + 0.5 * (pieces[i, 1] - pieces[i, 0]) * (1.0 + NODES[k])
    return points


@kernel
def refine(pieces: Array, heights: Array) -> tuple[float, Array]:
    """The integral over the pieces that have converged, and the halves of the others."""
    if len(pieces) > MAX_PIECES:
        raise ArithmeticError("the integral did not converge")
    halves = np.empty((2 * len(pieces), 2))
    total, count = 0.0, 0
    for i in range(len(pieces)):
        start, stop = pieces[i, 0], pieces[i, 1]
        fine = rough = 0.0
        for k in range(7):
            fine += 0.5 * (stop - start) * KRONROD[k] * heights[7 * i + k]
            rough += 0.5 * (stop - start) * GAUSS[k] * heights[7 * i + k]
        if abs(fine - rough) > TOLERANCE * max(1.0, fine) and stop - start > 1e-12 * stop:
            halves[count, 0], halves[count + 1, 1] = start, stop
            halves[count, 1] = halves[count + 1, 0] = 0.5 * (start + stop)
            count += 2
        else:
            total += fine
    return total, halves[:count]


def integrate_under(
    integrand: Callable[[Array, Array], Array], intercepts: Array, slopes: Array, end: float
) -> float:
    """The integral over [0, end] of integrand(x, envelope(x^2))."""
    pieces = pieces_under(intercepts, slopes, end, end, 1e-3 * end)
    total = 0.0
    while len(pieces):
        points = nodes_of(pieces)
        lowest = (intercepts[:, None] - slopes[:, None] * points**2).min(axis=0)
        part, pieces = refine(pieces, integrand(points, lowest))
        total += part
    return total

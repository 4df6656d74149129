"""Symmetric matrices to tridiagonal ones, and those to their eigenvalues."""

import math

import numpy as np
from scipy.linalg import lapack

from skatter.arrays import Array
from skatter.compiled.kernel import inner_kernel, kernel
from skatter.compiled.lanes import LANES, aligned_zeros, any_of, load, spread, sqrt, store, where
from skatter.stats.distributions.elementary import larger

# A larger matrix outgrows the processor's cache, and LAPACK's blocks are then faster.
LARGEST_UNBLOCKED = 400


@inner_kernel
def _reflector(row: Array, first: int, size: int, normal: Array) -> float:
    """Fills `normal`, so that I - normal normal' leaves only one number of row[first:], which it returns."""
    squares = 0.0
    for j in range(first, size):
        squares += row[j] * row[j]
    length = math.copysign(math.sqrt(squares), row[first])
    scale = 1.0 / math.sqrt(squares + length * row[first]) if squares > 1e-290 else 0.0
    for j in range(first // LANES * LANES, size):
        normal[j] = scale * row[j] if j >= first else 0.0
    normal[first] += scale * length
    return -length


@kernel
def room_for(size: int) -> Array:
    """Zeros for `reduce_in_place`: a square matrix that fills its lanes, and four more rows."""
    width = -(-size // LANES) * LANES
    return aligned_zeros(width + 4, width)


@inner_kernel
def reduce_in_place(room: Array, size: int, diagonal: Array, beside: Array) -> None:
    """Householder's reduction, to a basis whose first vector is along (1, ..., 1).

    Each pass over the matrix applies one reflection, and multiplies the result by the next one's normal.
    """
    width = room.shape[1]
    normal, image, next_normal, next_image = room[width], room[width + 1], room[width + 2], room[width + 3]
    for j in range(size):
        next_image[j] = 1.0
    _reflector(next_image, 0, size, next_normal)
    for top in range(size):
        start = top // LANES * LANES
        for at in range(start, width, LANES):
            row_normal, row_image, even, odd = load(normal, at), load(image, at), spread(0.0), spread(0.0)
            for pair in range(
                np.uint32(top // 2), np.uint32((size + 1) // 2)
            ):  # two sums hide each one's delay
                i, k, place = np.uint32(2 * pair), np.uint32(2 * pair + 1), 2 * pair * width + at
                first = load(room, place) - normal[i] * row_image - image[i] * row_normal
                second = load(room, place + width) - normal[k] * row_image - image[k] * row_normal
                store(room, place, first)
                store(room, place + width, second)
                even, odd = even + next_normal[i] * first, odd + next_normal[k] * second
            store(next_image, at, even + odd)
        normal, image, next_normal, next_image = next_normal, next_image, normal, image
        half = 0.0
        for j in range(top, size):
            half += 0.5 * normal[j] * image[j]
        along, across = normal[top], image[top] - half * normal[top]
        for at in range(start, width, LANES):
            store(image, at, load(image, at) - half * load(normal, at))
            row = load(room, top * width + at) - (along * load(image, at) + across * load(normal, at))
            store(room, top * width + at, row)
        diagonal[top] = room[top, top]
        if top + 1 < size:
            beside[top] = _reflector(room[top], top + 1, size, next_normal)


def tridiagonalise(matrix: Array) -> tuple[Array, Array]:
    """The diagonal and its neighbour, in a basis whose first vector is along (1, ..., 1)."""
    size = len(matrix)
    if size > LARGEST_UNBLOCKED:
        bordered = np.ones((size + 1, size + 1))  # the first reflection then turns the border to one axis
        bordered[1:, 1:] = matrix
        _, diagonal, beside, _, _ = lapack.dsytrd(bordered.T, lower=1, lwork=32 * size, overwrite_a=1)
        return diagonal[1:], beside[1:]
    room, diagonal, beside = room_for(size), np.empty(size), np.empty(size - 1)
    room[:size, :size] = matrix
    reduce_in_place(room, size, diagonal, beside)
    return diagonal, beside


@inner_kernel
def diagonalise(diagonal: Array, beside: Array, vector: Array) -> None:
    """Implicit QL, in place: `diagonal` becomes the eigenvalues and `vector` its coordinates on them.

    Each array is size x lanes, with a matrix in each lane, and zeros after a smaller one. `beside` ends with
    a zero. LAPACK would form every eigenvector, at cubic cost, and wait for each square root in turn.
    """
    last, norm = (len(diagonal) - 1) * LANES, spread(0.0)
    for i in range(0, last + 1, LANES):
        norm = larger(norm, abs(load(diagonal, i)) + abs(load(beside, i)))
    for top in range(0, last, LANES):
        for sweep in range(200):
            # Each lane's sweep starts at its `end`, where its matrix splits.
            end, at_end, furthest = spread(top), load(diagonal, top), top
            is_joined = abs(load(beside, top)) > 1e-16 * norm
            while any_of(is_joined):
                furthest += LANES
                end = where(is_joined, furthest, end)
                at_end = where(is_joined, load(diagonal, furthest), at_end)
                is_joined = is_joined & (abs(load(beside, furthest)) > 1e-16 * norm)
            if furthest == top:
                break
            if sweep == 199:
                raise ArithmeticError("the eigenvalues did not converge")
            first, link = load(diagonal, top), load(beside, top)
            g = (load(diagonal, top + LANES) - first) / (2.0 * link)
            g = at_end - first + link / (g + where(g < 0.0, -1.0, 1.0) * sqrt(g * g + 1.0))
            sine, cosine, moved = spread(1.0), spread(1.0), spread(0.0)
            for i in range(furthest - LANES, top - 1, -LANES):
                below, turns = i + LANES, end > i
                f, b = sine * load(beside, i), cosine * load(beside, i)
                radius = sqrt(f * f + g * g)
                store(beside, below, where(end > below, radius, where(turns, 0.0, load(beside, below))))
                inverse, is_proper = 1.0 / radius, turns & (radius > 0.0)
                new_sine, cosine = where(is_proper, f * inverse, 0.0), where(is_proper, g * inverse, 1.0)
                shifted = load(diagonal, below) - moved
                turned = (load(diagonal, i) - shifted) * new_sine + 2.0 * cosine * b
                moved = where(turns, new_sine * turned, 0.0)
                store(diagonal, below, shifted + moved)
                g, sine = where(turns, cosine * turned - b, g), where(turns, new_sine, 1.0)
                upper, lower = load(vector, i), load(vector, below)
                store(vector, i, cosine * upper - new_sine * lower)
                store(vector, below, new_sine * upper + cosine * lower)
            store(diagonal, top, load(diagonal, top) - moved)
            store(beside, top, where(end > top, g, link))


def in_first_lane(numbers: Array, size: int) -> Array:
    """Size x lanes, with zeros elsewhere."""
    lanes = aligned_zeros(size, LANES)
    lanes[: len(numbers), 0] = numbers
    return lanes

"""The inverse of a Gram matrix on a changing set of atoms, as G⁻¹ = Σⱼ zⱼzⱼᵀ.

The directions zⱼ are G-orthonormal. Unlike a Cholesky factor's triangular solves, products with them vectorise.
They are stored in panels, (entries // lanes, j, entries % lanes). Vectors over the set are zero beyond its size.
"""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from unfold.kernels.compiling import allocating, in_place
from unfold.kernels.products import aligned, workspace
from unfold.kernels.vectors import NARROW_BYTES, add_scaled, lane_sum, load, store, zero_vector

LANES = NARROW_BYTES // 8
#: Along a direction z, a curvature under this times ‖z‖² is rounding.
FLAT = 1e-14


class Factor(NamedTuple):
    directions: ndarray
    #: Scratch: a number for each direction, and a vector over the set.
    weights: ndarray
    combination: ndarray


@allocating
def new_factor(capacity: int, like: ndarray) -> Factor:
    panels = capacity // LANES + 1
    directions = aligned(panels * capacity * LANES, like).reshape(panels, capacity, LANES)
    scratch = workspace(2, capacity + 1, like)
    return Factor(directions, scratch[0], scratch[1])


@in_place
def _place(factor: Factor, direction: int, entry: int) -> int:
    """Where a direction's panel starts, for an entry that is a multiple of the lanes."""
    return entry * factor.directions.shape[1] + direction * LANES


@in_place
def _combine(factor: Factor, first: int, size: int, out: ndarray) -> None:
    """out = Σ weightsⱼ·zⱼ, from direction `first` on."""
    for entry in range(0, size, LANES):
        total = zero_vector(out, NARROW_BYTES)
        for j in range(first, size):
            total = add_scaled(total, factor.weights[j], factor.directions, _place(factor, j, entry))
        store(total, out, entry)


@in_place
def apply_inverse(factor: Factor, first: int, size: int, vector: ndarray, out: ndarray) -> float:
    """out = G⁻¹·vector, for a vector orthogonal to the directions before `first`. Returns vectorᵀG⁻¹vector."""
    energy = 0.0
    for j in range(first, size):
        products = zero_vector(vector, NARROW_BYTES)
        for entry in range(0, size, LANES):
            products = products + load(vector, entry) * load(factor.directions, _place(factor, j, entry))
        factor.weights[j] = lane_sum(products)
        energy += factor.weights[j] ** 2
    _combine(factor, first, size, out)
    return energy


@in_place
def append(factor: Factor, size: int, overlaps: ndarray, squared_length: float) -> bool:
    """Add an atom with these inner products with the set. Returns whether it is independent of the set.

    A dependent atom gets the least curvature that rounding allows. A Newton step then runs far along its direction,
    until another atom reaches zero and leaves, which is the exchange that such an atom calls for.
    """
    projection = factor.combination
    curvature = squared_length - apply_inverse(factor, 0, size, overlaps, projection)
    squared_norm = 1.0
    for i in range(size):
        squared_norm += projection[i] ** 2
    scale = 1 / np.sqrt(max(curvature, FLAT * squared_norm))
    zeros = zero_vector(projection, NARROW_BYTES)
    if size % LANES == 0:  # a new panel begins
        store(zeros, projection, size)
        for j in range(size):
            store(zeros, factor.directions, _place(factor, j, size))
    projection[size] = -1
    for entry in range(0, size + 1, LANES):
        store(load(projection, entry) * -scale, factor.directions, _place(factor, size, entry))
    return curvature > 100 * FLAT * squared_norm


@in_place
def remove(factor: Factor, size: int, place: int) -> None:
    """Take out the atom at `place`, and move the last atom there.

    A Householder reflection of the directions leaves the last one as the only one that involves that atom.
    """
    last = size - 1
    column = factor.directions[place // LANES, :, place % LANES]
    squared_norm = 0.0
    for j in range(size):
        factor.weights[j] = column[j]
        squared_norm += column[j] ** 2
    norm = np.copysign(np.sqrt(squared_norm), column[last])
    factor.weights[last] += norm
    _combine(factor, 0, size, factor.combination)
    reflection = -1 / (norm * factor.weights[last])
    for entry in range(0, size, LANES):
        for j in range(last):
            at = _place(factor, j, entry)
            reflected = add_scaled(
                load(factor.directions, at), reflection * factor.weights[j], factor.combination, entry
            )
            store(reflected, factor.directions, at)
    last_column = factor.directions[last // LANES, :, last % LANES]
    for j in range(last):
        column[j] = last_column[j]
        last_column[j] = 0


@in_place
def trace_of_inverse(factor: Factor, size: int) -> float:
    """For unit atoms, this is about the set's condition number."""
    squares = zero_vector(factor.weights, NARROW_BYTES)
    for entry in range(0, size, LANES):
        for j in range(size):
            part = load(factor.directions, _place(factor, j, entry))
            squares = squares + part * part
    return lane_sum(squares)

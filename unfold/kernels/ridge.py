"""Ridge regression on a changing support, real or complex, with what each other atom would add.

Atoms have unit length. With U the Cholesky factor of the support's Gram matrix plus its ridges, `rows` holds
U⁻ᴴ·(the support's products with all atoms, and then with the snapshots).
"""

import math
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from unfold.kernels.compiling import allocating, called, in_place


class Ridge(NamedTuple):
    #: One entry each: the size of the support, and the misfit with the ridges' share.
    size: ndarray
    misfit: ndarray
    atoms: ndarray
    upper: ndarray
    rows: ndarray
    #: For each atom: its ridge, the squared length that the support leaves of it, and its products with the residuals.
    ridges: ndarray
    left: ndarray
    pulls: ndarray
    #: The support's coefficients, by snapshot, as `solve` leaves them.
    x: ndarray


@allocating
def new_ridge(capacity: int, c: ndarray) -> Ridge:
    snapshots, n = c.shape
    return Ridge(
        size=np.empty(1, np.int64),
        misfit=np.empty(1),
        atoms=np.empty(capacity, np.int64),
        upper=np.empty((capacity, capacity), c.dtype),
        rows=np.empty((capacity, n + snapshots), c.dtype),
        ridges=np.empty(n),
        left=np.empty(n),
        pulls=np.empty((snapshots, n), c.dtype),
        x=np.empty((snapshots, capacity), c.dtype),
    )


@in_place
def squared(value: complex) -> float:
    return value.real**2 + value.imag**2


@called
def empty(fit: Ridge, c: ndarray) -> None:
    """For signals of energy 1 in all, whose products with the atoms are c."""
    fit.size[0] = 0
    fit.misfit[0] = 1
    for atom in range(c.shape[1]):
        fit.left[atom] = 1
        for snapshot in range(len(c)):
            fit.pulls[snapshot, atom] = c[snapshot, atom]


@in_place
def _account(fit: Ridge, row: ndarray, sign: float) -> None:
    n = len(fit.left)
    for atom in range(n):
        fit.left[atom] += sign * squared(row[atom])
    for snapshot in range(len(fit.pulls)):
        seen = sign * row[n + snapshot]
        fit.misfit[0] += sign * squared(seen)
        for atom in range(n):
            fit.pulls[snapshot, atom] += row[atom].conjugate() * seen


@called
def add(fit: Ridge, atom: int, gram: ndarray, matrix: ndarray) -> None:
    """Without a `gram`, its row is made from the `matrix`."""
    size = fit.size[0]
    n = len(fit.left)
    row = fit.rows[size]
    for other in range(n):
        row[other] = gram[atom, other] if len(gram) else 0
    for i in range(0 if len(gram) else len(matrix)):
        for other in range(n):
            row[other] += matrix[i, atom].conjugate() * matrix[i, other]
    for i in range(size):
        overlap = fit.upper[i, size] = fit.rows[i, atom]
        for other in range(n):
            row[other] -= overlap.conjugate() * fit.rows[i, other]
    for snapshot in range(len(fit.pulls)):
        row[n + snapshot] = fit.pulls[snapshot, atom]
    pivot = fit.upper[size, size] = math.sqrt(max(fit.left[atom], 0.0) + fit.ridges[atom])
    for other in range(len(row)):
        row[other] *= 1 / pivot
    _account(fit, row, -1.0)
    fit.atoms[size] = atom
    fit.size[0] = size + 1


@in_place
def _rotate(rows: ndarray, i: int, first: int, end: int, a: complex, b: complex) -> None:
    upper, lower = rows[i, first:end], rows[i + 1, first:end]
    for at in range(len(upper)):
        upper[at], lower[at] = a.conjugate() * upper[at] + b.conjugate() * lower[at], a * lower[at] - b * upper[at]


@called
def drop(fit: Ridge, place: int) -> None:
    """Givens rotations leave the last row as the only one that involves that atom."""
    last = fit.size[0] - 1
    for i in range(place, last):
        fit.atoms[i] = fit.atoms[i + 1]
        for row in range(i + 2):
            fit.upper[row, i] = fit.upper[row, i + 1]
    for i in range(place, last):
        scale = 1 / math.sqrt(squared(fit.upper[i, i]) + squared(fit.upper[i + 1, i]))
        a, b = fit.upper[i, i] * scale, fit.upper[i + 1, i] * scale
        _rotate(fit.upper, i, i, last, a, b)
        _rotate(fit.rows, i, 0, fit.rows.shape[1], a, b)
    _account(fit, fit.rows[last], 1.0)
    fit.size[0] = last


@called
def solve(fit: Ridge) -> None:
    for snapshot in range(len(fit.x)):
        for i in range(fit.size[0] - 1, -1, -1):
            value = fit.rows[i, len(fit.left) + snapshot]
            for j in range(i + 1, fit.size[0]):
                value -= fit.upper[i, j] * fit.x[snapshot, j]
            fit.x[snapshot, i] = value * (1 / fit.upper[i, i].real)


@called
def variance_of(fit: Ridge, place: int, column: ndarray) -> float:
    """That of a coefficient, over the noise's. `column` is scratch."""
    total = 0.0
    for i in range(place, fit.size[0]):
        column[i] = i == place
        for j in range(place, i):
            column[i] -= fit.upper[j, i].conjugate() * column[j]
        column[i] *= 1 / fit.upper[i, i].real
        total += squared(column[i])
    return total

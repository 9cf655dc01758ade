"""The two loops of online dictionary learning. Atoms are in rows."""

import numpy as np
from numpy import ndarray

from unfold.kernels.compiling import compiled


@compiled
def accumulate(codes: ndarray, signals: ndarray, code_products: ndarray, signal_products: ndarray) -> None:
    """Add Σ xxᵀ and Σ xbᵀ, over each code's nonzeros alone."""
    support = np.empty(codes.shape[1], np.int64)
    for row in range(len(codes)):
        size = 0
        for atom in range(codes.shape[1]):
            support[size] = atom
            size += codes[row, atom] != 0
        for atom in support[:size]:
            value = codes[row, atom]
            for other in support[:size]:
                code_products[atom, other] += value * codes[row, other]
            for i in range(signals.shape[1]):
                signal_products[atom, i] += value * signals[row, i]


@compiled
def sweep(
    atoms: ndarray, code_products: ndarray, signal_products: ndarray, relaxation: float, nonnegative: bool
) -> None:
    """Move each atom in turn to where it fits best, given the others, and to a length of 1."""
    count, m = atoms.shape
    moved = np.empty(m)
    for atom in range(count):
        usage = code_products[atom, atom]
        if not usage > 0:
            continue
        for i in range(m):
            moved[i] = signal_products[atom, i]
        for other in range(count):
            overlap = code_products[atom, other]
            for i in range(m):
                moved[i] -= overlap * atoms[other, i]
        squares = 0.0
        for i in range(m):
            value = atoms[atom, i] + relaxation * moved[i] / usage
            moved[i] = max(value, 0.0) if nonnegative else value
            squares += moved[i] ** 2
        if squares > 0:
            for i in range(m):
                atoms[atom, i] = moved[i] / np.sqrt(squares)

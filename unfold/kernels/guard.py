"""The last step of a fused network."""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from unfold.kernels.compiling import in_place
from unfold.kernels.products import product


class Penalty(NamedTuple):
    """λ·Σ weightsᵢ|xᵢ| on unit columns, and what the guard needs of the problem."""

    lam: float
    weights: ndarray
    nonnegative: bool
    #: Aᵀ, packed.
    atoms: ndarray
    #: The λ of the guard's objective, which is 0 for true codes.
    guard_lam: float


@in_place
def beats_zero(penalty: float, gain: float, lam: float) -> bool:
    """Whether a code that lowers the loss by `gain` is at least as good as zero. False for NaN."""
    if not lam * penalty <= gain:
        return False
    return gain < np.inf


@in_place
def drop_worse_than_zero(
    x: ndarray, count: int, b: ndarray, penalty: Penalty, scales: ndarray | None, fit: ndarray, indices: ndarray
) -> None:
    """Zero each code whose objective is above that of zero.

    `scales` is what each signal was divided by, if anything. `fit` is scratch, shaped as b.
    """
    real = x.dtype.type
    product(x, 0, count, penalty.atoms, fit, indices)
    for slot in range(count):
        gain = size = real(0)
        for i in range(b.shape[1]):
            gain += fit[slot, i] * (b[slot, i] - real(0.5) * fit[slot, i])
        for i in range(len(penalty.weights)):
            size += penalty.weights[i] * abs(x[slot, i])
        lam = penalty.guard_lam if scales is None else penalty.guard_lam / scales[slot]
        if not beats_zero(size, gain, lam):
            x[slot] = 0

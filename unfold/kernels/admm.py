"""Unfolded ADMM. Its linear solve is two products with the dictionary's right singular vectors."""

import numpy as np
from numpy import ndarray

from unfold.kernels.guard import drop_worse_than_zero
from unfold.kernels.products import block_size, copy_row, index_space, product, workspace
from unfold.kernels.vectors import compiled, soft


@compiled
def run_admm(
    b: ndarray, codes: ndarray, left: ndarray, right: ndarray, right_transposed: ndarray, values: ndarray,
    schedule: ndarray, lam: float, log_typical: float, weights: ndarray, atoms: ndarray, guard_lam: float,
) -> None:  # fmt: skip
    """A = left·diag(values)·rightᵀ. A row of `schedule` has a layer's scalars, in the order of LADMM.learned."""
    (total, m), n, rank, one = b.shape, codes.shape[1], len(values), weights.dtype.type(1)
    slots = min(block_size(n), total)
    signals, indices = workspace(slots, m, weights), index_space(slots, max(m, n))
    rotated, misfit = workspace(slots, rank, weights), workspace(slots, rank, weights)
    scratch = workspace(slots, m, weights)
    strengths, penalties = np.zeros(slots), np.zeros(slots, weights.dtype)
    state = workspace(6 * slots, n, weights).reshape(6, slots, -1)
    x, x_ahead, dual, dual_ahead, centre, correction = state[0], state[1], state[2], state[3], state[4], state[5]
    for first in range(0, total, slots):
        count = min(slots, total - first)
        state[:] = 0
        for slot in range(count):
            copy_row(b, first + slot, signals, slot)
            strengths[slot] = np.log1p(np.sqrt(np.sum(np.square(signals[slot]))) / lam) - log_typical
        product(signals, 0, count, left, rotated, indices)
        for usual, exponent, relaxation, momentum, dual_momentum, level in schedule:
            for slot in range(count):
                penalties[slot] = usual * np.exp(exponent * strengths[slot])
                inverse = one / penalties[slot]
                for i in range(n):
                    centre[slot, i] = x_ahead[slot, i] - inverse * dual_ahead[slot, i]
            product(centre, 0, count, right, misfit, indices)
            for slot in range(count):
                penalty = penalties[slot]
                for i in range(rank):
                    gain = values[i] / (values[i] * values[i] + penalty)
                    misfit[slot, i] = gain * (rotated[slot, i] - values[i] * misfit[slot, i])
            product(misfit, 0, count, right_transposed, correction, indices)
            for slot in range(count):
                penalty, inverse = penalties[slot], one / penalties[slot]
                for i in range(n):
                    v = x_ahead[slot, i] + relaxation * correction[slot, i]
                    v += (one - relaxation) * inverse * dual_ahead[slot, i]
                    new = soft(v, level * inverse * weights[i])
                    new_dual = penalty * (v - new)
                    x_ahead[slot, i], x[slot, i] = new + momentum * (new - x[slot, i]), new
                    dual_ahead[slot, i] = new_dual + dual_momentum * (new_dual - dual[slot, i])
                    dual[slot, i] = new_dual
        drop_worse_than_zero(x, count, signals, atoms, guard_lam, weights, scratch, indices)
        for slot in range(count):
            copy_row(x, slot, codes, first + slot)

"""Unfolded ADMM. Its linear solve is two products with the dictionary's right singular vectors."""

from numpy import ndarray

from unfold.kernels.guard import drop_worse_than_zero
from unfold.kernels.products import block_size, copy_row, index_space, product, workspace
from unfold.kernels.vectors import compiled, soft


@compiled
def run_admm(
    b: ndarray, codes: ndarray, left: ndarray, right: ndarray, right_transposed: ndarray, values: ndarray,
    schedule: ndarray, weights: ndarray, atoms: ndarray, guard_lam: float,
) -> None:  # fmt: skip
    """A = left·diag(values)·rightᵀ. A row of `schedule` is a layer's penalty, relaxation, momentum and threshold."""
    (total, m), n, rank, one = b.shape, codes.shape[1], len(values), weights.dtype.type(1)
    slots = min(block_size(n), total)
    signals, indices = workspace(slots, m, weights), index_space(slots, max(m, n))
    rotated, misfit = workspace(slots, rank, weights), workspace(slots, rank, weights)
    scratch = workspace(slots, m, weights)
    state = workspace(6 * slots, n, weights).reshape(6, slots, -1)
    x, x_ahead, dual, dual_ahead, centre, correction = state[0], state[1], state[2], state[3], state[4], state[5]
    for first in range(0, total, slots):
        count = min(slots, total - first)
        state[:] = 0
        for slot in range(count):
            copy_row(b, first + slot, signals, slot)
        product(signals, count, left, rotated, indices)
        for penalty, relaxation, momentum, threshold in schedule:
            gains, inverse = values / (values * values + penalty), one / penalty
            for slot in range(count):
                for i in range(n):
                    centre[slot, i] = x_ahead[slot, i] - inverse * dual_ahead[slot, i]
            product(centre, count, right, misfit, indices)
            for slot in range(count):
                for i in range(rank):
                    misfit[slot, i] = gains[i] * (rotated[slot, i] - values[i] * misfit[slot, i])
            product(misfit, count, right_transposed, correction, indices)
            for slot in range(count):
                for i in range(n):
                    v = x_ahead[slot, i] + relaxation * correction[slot, i]
                    v += (one - relaxation) * inverse * dual_ahead[slot, i]
                    new = soft(v, threshold * weights[i])
                    new_dual = penalty * (v - new)
                    x_ahead[slot, i], x[slot, i] = new + momentum * (new - x[slot, i]), new
                    dual_ahead[slot, i], dual[slot, i] = new_dual + momentum * (new_dual - dual[slot, i]), new_dual
        drop_worse_than_zero(x, count, signals, atoms, guard_lam, weights, scratch, indices)
        for slot in range(count):
            copy_row(x, slot, codes, first + slot)

"""ISTA, FISTA and restarted FISTA on a dense Lasso, each signal to its own duality gap."""

import numpy as np
from numpy import ndarray

from unfold.kernels.elementwise import load_weights, weight_row
from unfold.kernels.products import copy_row, group_size, index_space, multiply, product, workspace
from unfold.kernels.vectors import (
    NARROW_BYTES,
    compiled,
    in_place,
    lane_sum,
    lanes_of,
    larger,
    load,
    maximum,
    minimum,
    store,
    zero_vector,
)


@in_place
def _relative_gap(
    x: ndarray, fitted: ndarray, target: ndarray, slot: int, energy: float, lam: ndarray, inverse_lam: ndarray
) -> tuple[float, bool]:
    """The gap, and whether x is at least as good as zero.

    Both come from target = Aᵀb, fitted = AᵀAx and energy = ‖b‖², in a form where no large terms cancel.
    """
    penalty = aligned = explained = x.dtype.type(0)
    infeasibility = x.dtype.type(1)
    for i in range(len(lam)):
        descent = target[slot, i] - fitted[slot, i]
        penalty += lam[i] * abs(x[slot, i])
        aligned += x[slot, i] * descent
        explained += x[slot, i] * (target[slot, i] + descent)
        infeasibility = larger(infeasibility, abs(descent) * inverse_lam[i])
    scale = 1.0 / infeasibility
    misfit = max(energy - explained, 0.0) / 2
    gap = (1 - scale) ** 2 * misfit + penalty - scale * aligned
    return 0.0 if gap <= 0 else gap / (misfit + penalty), 2 * penalty <= explained < np.inf


@in_place
def _step(
    x: ndarray, before: ndarray, fitted: ndarray, fitted_before: ndarray, target: ndarray, momentum: float, step: float,
    thresholds: ndarray,
) -> tuple[float, float, float]:  # fmt: skip
    """Write the next iterate over `before`. Returns (y − x₊)ᵀ(x₊ − x), ‖x₊ − y‖² and ‖x₊‖²."""
    uphill = moved = size = zero_vector(x, NARROW_BYTES)
    for i in range(0, len(x), lanes_of(x, NARROW_BYTES)):
        now, at_x, threshold = load(x, i), load(fitted, i), load_weights(thresholds, i)
        y = now + momentum * (now - load(before, i))
        v = y + step * (load(target, i) - (at_x + momentum * (at_x - load(fitted_before, i))))
        new = v - maximum(minimum(v, threshold), 0 - threshold)
        store(new, before, i)
        uphill, moved, size = uphill + (y - new) * (new - now), moved + (y - new) * (y - new), size + new * new
    return lane_sum(uphill), lane_sum(moved), lane_sum(size)


@compiled
def solve_lasso(
    b: ndarray, codes: ndarray, iterations: ndarray, gaps: ndarray, budgets: ndarray,
    analysis: ndarray, gram: ndarray, lam: ndarray, step: float, accelerate: bool, restart: bool,
    drop_bad_start: bool, tol: float, check_every: int, noise: float, patience: int,
) -> None:  # fmt: skip
    """Improve `codes` in place. A signal ends at `tol`, at its budget, or once its steps are rounding `noise`.

    A finished signal hands its slot to the next one, so it costs no more work.
    """
    n, slots = codes.shape[1], min(group_size(codes.shape[1]), len(b))
    targets = np.empty_like(codes)
    multiply(b, targets, analysis)
    x, before, target = workspace(slots, n, b), workspace(slots, n, b), workspace(slots, n, b)
    fitted, fitted_before, indices = workspace(slots, n, b), workspace(slots, n, b), index_space(slots, n)
    thresholds, inverse_lam = weight_row(lam * b.dtype.type(step)), b.dtype.type(1) / lam
    signals, best_at, quiet = np.zeros(slots, np.int64), np.zeros(slots, np.int64), np.zeros(slots, np.bool_)
    t, momentum, energy, best = np.ones(slots), np.zeros(slots), np.zeros(slots), np.zeros(slots)
    active = waiting = 0
    while active or waiting < len(b):
        while active < slots and waiting < len(b):
            x[active] = before[active] = fitted_before[active] = energy[active] = 0
            copy_row(codes, waiting, x, active)
            copy_row(targets, waiting, target, active)
            for value in b[waiting]:
                energy[active] += np.float64(value) ** 2
            signals[active], iterations[waiting], t[active], momentum[active] = waiting, 0, 1, 0
            best[active], best_at[active], quiet[active] = np.inf, 0, False
            active, waiting = active + 1, waiting + 1
        product(x, 0, active, gram, fitted, indices)
        for slot in range(active - 1, -1, -1):
            signal = signals[slot]
            k = iterations[signal]
            if k % check_every == 0 or k >= budgets[signal]:
                gap, beats_zero = _relative_gap(x, fitted, target, slot, energy[slot], lam, inverse_lam)
                if k == 0 and drop_bad_start and not beats_zero:
                    x[slot], fitted[slot] = 0, 0
                    gap, _ = _relative_gap(x, fitted, target, slot, energy[slot], lam, inverse_lam)
                gaps[signal] = gap
                if gap < best[slot]:
                    best[slot], best_at[slot] = gap, k
                stalled = quiet[slot] and k - best_at[slot] >= max(patience, k // 8)
                if not gap > tol or k >= budgets[signal] or stalled:
                    copy_row(x, slot, codes, signal)
                    active -= 1
                    for rows in (x, before, fitted, target):
                        copy_row(rows, active, rows, slot)
                    for numbers in (t, momentum, energy, best):
                        numbers[slot] = numbers[active]
                    signals[slot], best_at[slot], quiet[slot] = signals[active], best_at[active], quiet[active]
                    continue
            uphill, moved, size = _step(
                x[slot], before[slot], fitted[slot], fitted_before[slot], target[slot], momentum[slot], step, thresholds
            )
            iterations[signal], quiet[slot] = k + 1, moved <= noise * noise * size
            if restart and uphill > 0:
                t[slot] = 1
            if accelerate:
                following = (1 + np.sqrt(1 + 4 * t[slot] ** 2)) / 2
                t[slot], momentum[slot] = following, (t[slot] - 1) / following
        x, before, fitted, fitted_before = before, x, fitted_before, fitted

"""ISTA, FISTA and restarted FISTA on a dense Lasso, each signal to its own duality gap."""

from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from unfold.kernels.compiling import compiled, in_place
from unfold.kernels.elementwise import load_weights, weight_row
from unfold.kernels.guard import beats_zero
from unfold.kernels.products import copy_row, group_size, index_space, multiply, product, workspace
from unfold.kernels.vectors import (
    NARROW_BYTES,
    lane_sum,
    lanes_of,
    larger,
    load,
    maximum,
    minimum,
    store,
    zero_vector,
)


class Rule(NamedTuple):
    step: float
    accelerate: bool
    restart: bool
    nonnegative: bool
    drop_bad_start: bool


class Ending(NamedTuple):
    """A signal ends at `tol`, or once its steps are rounding `noise` and it has set no record for `patience`."""

    tol: float
    check_every: int
    noise: float
    patience: int


#: What is known of the signal in a slot, beside its vectors.
_PROGRESS = np.dtype(
    [
        ("signal", "i8"),
        ("t", "f8"),
        ("momentum", "f8"),
        ("energy", "f8"),
        ("best", "f8"),
        ("best_at", "i8"),
        ("quiet", "?"),
    ],
    align=True,
)


@in_place
def _relative_gap(
    x: ndarray, fitted: ndarray, c: ndarray, energy: float, lam: ndarray, inverse_lam: ndarray, nonnegative: bool
) -> tuple[float, bool]:
    """The gap, and whether x is at least as good as zero.

    Both come from c = Aᵀb, fitted = AᵀAx and energy = ‖b‖², in a form where no large terms cancel.
    """
    real = x.dtype.type
    penalty = aligned = explained = real(0)
    infeasibility = real(1)
    for i in range(len(lam)):
        descent = c[i] - fitted[i]
        penalty += lam[i] * abs(x[i])
        aligned += x[i] * descent
        explained += x[i] * (c[i] + descent)
        infeasibility = larger(infeasibility, (descent if nonnegative else abs(descent)) * inverse_lam[i])
    scale = 1.0 / infeasibility
    misfit = max(energy - explained, 0.0) / 2
    gap = (1 - scale) ** 2 * misfit + penalty - scale * aligned
    return 0.0 if gap <= 0 else gap / (misfit + penalty), beats_zero(penalty, explained / 2, 1.0)


@in_place
def _step(
    x: ndarray, before: ndarray, fitted: ndarray, fitted_before: ndarray, c: ndarray, momentum: float, rule: Rule,
    thresholds: ndarray,
) -> tuple[float, float, float]:  # fmt: skip
    """Write the next iterate over `before`. Returns (y − x₊)ᵀ(x₊ − x), ‖x₊ − y‖² and ‖x₊‖²."""
    uphill = moved = size = zero_vector(x, NARROW_BYTES)
    wall = -np.inf if rule.nonnegative else 0.0
    for i in range(0, len(x), lanes_of(x, NARROW_BYTES)):
        now = load(x, i)
        fitted_at_x = load(fitted, i)
        threshold = load_weights(thresholds, i)
        y = now + momentum * (now - load(before, i))
        fitted_at_y = fitted_at_x + momentum * (fitted_at_x - load(fitted_before, i))
        v = y + rule.step * (load(c, i) - fitted_at_y)
        new = v - maximum(minimum(v, threshold), wall - threshold)
        store(new, before, i)
        uphill = uphill + (y - new) * (new - now)
        moved = moved + (y - new) * (y - new)
        size = size + new * new
    return lane_sum(uphill), lane_sum(moved), lane_sum(size)


@in_place
def _has_ended(progress: Any, gap: float, k: int, budget: int, ending: Ending) -> bool:
    if gap < progress.best:
        progress.best = gap
        progress.best_at = k
    has_stalled = progress.quiet and k - progress.best_at >= max(ending.patience, k // 8)
    return not gap > ending.tol or k >= budget or has_stalled


@in_place
def _reset(progress: Any, signal: int, b: ndarray) -> None:
    progress.signal = signal
    progress.t = 1
    progress.momentum = 0
    progress.best = np.inf
    progress.best_at = 0
    progress.quiet = False
    energy = 0.0
    for value in b:
        energy += np.float64(value) ** 2
    progress.energy = energy


@compiled
def solve_lasso(
    b: ndarray, codes: ndarray, iterations: ndarray, gaps: ndarray, budgets: ndarray,
    analysis: ndarray, gram: ndarray, lam: ndarray, rule: Rule, ending: Ending,
) -> None:  # fmt: skip
    """Improve `codes` in place. A finished signal hands its slot to the next one, so it costs no more work."""
    n = codes.shape[1]
    slots = min(group_size(n), len(b))
    correlations = np.empty_like(codes)
    multiply(b, correlations, analysis)
    x = workspace(slots, n, b)
    before = workspace(slots, n, b)
    c = workspace(slots, n, b)
    fitted = workspace(slots, n, b)
    fitted_before = workspace(slots, n, b)
    indices = index_space(slots, n)
    thresholds = weight_row(lam * b.dtype.type(rule.step))
    inverse_lam = b.dtype.type(1) / lam
    running = np.empty(slots, _PROGRESS)
    active = waiting = 0
    while active or waiting < len(b):
        while active < slots and waiting < len(b):
            x[active] = before[active] = fitted_before[active] = 0
            copy_row(codes, waiting, x, active)
            copy_row(correlations, waiting, c, active)
            _reset(running[active], waiting, b[waiting])
            active += 1
            waiting += 1
        product(x, 0, active, gram, fitted, indices)
        for slot in range(active - 1, -1, -1):
            progress = running[slot]
            signal = progress.signal
            k = iterations[signal]
            if k % ending.check_every == 0 or k >= budgets[signal]:
                given = (x[slot], fitted[slot], c[slot], progress.energy, lam, inverse_lam, rule.nonnegative)
                gaps[signal], is_sound = _relative_gap(*given)
                if k == 0 and rule.drop_bad_start and not is_sound:
                    x[slot] = fitted[slot] = 0
                    gaps[signal], _ = _relative_gap(*given)
                if _has_ended(progress, gaps[signal], k, budgets[signal], ending):
                    copy_row(x, slot, codes, signal)
                    active -= 1
                    for rows in (x, before, fitted, c):
                        copy_row(rows, active, rows, slot)
                    running[slot] = running[active]
                    continue
            uphill, moved, size = _step(
                x[slot], before[slot], fitted[slot], fitted_before[slot], c[slot], progress.momentum, rule, thresholds
            )
            iterations[signal] = k + 1
            progress.quiet = moved <= ending.noise**2 * size
            if rule.restart and uphill > 0:
                progress.t = 1
            if rule.accelerate:
                next_t = (1 + np.sqrt(1 + 4 * progress.t**2)) / 2
                progress.momentum = (progress.t - 1) / next_t
                progress.t = next_t
        x, before = before, x
        fitted, fitted_before = fitted_before, fitted

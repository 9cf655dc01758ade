"""One kernel for every network whose layers are a step along Wᵀr and a shrinkage, with scalar parameters."""

import numpy as np
from numpy import ndarray

from unfold.kernels.guard import drop_worse_than_zero
from unfold.kernels.products import block_size, copy_row, index_space, product, workspace
from unfold.kernels.vectors import compiled, soft

#: The columns of a schedule, which has one row for each layer. With g = Wᵀ(b − Ax), a layer is
#:     z = g + lookahead·(g − g₋) + onsager·d·z₋
#:     γ = min(step, reach / κ), with κ the curvature along x − x₋, where reach > 0
#:     θ = threshold + floor_weight·max(floor·rms(z / weights) − threshold, 0), times γ where scaled is 1
#:     x₊ = shrink(x + momentum·(x − x₋) + γz; θ·weights)
#: The shrinkage is firm where knee > 0, spares the largest `kept` entries where that is > 0, and is soft otherwise.
#: `stage` picks W.
COLUMNS = (
    "momentum", "lookahead", "onsager", "step", "reach", "threshold", "floor", "floor_weight", "scaled", "knee", "kept",
    "stage",
)  # fmt: skip
MOMENTUM, LOOKAHEAD, ONSAGER, STEP, REACH, THRESHOLD, FLOOR, FLOOR_WEIGHT, SCALED, KNEE, KEPT, STAGE = range(12)


@compiled
def _direction(
    x: ndarray, before: ndarray, fitted: ndarray, fitted_before: ndarray, target: ndarray, z: ndarray, slot: int,
    lookahead: float, memory: float, inverse_weights: ndarray,
) -> tuple[float, float, float, float]:  # fmt: skip
    """Update z. Returns ‖z / weights‖², ‖A(x − x₋)‖², ‖x − x₋‖² and ‖x‖²."""
    energy = bend = move = size = x.dtype.type(0)
    for i in range(len(inverse_weights)):
        change, fitted_change = x[slot, i] - before[slot, i], fitted[slot, i] - fitted_before[slot, i]
        z[slot, i] = value = target[slot, i] - fitted[slot, i] - lookahead * fitted_change + memory * z[slot, i]
        energy += (value * inverse_weights[i]) * (value * inverse_weights[i])
        bend += change * fitted_change
        move += change * change
        size += x[slot, i] * x[slot, i]
    return energy, bend, move, size


@compiled
def _soft_step(
    x: ndarray, out: ndarray, z: ndarray, slot: int, momentum: float, step: float, threshold: float, weights: ndarray
) -> None:
    """`out` comes in as x₋ and leaves as x₊."""
    for i in range(len(weights)):
        v = x[slot, i] + momentum * (x[slot, i] - out[slot, i]) + step * z[slot, i]
        out[slot, i] = soft(v, threshold * weights[i])


@compiled
def _firm(v: ndarray, slot: int, threshold: float, knee: float, weights: ndarray) -> float:
    """Shrink in place, and return the sum of the slopes."""
    real = v.dtype.type
    slope, slopes = knee / (knee - real(1)), real(0)
    for i in range(len(weights)):
        value, low = v[slot, i], threshold * weights[i]
        passed = abs(value) > knee * low
        v[slot, i] = value if passed else slope * soft(value, low)
        slopes += real(1) if passed else (slope if abs(value) > low else real(0))
    return slopes


@compiled
def _count_above(v: ndarray, slot: int, cut: float) -> int:
    count = np.int32(0)
    for i in range(v.shape[1]):
        count = np.int32(count + np.int32(abs(v[slot, i]) > cut))
    return int(count)


@compiled
def _select_support(v: ndarray, slot: int, threshold: float, kept: int, weights: ndarray, least_weight: float) -> None:
    """Soft-threshold in place, but for the `kept` largest entries. Bisection finds them without a sort."""
    real = v.dtype.type
    low, high = threshold * least_weight, real(np.inf)
    above = _count_above(v, slot, low)
    while above > kept:
        middle = real(2 * low + 1e-30) if high == np.inf else real((low + high) / 2)
        if not low < middle < high:  # a tie
            break
        count = _count_above(v, slot, middle)
        if count >= kept:
            low, above = middle, count
        else:
            high = middle
    for i in range(len(weights)):
        value, cut = v[slot, i], threshold * weights[i]
        v[slot, i] = value if abs(value) > low and abs(value) > cut else soft(value, cut)


@compiled
def run_layers(
    b: ndarray, codes: ndarray, analyses: tuple[ndarray, ...], grams: tuple[ndarray, ...], schedule: ndarray,
    resolution: float, most_onsager: float, weights: ndarray, atoms: ndarray, guard_lam: float,
) -> None:  # fmt: skip
    """Take each block of signals through all layers while its vectors are in the cache."""
    (total, m), n, real = b.shape, codes.shape[1], weights.dtype.type
    slots = min(block_size(n), total)
    signals, indices, divergence = workspace(slots, m, weights), index_space(slots, max(m, n)), np.zeros(slots)
    scratch = workspace(slots, m, weights)
    state = workspace(6 * slots, n, weights).reshape(6, slots, -1)
    x, before, fitted, fitted_before, target, z = state[0], state[1], state[2], state[3], state[4], state[5]
    inverse_weights, least_weight = real(1) / weights, weights.min()
    for first in range(0, total, slots):
        count, stage = min(slots, total - first), -1
        state[:] = 0
        for slot in range(count):
            copy_row(b, first + slot, signals, slot)
        for layer in schedule:
            if int(layer[STAGE]) != stage:
                stage = int(layer[STAGE])
                product(signals, count, analyses[stage], target, indices)
            product(x, count, grams[stage], fitted, indices)
            for slot in range(count):
                memory = real(layer[ONSAGER] * divergence[slot])
                energy, bend, move, size = _direction(
                    x, before, fitted, fitted_before, target, z, slot, layer[LOOKAHEAD], memory, inverse_weights
                )
                step, move = layer[STEP], move + real(resolution) * size
                if layer[REACH] > 0 and step * bend > layer[REACH] * move:
                    step = layer[REACH] * move / bend
                lift = max(layer[FLOOR] * np.sqrt(energy / real(n)) - layer[THRESHOLD], real(0))
                threshold = (layer[THRESHOLD] + layer[FLOOR_WEIGHT] * lift) * (step if layer[SCALED] else real(1))
                plain = layer[KNEE] == 0 and layer[KEPT] == 0
                _soft_step(x, before, z, slot, layer[MOMENTUM], step, threshold if plain else real(0), weights)
                if layer[KNEE] > 0:
                    divergence[slot] = min(_firm(before, slot, threshold, layer[KNEE], weights) / m, most_onsager)
                elif layer[KEPT] > 0:
                    _select_support(before, slot, threshold, int(layer[KEPT]), weights, least_weight)
            x, before, fitted, fitted_before = before, x, fitted_before, fitted
        drop_worse_than_zero(x, count, signals, atoms, guard_lam, weights, scratch, indices)
        for slot in range(count):
            copy_row(x, slot, codes, first + slot)

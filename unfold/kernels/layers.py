"""One kernel for every network whose layers are a step along Wᵀr and a shrinkage, with scalar parameters."""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from unfold.kernels.elementwise import curvature, direction, select_support, shrunk_step, weight_row
from unfold.kernels.guard import drop_worse_than_zero
from unfold.kernels.products import block_size, copy_row, group_size, index_space, product, workspace
from unfold.kernels.vectors import compiled, in_place

#: The columns of a schedule, which has one row for each layer. With g = Wᵀ(b − Ax), a layer is
#:     z = g + onsager·d·z₋ where knee > 0, and g + lookahead·(g − g₋) otherwise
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
#: The vectors of each signal. The first two are x and x₋, and change places at each layer.
FITTED, MEMORY, TARGET, VECTORS = range(2, 6)


class _Constants(NamedTuple):
    m: int
    resolution: float
    most_onsager: float
    weights: ndarray
    least_weight: float
    weight_row: ndarray
    inverse_weight_row: ndarray


@in_place
def _finish_layer(state: ndarray, slot: int, k: int, layer: ndarray, divergence: float, fixed: _Constants) -> float:
    """The rest of layer k for one signal, once FITTED holds xG. Takes the last layer's d, and returns its own."""
    real = state.dtype.type
    x, before = state[k & 1, slot], state[1 - (k & 1), slot]
    fitted, memory, target = state[FITTED, slot], state[MEMORY, slot], state[TARGET, slot]
    step, firm, kept = layer[STEP], layer[KNEE] > 0, int(layer[KEPT])
    if layer[REACH] > 0:
        bend, move = curvature(x, before, target, fitted, memory, fixed.resolution)
        if step * bend > layer[REACH] * move:
            step = layer[REACH] * move / bend
    factor = real(0) if k == 0 else layer[ONSAGER] * divergence if firm else layer[LOOKAHEAD]
    energy = direction(target, fitted, memory, factor, firm, fixed.inverse_weight_row)
    lift = max(layer[FLOOR] * np.sqrt(energy / real(len(fixed.weights))) - layer[THRESHOLD], real(0))
    threshold = (layer[THRESHOLD] + layer[FLOOR_WEIGHT] * lift) * (step if layer[SCALED] else real(1))
    slope, cut = layer[KNEE] / (layer[KNEE] - real(1)) if firm else real(1), real(0) if kept else threshold
    slopes = shrunk_step(x, before, fitted, layer[MOMENTUM], step, cut, slope, fixed.weight_row)
    if kept:
        select_support(before, threshold, kept, fixed.weights, fixed.least_weight)
    return min(slopes / real(fixed.m), fixed.most_onsager)


@in_place
def _run_stage(
    state: ndarray, count: int, schedule: ndarray, start: int, gram: ndarray, divergence: ndarray, indices: ndarray,
    fixed: _Constants,
) -> int:  # fmt: skip
    """Take the signals, a group at a time, through the layers from `start` that share a W. Returns the next layer."""
    stop, group = start, group_size(len(fixed.weights))
    while stop < len(schedule) and schedule[stop, STAGE] == schedule[start, STAGE]:
        stop += 1
    for begin in range(0, count, group):
        end = min(begin + group, count)
        if start == 0:
            state[0, begin:end] = state[1, begin:end] = state[MEMORY, begin:end] = 0
        for k in range(start, stop):
            product(state[k & 1], begin, end, gram, state[FITTED], indices)
            for slot in range(begin, end):
                divergence[slot] = _finish_layer(state, slot, k, schedule[k], divergence[slot], fixed)
    return stop


@compiled
def run_layers(
    b: ndarray, codes: ndarray, analyses: tuple[ndarray, ...], grams: tuple[ndarray, ...], schedule: ndarray,
    resolution: float, most_onsager: float, weights: ndarray, atoms: ndarray, guard_lam: float,
) -> None:  # fmt: skip
    """Take each block of signals through all layers while its vectors are in the cache."""
    (total, m), n, real = b.shape, codes.shape[1], weights.dtype.type
    slots = min(block_size(n), total)
    signals, scratch = workspace(slots, m, weights), workspace(slots, m, weights)
    indices, divergence = index_space(slots, max(m, n)), np.zeros(slots, weights.dtype)
    room = slots | 1  # an odd count, so that a signal's vectors fall into different sets of the cache
    state = workspace(VECTORS * room, n, weights).reshape(VECTORS, room, -1)
    rows = weight_row(weights), weight_row(real(1) / weights)
    fixed = _Constants(m, real(resolution), real(most_onsager), weights, weights.min(), *rows)
    for first in range(0, total, slots):
        count, k = min(slots, total - first), 0
        for slot in range(count):
            copy_row(b, first + slot, signals, slot)
        while k < len(schedule):
            stage = int(schedule[k, STAGE])
            product(signals, 0, count, analyses[stage], state[TARGET], indices)
            k = _run_stage(state, count, schedule, k, grams[stage], divergence, indices, fixed)
        drop_worse_than_zero(state[k & 1], count, signals, atoms, guard_lam, weights, scratch, indices)
        for slot in range(count):
            copy_row(state[k & 1], slot, codes, first + slot)

"""One kernel for every network whose layers are a step along Wᵀr and a shrinkage, with scalar parameters."""

from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from unfold.kernels.compiling import allocating, compiled, in_place
from unfold.kernels.elementwise import curvature, direction, select_support, shrunk_step, weight_row
from unfold.kernels.guard import Penalty, drop_worse_than_zero
from unfold.kernels.products import block_size, copy_row, group_size, index_space, product, workspace

#: With g = Wᵀ(b − Ax), for the W that `stage` picks, a layer is
#:     z = g + onsager·d·z₋ if `firm`, and g + lookahead·(g − g₋) otherwise
#:     γ = step, or if `capped` min(step, reach / κ), with κ the curvature along x − x₋
#:     θ = threshold + floor_weight·max(floor·rms(z / weights) − threshold, 0), times γ if `per_step`
#:     x₊ = shrink(x + momentum·(x − x₋) + γz; θ·weights)
#: The shrinkage is `firm` up to knee·θ, or else soft, sparing the largest `kept` entries.
_SCALARS = ("momentum", "lookahead", "onsager", "step", "reach", "threshold", "floor", "floor_weight", "knee")
LAYER = np.dtype(
    [
        *((name, "f8") for name in _SCALARS),
        *((name, "i8") for name in ("kept", "stage")),
        *((name, "?") for name in ("firm", "capped", "per_step")),
    ],
    align=True,
)


class Block(NamedTuple):
    """The signals that go through the layers together, a row each."""

    #: x and x₋, which change places at each layer.
    codes: ndarray
    #: bW, xG, and the last layer's g or z.
    correlations: ndarray
    fitted: ndarray
    memory: ndarray
    #: The last layer's d.
    divergence: ndarray
    indices: ndarray


class Constants(NamedTuple):
    m: int
    resolution: float
    most_onsager: float
    nonnegative: bool
    weights: ndarray
    least_weight: float
    weight_row: ndarray
    inverse_weight_row: ndarray


@allocating
def _new_block(slots: int, m: int, n: int, like: ndarray) -> Block:
    room = slots | 1  # an odd count, so that a signal's vectors fall into different sets of the cache
    rows = workspace(5 * room, n, like).reshape(5, room, -1)
    return Block(rows[:2], rows[2], rows[3], rows[4], np.zeros(slots, like.dtype), index_space(slots, max(m, n)))


@in_place
def _finish_layer(block: Block, slot: int, k: int, layer: Any, fixed: Constants) -> None:
    """The rest of layer k for one signal, once `fitted` holds xG."""
    real = block.fitted.dtype.type
    x = block.codes[k & 1, slot]
    before = block.codes[1 - (k & 1), slot]
    correlations = block.correlations[slot]
    fitted = block.fitted[slot]
    memory = block.memory[slot]

    step = real(layer.step)
    if layer.capped:
        bend, move = curvature(x, before, correlations, fitted, memory, fixed.resolution)
        if step * bend > real(layer.reach) * move:
            step = real(layer.reach) * move / bend

    factor = real(layer.onsager) * block.divergence[slot] if layer.firm else real(layer.lookahead)
    energy = direction(correlations, fitted, memory, factor if k else real(0), layer.firm, fixed.inverse_weight_row)
    z = fitted

    floor = real(layer.floor) * np.sqrt(energy / real(len(fixed.weights)))
    threshold = real(layer.threshold) + real(layer.floor_weight) * max(floor - real(layer.threshold), real(0))
    threshold *= step if layer.per_step else real(1)

    slope = real(layer.knee / (layer.knee - 1) if layer.firm else 1)
    cut = real(0) if layer.kept else threshold
    slopes = shrunk_step(x, before, z, layer.momentum, step, cut, slope, fixed.weight_row, fixed.nonnegative)
    if layer.kept:
        select_support(before, threshold, layer.kept, fixed.weights, fixed.least_weight)
    block.divergence[slot] = min(slopes / real(fixed.m), fixed.most_onsager)


@in_place
def _run_stage(block: Block, count: int, schedule: ndarray, start: int, gram: ndarray, fixed: Constants) -> int:
    """Take the signals, a group at a time, through the layers from `start` that share a W. Returns the next layer."""
    stop = start
    while stop < len(schedule) and schedule[stop].stage == schedule[start].stage:
        stop += 1
    group = group_size(len(fixed.weights))
    for begin in range(0, count, group):
        end = min(begin + group, count)
        if start == 0:
            block.codes[0, begin:end] = block.codes[1, begin:end] = block.memory[begin:end] = 0
        for k in range(start, stop):
            product(block.codes[k & 1], begin, end, gram, block.fitted, block.indices)
            for slot in range(begin, end):
                _finish_layer(block, slot, k, schedule[k], fixed)
    return stop


@compiled
def run_layers(
    b: ndarray, codes: ndarray, penalty: Penalty, analyses: tuple[ndarray, ...], grams: tuple[ndarray, ...],
    schedule: ndarray, resolution: float, most_onsager: float,
) -> None:  # fmt: skip
    """Take each block of signals through all layers while its vectors are in the cache."""
    weights = penalty.weights
    real = weights.dtype.type
    m = b.shape[1]
    slots = min(block_size(len(weights)), len(b))
    signals = workspace(slots, m, weights)
    fit = workspace(slots, m, weights)
    block = _new_block(slots, m, len(weights), weights)
    fixed = Constants(
        m=m,
        resolution=real(resolution),
        most_onsager=real(most_onsager),
        nonnegative=penalty.nonnegative,
        weights=weights,
        least_weight=weights.min(),
        weight_row=weight_row(weights),
        inverse_weight_row=weight_row(real(1) / weights),
    )
    for first in range(0, len(b), slots):
        count = min(slots, len(b) - first)
        for slot in range(count):
            copy_row(b, first + slot, signals, slot)
        k = 0
        while k < len(schedule):
            stage = schedule[k].stage
            product(signals, 0, count, analyses[stage], block.correlations, block.indices)
            k = _run_stage(block, count, schedule, k, grams[stage], fixed)
        x = block.codes[k & 1]
        drop_worse_than_zero(x, count, signals, penalty, None, fit, block.indices)
        for slot in range(count):
            copy_row(x, slot, codes, first + slot)

"""One signal's part in a layer, between two products. The vectors are whole rows of workspaces, padding included."""

from typing import Any

import numpy as np
from numpy import ndarray

from unfold.kernels.compiling import allocating, in_place
from unfold.kernels.products import workspace
from unfold.kernels.vectors import (
    NARROW_BYTES,
    lane_sum,
    lanes_of,
    load,
    maximum,
    minimum,
    soft,
    store,
    zero_vector,
)


@allocating
def weight_row(weights: ndarray) -> ndarray:
    """The weights for `load_weights`. Equal ones shrink to one vector, which spares the L1 cache."""
    if weights.min() == weights.max():
        return np.full(lanes_of(weights, NARROW_BYTES), weights[0], weights.dtype)
    row = workspace(1, len(weights), weights)[0]
    for i in range(len(weights)):  # a slice assignment takes seconds to compile, for its error message
        row[i] = weights[i]
    return row


@in_place
def load_weights(row: ndarray, i: int) -> Any:
    return load(row, min(i, len(row) - lanes_of(row, NARROW_BYTES)))


@in_place
def curvature(
    x: ndarray, before: ndarray, correlations: ndarray, fitted: ndarray, g_before: ndarray, resolution: float
) -> tuple[float, float]:
    """‖A(x − x₋)‖², from the change of g = correlations − fitted, and ‖x − x₋‖² + resolution·‖x‖²."""
    bend = move = size = zero_vector(x, NARROW_BYTES)
    for i in range(0, len(x), lanes_of(x, NARROW_BYTES)):
        now = load(x, i)
        change = now - load(before, i)
        bend = bend + change * (load(g_before, i) - (load(correlations, i) - load(fitted, i)))
        move = move + change * change
        size = size + now * now
    return lane_sum(bend), lane_sum(move + resolution * size)


@in_place
def direction(
    correlations: ndarray, fitted: ndarray, memory: ndarray, factor: float, onsager: bool, inverse_weights: ndarray
) -> float:
    """With g = correlations − fitted, z is g + factor·z₋ for `onsager`, and g + factor·(g − g₋) otherwise.

    z replaces `fitted`, and `memory` goes from z₋ to z, or from g₋ to g. Returns ‖z / weights‖².
    """
    energy = zero_vector(correlations, NARROW_BYTES)
    for i in range(0, len(correlations), lanes_of(correlations, NARROW_BYTES)):
        g = load(correlations, i) - load(fitted, i)
        last = load(memory, i)
        z = g + factor * (last if onsager else g - last)
        store(z, fitted, i)
        store(z if onsager else g, memory, i)
        scaled = z * load_weights(inverse_weights, i)
        energy = energy + scaled * scaled
    return lane_sum(energy)


@in_place
def shrunk_step(
    x: ndarray, out: ndarray, z: ndarray, momentum: float, step: float, threshold: float, slope: float,
    weights: ndarray, nonnegative: bool,
) -> float:  # fmt: skip
    """`out` goes from x₋ to x₊, by the soft threshold at slope 1. A firm one also returns the sum of its slopes."""
    mirror = 0.0 if nonnegative else -1.0
    alive = whole = zero_vector(x, NARROW_BYTES)
    for i in range(0, len(x), lanes_of(x, NARROW_BYTES)):
        now = load(x, i)
        v = now + momentum * (now - load(out, i)) + step * load(z, i)
        size = maximum(v, mirror * v)
        ramp = slope * maximum(size - threshold * load_weights(weights, i), 0)
        store(maximum(minimum(v, ramp), 0 - ramp), out, i)
        if slope > 1:
            alive = alive + (ramp > 0)
            whole = whole + (ramp > size)
    return lane_sum(whole + slope * (alive - whole))


@in_place
def _count_above(v: ndarray, cut: float) -> int:
    count = np.int32(0)
    for i in range(len(v)):
        count = np.int32(count + np.int32(abs(v[i]) > cut))
    return int(count)


@in_place
def select_support(v: ndarray, threshold: float, kept: int, weights: ndarray, least_weight: float) -> None:
    """Soft-threshold in place, but for the `kept` largest entries. Bisection finds them without a sort."""
    real = v.dtype.type
    low = threshold * least_weight
    high = real(np.inf)
    above = _count_above(v, low)
    while above > kept:
        middle = real(2 * low + 1e-30) if high == np.inf else real((low + high) / 2)
        if not low < middle < high:  # a tie
            break
        count = _count_above(v, middle)
        if count >= kept:
            low = middle
            above = count
        else:
            high = middle
    for i in range(len(weights)):
        value = v[i]
        cut = threshold * weights[i]
        v[i] = value if abs(value) > low and abs(value) > cut else soft(value, cut, real(0))

"""The controller of `networks.controller`, for one signal."""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from unfold.kernels.compiling import in_place
from unfold.kernels.vectors import add_scaled, lane_sum, larger, loader, store

HIDDEN = 32
RESOLUTION = 1e-12
FLOOR = 1e-24
LEAST_CHANGE = 1e-2
load_hidden = loader(lambda dtype: HIDDEN * dtype.bitwidth // 8)


class Weights(NamedTuple):
    base: ndarray
    inputs: ndarray
    recurrence: ndarray
    offsets: ndarray
    outputs: ndarray


@in_place
def control(weights: Weights, k: int, features: ndarray, hidden: ndarray, drive: ndarray, scalars: ndarray) -> None:
    """Update `hidden`, which starts at zero, and write layer k's `scalars`. `drive` is scratch."""
    real = hidden.dtype.type
    for unit in range(len(weights.recurrence)):
        drive[unit] = weights.offsets[k, unit]
    total = load_hidden(drive, 0)
    for i in range(len(weights.inputs)):
        total = add_scaled(total, features[i], weights.inputs, i * HIDDEN)
    for i in range(HIDDEN):
        total = add_scaled(total, hidden[i], weights.recurrence, i * HIDDEN)
    store(total, drive, 0)
    for unit in range(len(weights.recurrence)):
        hidden[unit] = drive[unit] / np.sqrt(real(1) + drive[unit] * drive[unit])
    for i in range(weights.base.shape[1]):
        scalars[i] = weights.base[k, i] + lane_sum(load_hidden(hidden, 0) * load_hidden(weights.outputs[k], i * HIDDEN))


@in_place
def log_ratio(top: float, bottom: float) -> float:
    return np.log(np.float64(top) / bottom) / 10


@in_place
def clip(value: float, limit: float) -> float:
    return min(max(value, -limit), limit)


@in_place
def load_normalised(b: ndarray, row: ndarray) -> float:
    """Copy a signal into a workspace's row, divided by its peak. Returns the peak."""
    peak = 0.0
    for value in b:
        peak = larger(peak, np.float64(abs(value)))
    peak = peak if peak > np.finfo(row.dtype).tiny else 1.0
    for i in range(len(b)):
        row[i] = b[i] / peak
    return peak

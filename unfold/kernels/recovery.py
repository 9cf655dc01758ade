"""The layers of `networks.any_recovery`: a sparse product into the singular vectors, and a dense one back."""

from typing import Any

import numpy as np
from numpy import ndarray

from unfold.kernels.compiling import compiled, in_place
from unfold.kernels.controller import (
    FLOOR,
    HIDDEN,
    LEAST_CHANGE,
    RESOLUTION,
    Weights,
    clip,
    control,
    load_normalised,
    log_ratio,
)
from unfold.kernels.elementwise import load_weights, shrunk_step, weight_row
from unfold.kernels.guard import Penalty, drop_worse_than_zero
from unfold.kernels.products import block_size, copy_row, index_space, product, workspace
from unfold.kernels.rounded import Rounded, rounded_product, rows_like
from unfold.kernels.spectral import Factors
from unfold.kernels.vectors import NARROW_BYTES, lane_sum, lanes_of, load, magnitude, store, zero_vector

SIGNAL = np.dtype([(name, "f8") for name in ("energy", "misfit", "weak_misfit", "divergence")])


@in_place
def _describe_code(x: ndarray, before: ndarray, rank: int, features: ndarray) -> None:
    nonzeros = size = move = zero_vector(x, NARROW_BYTES)
    for i in range(0, len(x), lanes_of(x, NARROW_BYTES)):
        now = load(x, i)
        change = now - load(before, i)
        nonzeros = nonzeros + (magnitude(now) > 0)
        size = size + now * now
        move = move + change * change
    length = lane_sum(size) + FLOOR
    features[0] = np.log1p(4 * lane_sum(nonzeros) / rank)
    features[1] = min(log_ratio(lane_sum(move) + RESOLUTION * length, length), 1)


@in_place
def _take_residual(
    spectrum: ndarray, rotated_b: ndarray, values: ndarray, weakness: ndarray, signal: Any, k: int, features: ndarray
) -> None:
    """`spectrum` goes from Vᵀx to the residual, which is described."""
    plain = weak = values.dtype.type(0)
    for i in range(len(values)):
        residual = rotated_b[i] - values[i] * spectrum[i]
        spectrum[i] = residual
        plain += residual * residual
        weak += residual * residual * weakness[i]
    if k == 0:
        signal.energy = signal.misfit = plain + FLOOR
        signal.divergence = 0
    floor = RESOLUTION * signal.energy / 100
    misfit = plain + floor
    features[2] = min(log_ratio(misfit, signal.energy), 1)
    features[3] = clip(5 * log_ratio(misfit, signal.misfit), 3)
    features[4] = 5 * log_ratio(weak + floor, misfit)
    signal.misfit = misfit
    signal.weak_misfit = weak + floor


@in_place
def _describe_angles(
    residual: ndarray, before: ndarray, change: ndarray, weights: ndarray, misfit: float, features: ndarray
) -> None:
    """`before` and `change` go from the last layer's residual and its change to this one's."""
    along = length = along_before = length_before = weights.dtype.type(0)
    for i in range(len(weights)):
        new = residual[i] - before[i]
        along += weights[i] * residual[i] * new
        length += weights[i] * new * new
        along_before += weights[i] * residual[i] * change[i]
        length_before += weights[i] * change[i] * change[i]
        before[i] = residual[i]
        change[i] = new
    features[5] = 3 * clip(-along / (length + LEAST_CHANGE * misfit), 1)
    features[6] = 3 * along_before / np.sqrt(misfit * (length_before + LEAST_CHANGE * misfit))


@in_place
def _apply_gains(residual: ndarray, values: ndarray, ridge: float, n: int) -> None:
    real = values.dtype.type
    ridge = real(ridge)
    trace = real(0)
    for i in range(len(values)):
        gain = values[i] / (values[i] * values[i] + ridge)
        residual[i] *= gain
        trace += gain * values[i]
    for i in range(len(values)):
        residual[i] *= real(n) / trace


@in_place
def _add_onsager(z: ndarray, estimate: ndarray, factor: float, inverse_weights: ndarray) -> float:
    """z goes from z₋ to estimate + factor·z₋. Returns ‖z / weights‖²."""
    energy = zero_vector(z, NARROW_BYTES)
    for i in range(0, len(z), lanes_of(z, NARROW_BYTES)):
        new = load(estimate, i) + factor * load(z, i)
        store(new, z, i)
        scaled = new * load_weights(inverse_weights, i)
        energy = energy + scaled * scaled
    return lane_sum(energy)


@compiled
def run_recovery(
    b: ndarray, codes: ndarray, penalty: Penalty, factors: Factors, weights: Weights, constants: ndarray,
    unit_ridge: float, most_onsager: float, rounded: Rounded,
) -> None:  # fmt: skip
    """`rounded` stands in for Vᵀ, unless it is empty."""
    values = factors.values
    real = values.dtype.type
    m = b.shape[1]
    n = codes.shape[1]
    rank = len(values)
    slots = min(block_size(n), (len(b) + 3) // 4 * 4)
    signals = workspace(slots, m, values)
    fit = workspace(slots, m, values)
    rotated_b = workspace(slots, rank, values)
    spectrum = workspace(slots, rank, values)
    residual_before = workspace(slots, rank, values)
    change = workspace(slots, rank, values)
    x = workspace(slots, n, values)
    before = workspace(slots, n, values)
    z = workspace(slots, n, values)
    estimate = workspace(slots, n, values)
    rounded_rows = rows_like(spectrum)
    indices = index_space(slots, max(m, n))
    thresholds = weight_row(penalty.weights)
    inverse_weights = weight_row(real(1) / penalty.weights)
    weakness = real(1) / (values * values + real(unit_ridge))
    weakness /= weakness.mean()
    known = np.empty(slots, SIGNAL)
    peaks = np.zeros(slots)
    hidden = np.zeros((slots, HIDDEN), values.dtype)
    drive = np.zeros(HIDDEN, values.dtype)
    outputs = np.zeros((slots, weights.base.shape[1]), values.dtype)
    features = np.zeros(len(weights.inputs), values.dtype)
    for i in range(len(constants)):
        features[i] = constants[i]
    progress = features[len(constants) :]
    for first in range(0, len(b), slots):
        count = min(slots, len(b) - first)
        for slot in range(count):
            peaks[slot] = load_normalised(b[first + slot], signals[slot])
        product(signals, 0, count, factors.left, rotated_b, indices)
        x[:] = before[:] = z[:] = change[:] = hidden[:] = 0
        for slot in range(count):
            copy_row(rotated_b, slot, residual_before, slot)
        for k in range(len(weights.base)):
            product(x, 0, count, factors.to_spectrum, spectrum, indices)
            for slot in range(count):
                _describe_code(x[slot], before[slot], rank, progress)
                _take_residual(spectrum[slot], rotated_b[slot], values, weakness, known[slot], k, progress)
                if len(progress) > 5:
                    misfit = known[slot].weak_misfit
                    _describe_angles(spectrum[slot], residual_before[slot], change[slot], weakness, misfit, progress)
                control(weights, k, features, hidden[slot], drive, outputs[slot])
                _apply_gains(spectrum[slot], values, unit_ridge * np.exp(outputs[slot, 0]), n)
            if len(rounded.panels):
                rounded_product(spectrum, count, rounded, estimate, rounded_rows)
            else:
                product(spectrum, 0, count, factors.from_spectrum, estimate, indices)
            for slot in range(count):
                _, onsager, momentum, log_step, log_threshold, log_ramp = outputs[slot]
                energy = _add_onsager(z[slot], estimate[slot], onsager * known[slot].divergence, inverse_weights)
                threshold = np.exp(log_threshold) * np.sqrt(energy / real(n))
                slope = real(1) + np.exp(-log_ramp)
                slopes = shrunk_step(
                    x[slot], before[slot], z[slot], momentum, np.exp(log_step), threshold, slope, thresholds,
                    penalty.nonnegative,
                )  # fmt: skip
                known[slot].divergence = min(slopes / rank, most_onsager)
            x, before = before, x
        drop_worse_than_zero(x, count, signals, penalty, peaks, fit, indices)
        for slot in range(count):
            for i in range(n):
                codes[first + slot, i] = x[slot, i] * peaks[slot]

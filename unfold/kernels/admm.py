"""Unfolded ADMM, as in `networks.admm`. Its linear solve is two products with the right singular vectors."""

from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from unfold.kernels.compiling import allocating, compiled, in_place
from unfold.kernels.controller import FLOOR, HIDDEN, RESOLUTION, Weights, clip, control, load_normalised, log_ratio
from unfold.kernels.guard import Penalty, drop_worse_than_zero
from unfold.kernels.products import block_size, copy_row, index_space, product, workspace
from unfold.kernels.spectral import Factors
from unfold.kernels.vectors import larger, soft

#: A layer's scalars for one signal, and the squared lengths that the layer leaves for a controller.
_SCALARS = ("rho", "relaxation", "momentum", "dual_momentum", "threshold")
_COUPLING = ("ridge", "dual_to_code", "code_to_dual")
_PROGRESS = ("nonzeros", "size", "move", "dual_move", "surprise")
SIGNAL = np.dtype([(name, "f8") for name in (*_SCALARS, *_COUPLING, *_PROGRESS)])
#: A layer of `ladmm`, whose ρ is rho·strength^exponent.
LAYER = np.dtype([(name, "f8") for name in (*_SCALARS, "exponent")])


class Block(NamedTuple):
    """The signals that go through the layers together, a row each."""

    b: ndarray
    rotated_b: ndarray
    x: ndarray
    dual: ndarray
    x_ahead: ndarray
    dual_ahead: ndarray
    signals: ndarray
    #: Scratch: over the atoms, over the singular values, over a signal's entries, and for `product`.
    by_atom: ndarray
    misfit: ndarray
    fit: ndarray
    indices: ndarray


@allocating
def _new_block(slots: int, m: int, n: int, values: ndarray) -> Block:
    return Block(
        b=workspace(slots, m, values),
        rotated_b=workspace(slots, len(values), values),
        x=workspace(slots, n, values),
        dual=workspace(slots, n, values),
        x_ahead=workspace(slots, n, values),
        dual_ahead=workspace(slots, n, values),
        signals=np.empty(slots, SIGNAL),
        by_atom=workspace(slots, n, values),
        misfit=workspace(slots, len(values), values),
        fit=workspace(slots, m, values),
        indices=index_space(slots, max(m, n)),
    )


@in_place
def _begin(block: Block, count: int, factors: Factors) -> None:
    for rows in (block.x, block.dual, block.x_ahead, block.dual_ahead):
        rows[:count] = 0
    product(block.b, 0, count, factors.left, block.rotated_b, block.indices)


@in_place
def _shrink(block: Block, slot: int, signal: Any, penalty: Penalty) -> None:
    """The layer after its linear solve, whose correction is in `by_atom`."""
    real = block.x.dtype.type
    rho = real(signal.rho)
    relaxation = real(signal.relaxation)
    shift = real(1 / signal.rho - signal.relaxation / signal.ridge)
    momentum = real(signal.momentum)
    dual_momentum = real(signal.dual_momentum)
    dual_to_code = real(signal.dual_to_code / signal.rho)
    code_to_dual = real(signal.code_to_dual * signal.rho)
    level = real(signal.threshold / signal.rho)
    wall = real(np.inf if penalty.nonnegative else 0)
    x = block.x[slot]
    dual = block.dual[slot]
    x_ahead = block.x_ahead[slot]
    dual_ahead = block.dual_ahead[slot]
    correction = block.by_atom[slot]
    nonzeros = size = move = dual_move = surprise = real(0)
    for i in range(len(penalty.weights)):
        v = x_ahead[i] + relaxation * correction[i] + shift * dual_ahead[i]
        new = soft(v, level * penalty.weights[i], wall)
        new_dual = rho * (v - new)
        change = new - x[i]
        dual_change = new_dual - dual[i]
        nonzeros += real(new != 0)
        size += new * new
        move += change * change
        dual_move += dual_change * dual_change
        surprise += (new - x_ahead[i]) * (new - x_ahead[i])
        x[i] = new
        dual[i] = new_dual
        x_ahead[i] = new + momentum * change + dual_to_code * dual_change
        dual_ahead[i] = new_dual + dual_momentum * dual_change + code_to_dual * change
    signal.nonzeros = nonzeros
    signal.size = size
    signal.move = move
    signal.dual_move = dual_move
    signal.surprise = surprise


@in_place
def _layer(block: Block, count: int, factors: Factors, penalty: Penalty) -> None:
    real = block.x.dtype.type
    values = factors.values
    for slot in range(count):
        inverse_ridge = real(1 / block.signals[slot].ridge)
        for i in range(len(penalty.weights)):
            block.by_atom[slot, i] = block.x_ahead[slot, i] - inverse_ridge * block.dual_ahead[slot, i]
    product(block.by_atom, 0, count, factors.to_spectrum, block.misfit, block.indices)
    for slot in range(count):
        ridge = real(block.signals[slot].ridge)
        for i in range(len(values)):
            gain = values[i] / (values[i] * values[i] + ridge)
            block.misfit[slot, i] = gain * (block.rotated_b[slot, i] - values[i] * block.misfit[slot, i])
    product(block.misfit, 0, count, factors.from_spectrum, block.by_atom, block.indices)
    for slot in range(count):
        _shrink(block, slot, block.signals[slot], penalty)


@compiled
def run_admm(
    b: ndarray, codes: ndarray, penalty: Penalty, factors: Factors, schedule: ndarray, log_typical: float
) -> None:
    """`ladmm`, from a LAYER for each layer."""
    slots = min(block_size(codes.shape[1]), len(b))
    block = _new_block(slots, b.shape[1], codes.shape[1], factors.values)
    strengths = np.zeros(slots)
    for first in range(0, len(b), slots):
        count = min(slots, len(b) - first)
        for slot in range(count):
            copy_row(b, first + slot, block.b, slot)
            strengths[slot] = np.log1p(np.sqrt(np.sum(np.square(block.b[slot]))) / penalty.lam) - log_typical
        _begin(block, count, factors)
        for layer in schedule:
            for slot in range(count):
                signal = block.signals[slot]
                signal.rho = layer.rho * np.exp(layer.exponent * strengths[slot])
                signal.relaxation = layer.relaxation
                signal.momentum = layer.momentum
                signal.dual_momentum = layer.dual_momentum
                signal.threshold = layer.threshold
                signal.ridge = signal.rho
                signal.dual_to_code = signal.code_to_dual = 0
            _layer(block, count, factors, penalty)
        drop_worse_than_zero(block.x, count, block.b, penalty, None, block.fit, block.indices)
        for slot in range(count):
            copy_row(block.x, slot, codes, first + slot)


@in_place
def _largest_correlations(block: Block, count: int, factors: Factors, penalty: Penalty, out: ndarray) -> None:
    """The least λ at which each solution is zero. Aᵀb is left in `by_atom`."""
    for slot in range(count):
        for i in range(len(factors.values)):
            block.misfit[slot, i] = factors.values[i] * block.rotated_b[slot, i]
    product(block.misfit, 0, count, factors.from_spectrum, block.by_atom, block.indices)
    for slot in range(count):
        largest = block.x.dtype.type(0)
        for i in range(len(penalty.weights)):
            correlation = block.by_atom[slot, i] / penalty.weights[i]
            largest = larger(largest, correlation if penalty.nonnegative else abs(correlation))
        out[slot] = largest


@in_place
def _describe_character(rotated_b: ndarray, values: ndarray, largest: float, n: int, features: ndarray) -> None:
    correlated = energy = squares = 0.0
    for i in range(len(values)):
        correlated += (rotated_b[i] * values[i]) ** 2
        energy += rotated_b[i] ** 2
        squares += values[i] ** 2
    correlated += FLOOR
    features[0] = clip(np.log(correlated / (energy * squares / len(values) + FLOOR)), 3)
    features[1] = min(np.log1p(largest**2 * n / correlated), 6) - 3


@in_place
def _describe_progress(signal: Any, lam: float, rank: int, features: ndarray) -> None:
    size = signal.size + FLOOR
    floor = RESOLUTION * size
    move = signal.move + floor
    features[0] = np.log1p(4 * signal.nonzeros / rank)
    features[1] = min(log_ratio(move, size), 1)
    features[2] = clip(3 * log_ratio(signal.dual_move / signal.rho**2 + floor, move), 3)
    features[3] = clip(5 * log_ratio(signal.surprise + floor, move), 3)
    features[4] = np.log1p(np.sqrt(size / (signal.nonzeros + 1)) / lam) / 3


@compiled
def run_controlled_admm(
    b: ndarray, codes: ndarray, penalty: Penalty, factors: Factors, weights: Weights, constants: ndarray,
    warm_dual: bool,
) -> None:  # fmt: skip
    """`any_lasso`. `constants` are the dictionary's features."""
    slots = min(block_size(codes.shape[1]), len(b))
    block = _new_block(slots, b.shape[1], codes.shape[1], factors.values)
    layers = len(weights.base)
    spread = np.expm1(constants[0])
    peaks = np.zeros(slots)
    strengths = np.zeros(slots)
    feasible = np.zeros(slots)
    hidden = np.zeros((slots, HIDDEN), constants.dtype)
    drive = np.zeros(HIDDEN, constants.dtype)
    outputs = np.zeros(len(_SCALARS) + len(_COUPLING), constants.dtype)  # without a coupling, its part stays zero
    features = np.zeros(len(weights.inputs), constants.dtype)
    for i in range(len(constants)):
        features[i] = constants[i]
    characters = np.zeros((slots, 2), constants.dtype)
    progress = features[len(constants) + 3 :]
    for first in range(0, len(b), slots):
        count = min(slots, len(b) - first)
        for slot in range(count):
            peaks[slot] = load_normalised(b[first + slot], block.b[slot])
        _begin(block, count, factors)
        _largest_correlations(block, count, factors, penalty, strengths)
        for slot in range(count):
            _describe_character(
                block.rotated_b[slot], factors.values, strengths[slot], codes.shape[1], characters[slot]
            )
            excess = strengths[slot] * peaks[slot] / penalty.lam
            strengths[slot] = np.log1p(excess)
            if warm_dual and excess > 1:
                feasible[slot] = 1 / excess
                for i in range(codes.shape[1]):
                    block.dual[slot, i] = block.dual_ahead[slot, i] = feasible[slot] * block.by_atom[slot, i]
        hidden[:] = progress[:] = 0
        for k in range(layers):
            share = k / max(layers - 1, 1)
            for slot in range(count):
                signal = block.signals[slot]
                lam = penalty.lam / peaks[slot]
                features[len(constants)] = strengths[slot] / 2 - 2
                features[len(constants) + 1] = characters[slot, 0]
                features[len(constants) + 2] = characters[slot, 1]
                if k:
                    _describe_progress(signal, lam, len(factors.values), progress)
                control(weights, k, features, hidden[slot], drive, outputs)
                signal.rho = np.exp(outputs[0] + (1 - share) * (1 - strengths[slot]) - share * (1 + spread))
                signal.relaxation = outputs[1]
                signal.momentum = outputs[2]
                signal.dual_momentum = outputs[3]
                signal.threshold = lam * np.exp((1 - feasible[slot]) * outputs[4])
                signal.ridge = signal.rho * np.exp(outputs[5])
                signal.dual_to_code = outputs[6]
                signal.code_to_dual = outputs[7]
            _layer(block, count, factors, penalty)
        drop_worse_than_zero(block.x, count, block.b, penalty, peaks, block.fit, block.indices)
        for slot in range(count):
            for i in range(codes.shape[1]):
                codes[first + slot, i] = block.x[slot, i] * peaks[slot]

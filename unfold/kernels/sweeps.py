"""Products with some columns of a CSC matrix, and a quadratic model's minimum on them without a Gram matrix."""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from unfold.kernels.compiling import allocating, compiled, in_order, in_place

#: Packed columns are padded to a multiple of this, so that their loops are unrolled and seldom mispredicted.
UNROLLED = 4
#: Conjugate gradients take over if a sweep changes at most this share of signs, and gains this many times too much.
SETTLED, FAR = 0.01, 8


class Packed(NamedTuple):
    """The working columns side by side, times the roots of the curvatures. Padding points at one more row."""

    values: ndarray
    rows: ndarray
    starts: ndarray
    #: Each one's weighted mean, beside an intercept, and its squared length without that.
    means: ndarray
    diagonal: ndarray


class Model(NamedTuple):
    """The arguments of `sweep`, and what the change of x has done so far."""

    x: ndarray
    pull: ndarray
    above: ndarray
    below: ndarray
    ridges: ndarray
    #: The packed columns times the change, and in one entry, their means times it and `mass`, the curvatures' sum.
    moved: ndarray
    drift: ndarray
    mass: float


@allocating
def _pack(
    values: ndarray, rows: ndarray, starts: ndarray, working: ndarray, curvatures: ndarray, has_intercept: bool
) -> Packed:
    ends = np.zeros(len(working) + 1, np.uint64)
    for k, column in enumerate(working):
        ends[k + 1] = ends[k] + np.uint64((starts[column + 1] - starts[column] + UNROLLED - 1) // UNROLLED * UNROLLED)
    packed = Packed(
        np.empty(ends[-1]), np.empty(ends[-1], np.uint32), ends, np.empty(len(working)), np.empty(len(working))
    )
    roots = np.sqrt(curvatures)
    mass = curvatures.sum()
    for k, column in enumerate(working):
        first = second = 0.0
        to = ends[k]
        for at in range(np.uint64(starts[column]), np.uint64(starts[column + 1])):
            root = roots[np.uint64(rows[at])]
            packed.rows[to] = rows[at]
            packed.values[to] = values[at] * root
            first += values[at] * root * root
            second += (values[at] * root) ** 2
            to += np.uint64(1)
        for at in range(to, ends[k + 1]):
            packed.rows[at] = len(roots)
            packed.values[at] = 0
        packed.means[k] = first / mass if has_intercept else 0.0
        packed.diagonal[k] = max(second - first * packed.means[k], 1e-12 * second)
    return packed


@in_order
def _product(packed: Packed, k: int, u: ndarray) -> float:
    total = 0.0
    at = packed.starts[k]
    while at != packed.starts[k + 1]:
        part = 0.0
        for lane in range(UNROLLED):
            part += packed.values[at + np.uint64(lane)] * u[packed.rows[at + np.uint64(lane)]]
        total += part
        at += np.uint64(UNROLLED)
    return total


@in_order
def _add(packed: Packed, k: int, factor: float, u: ndarray) -> None:
    at = packed.starts[k]
    end = packed.starts[k + 1]
    while at != end:
        for lane in range(UNROLLED):
            u[packed.rows[at + np.uint64(lane)]] += factor * packed.values[at + np.uint64(lane)]
        at += np.uint64(UNROLLED)


@in_order
def _pull_now(packed: Packed, model: Model, k: int) -> float:
    return model.pull[k] + packed.means[k] * model.drift[0] - _product(packed, k, model.moved)


@in_place
def _shuffle(order: ndarray, count: int, seed: int) -> None:
    state = np.uint64(seed)
    for i in range(count - 1):
        state = state * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
        other = i + np.int64(((state >> np.uint64(32)) * np.uint64(count - i)) >> np.uint64(32))
        order[i], order[other] = order[other], order[i]


@allocating
def _conjugate_gradients(packed: Packed, model: Model, support: ndarray, enough: float, most: int) -> int:
    """On the support with its signs, until a sweep would gain no more than `enough`. Returns the count of steps."""
    x, moved = model.x, model.moved
    residual, direction, curved, scales = np.zeros((4, len(support)))
    along = np.empty(len(moved))
    energy = 0.0
    for i, k in enumerate(support):
        cost = model.above[k] if x[k] > 0 else -model.below[k]
        residual[i] = _pull_now(packed, model, k) - cost - model.ridges[k] * x[k]
        scales[i] = 1 / (packed.diagonal[k] + model.ridges[k])
        direction[i] = scales[i] * residual[i]
        energy += direction[i] * residual[i]
    for done in range(most):
        if not energy > enough:
            return done
        along[:] = 0
        mean = curvature = 0.0
        for i, k in enumerate(support):
            _add(packed, k, direction[i], along)
            mean += packed.means[k] * direction[i]
        for i, k in enumerate(support):
            curved[i] = (
                _product(packed, k, along) - packed.means[k] * mean * model.mass + model.ridges[k] * direction[i]
            )
            curvature += curved[i] * direction[i]
        if not curvature > 0:
            return done + 1
        length = full = energy / curvature
        for i, k in enumerate(support):
            if x[k] * (x[k] + length * direction[i]) < 0:
                length = -x[k] / direction[i]
        before, energy = energy, 0.0
        for i, k in enumerate(support):
            x[k] += length * direction[i]
            residual[i] -= length * curved[i]
            energy += scales[i] * residual[i] ** 2
        for row in range(len(moved)):
            moved[row] += length * along[row]
        model.drift[0] += length * mean * model.mass
        if length < full:  # the sweeps decide on the entry that has reached zero
            return done + 1
        for i in range(len(support)):
            direction[i] = scales[i] * residual[i] + energy / before * direction[i]
    return most


@compiled
def sweep(
    values: ndarray, rows: ndarray, starts: ndarray, working: ndarray, x: ndarray, pull: ndarray, curvatures: ndarray,
    above: ndarray, below: ndarray, ridges: ndarray, has_intercept: bool, share: float, most: int,
) -> int:  # fmt: skip
    """Minimise −pullᵀc + ½·dᵀdiag(curvatures)·d + the penalty, over the change c of x, with d = Ac + any intercept's.

    x, its pull and its costs are for the `working` columns of a CSC matrix. It stops once a sweep gains under `share`
    of what the first did, and returns the count of passes over the columns.
    """
    packed = _pack(values, rows, starts, working, curvatures, has_intercept)
    model = Model(x, pull, above, below, ridges, np.zeros(len(curvatures) + 1), np.zeros(1), curvatures.sum())
    active = len(working)
    enough = 0.0
    order = np.arange(active)
    done = 0
    while done < most:
        done += 1
        _shuffle(order, active, done)  # a new order each time breaks the slow cycles of correlated columns
        gain = 0.0
        kept = turns = 0
        for i in range(active):
            k = order[i]
            step = 1 / (packed.diagonal[k] + ridges[k])
            wish = packed.diagonal[k] * x[k] + _pull_now(packed, model, k)
            shrunk = max(wish - above[k], 0.0) + min(wish + below[k], 0.0)
            change = (shrunk * step if shrunk else 0.0) - x[k]
            if change:
                turns += x[k] * shrunk <= 0
                x[k] += change
                gain += packed.diagonal[k] * change * change
                model.drift[0] += change * packed.means[k] * model.mass
                _add(packed, k, change, model.moved)
            if x[k]:  # those at zero sit out, until conjugate gradients or the next round have settled the others
                order[i], order[kept] = order[kept], order[i]
                kept += 1
        enough = share * gain if done == 1 else enough
        if gain <= enough:
            return done
        active = kept
        if gain > FAR * enough and turns <= SETTLED * kept:
            done += _conjugate_gradients(packed, model, np.flatnonzero(x), enough / 2, most - done)
            active = len(working)
    return most


@compiled
def combine(values: ndarray, rows: ndarray, starts: ndarray, working: ndarray, x: ndarray, out: ndarray) -> None:
    """out += the `working` columns times x."""
    for k in range(len(working)):
        if x[k]:
            for at in range(np.uint64(starts[working[k]]), np.uint64(starts[working[k] + 1])):
                out[np.uint64(rows[at])] += x[k] * values[at]


@compiled
def correlate(values: ndarray, rows: ndarray, starts: ndarray, working: ndarray, u: ndarray, out: ndarray) -> None:
    """out[working] = those columns' products with u."""
    for column in working:
        out[column] = _sum_between(values, rows, starts[column], starts[column + 1], u)


@in_order
def _sum_between(values: ndarray, rows: ndarray, begin: int, end: int, u: ndarray) -> float:
    total = 0.0
    at, last = np.uint64(begin), np.uint64(end)
    while at + np.uint64(UNROLLED) <= last:  # in parts, so that each product need not wait for the sum of the others
        part = 0.0
        for lane in range(UNROLLED):
            part += values[at + np.uint64(lane)] * u[np.uint32(rows[at + np.uint64(lane)])]
        total += part
        at += np.uint64(UNROLLED)
    for rest in range(at, last):
        total += values[rest] * u[np.uint32(rows[rest])]
    return total

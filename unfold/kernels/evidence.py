"""How well a support explains a signal, where nothing is known of the noise or of the code.

Every size of a support is about as likely. Its coefficients are Gaussian, with variances τ·noise·spreadᵢ. The noise is
integrated out, and τ is fitted. A support's weight is its probability over its code's energy, under which the mean has
the least expected relative error.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from unfold.kernels.compiling import allocating, called, in_place
from unfold.kernels.ridge import Ridge, drop, solve, squared, variance_of

#: A misfit counts as at least this share of the signal's energy, which is what rounding leaves.
LEAST_MISFIT = 1e-11
ROOT_OF_HALF = int(np.float64(math.sqrt(0.5)).view(np.int64))


class Task(NamedTuple):
    gram: ndarray
    matrix: ndarray
    c: ndarray
    #: For each atom: its share of the prior's variance, and what its squared coefficient counts in the user's units.
    spread: ndarray
    units: ndarray
    #: The exponents of the determinant and of the misfit in the evidence, and the rows of all snapshots.
    of_determinant: float
    of_misfit: float
    rows: int
    nonnegative: bool
    #: The random generator's state, and a number for each atom.
    seed: ndarray
    scratch: ndarray


@in_place
def _log(value: float) -> float:
    """Within 1e-5, by a series in (m − 1)/(m + 1) of the mantissa m. Unlike the library's, it vectorises."""
    exponent = (np.float64(value).view(np.int64) - ROOT_OF_HALF) >> 52
    mantissa = np.int64(np.float64(value).view(np.int64) - (exponent << 52)).view(np.float64)
    ratio = (mantissa - 1) / (mantissa + 1)
    return exponent * math.log(2) + ratio * (2 + ratio * ratio * (2 / 3 + ratio * ratio * 2 / 5))


@in_place
def misfit_of(fit: Ridge) -> float:
    return max(fit.misfit[0], 0.0) + LEAST_MISFIT


@in_place
def _energy(fit: Ridge, task: Task, weights: ndarray, inverted: bool) -> float:
    """The support's expected squared coefficients, each multiplied or divided by its atom's weight."""
    total = 0.0
    for i in range(fit.size[0]):
        size = len(fit.x) * misfit_of(fit) / task.rows / squared(fit.upper[i, i])
        for snapshot in range(len(fit.x)):
            size += squared(fit.x[snapshot, i])
        total += size / weights[fit.atoms[i]] if inverted else size * weights[fit.atoms[i]]
    return total


@in_place
def _log_odds(fit: Ridge, task: Task, size: int) -> float:
    """Of a given support with one more atom, before the data."""
    return math.log((1 + task.nonnegative) * max(size, 1) / (len(fit.left) - size))


@called
def score_of(fit: Ridge, task: Task) -> float:
    """The logarithm of the support's weight, once any atom with a forbidden sign has left."""
    solve(fit)
    place = fit.size[0] - 1
    while task.nonnegative and place >= 0:
        if fit.x[0, place].real < 0:
            drop(fit, place)
            solve(fit)
            place = fit.size[0]
        place -= 1
    size = fit.size[0]
    if not size:
        return -np.inf
    score = -task.of_misfit * math.log(misfit_of(fit)) - math.log(_energy(fit, task, task.units, False))
    for i in range(size):
        narrowing = squared(fit.upper[i, i]) / fit.ridges[fit.atoms[i]]
        score += _log_odds(fit, task, i) - task.of_determinant * math.log(narrowing)
    return score


@called
def weigh_additions(fit: Ridge, task: Task) -> float:
    """Leaves in `scratch` each atom's log odds of joining. Returns the largest."""
    misfit = misfit_of(fit)
    odds = _log_odds(fit, task, fit.size[0])
    for snapshot in range(len(fit.pulls)):
        for atom in range(len(fit.left)):
            task.scratch[atom] = squared(fit.pulls[snapshot, atom]) + (task.scratch[atom] if snapshot else 0.0)
    for atom in range(len(fit.left)):
        curvature = max(fit.left[atom], 0.0) + fit.ridges[atom]
        gain = task.scratch[atom] / curvature
        fitted = task.of_misfit * _log(misfit / max(misfit - gain, LEAST_MISFIT))
        log_odds = odds + fitted - task.of_determinant * _log(curvature / fit.ridges[atom])
        task.scratch[atom] = -np.inf if task.nonnegative and fit.pulls[0, atom].real <= 0 else log_odds
    for i in range(fit.size[0]):
        task.scratch[fit.atoms[i]] = -np.inf
    best = -np.inf
    for atom in range(len(fit.left)):
        best = max(best, task.scratch[atom])
    return best


@called
def fitted_tau(fit: Ridge, task: Task, tau: float) -> float:
    solve(fit)
    if not fit.size[0]:
        return tau
    return max(1.0, _energy(fit, task, task.spread, True) / (fit.size[0] * len(fit.x)) * task.rows / misfit_of(fit))


@allocating
def doubt_of(fit: Ridge, task: Task) -> float:
    """The expected squared error of the support's code, through the noise and through atoms that may be missing."""
    noise = misfit_of(fit) / task.rows
    column = np.empty(fit.size[0], fit.x.dtype)
    doubt = 0.0
    for i in range(fit.size[0]):
        doubt += len(fit.x) * noise * variance_of(fit, i, column) * task.units[fit.atoms[i]]
    if fit.size[0] == len(fit.atoms):
        return doubt if fit.size[0] == len(fit.left) else np.inf
    weigh_additions(fit, task)
    for atom in range(len(fit.left)):
        chance = 1 / (1 + math.exp(min(-task.scratch[atom], 700.0)))
        doubt += chance * len(fit.x) * noise / (max(fit.left[atom], 0.0) + fit.ridges[atom]) * task.units[atom]
    return doubt

"""Bayesian averaging over supports, by a stochastic search (after Hans, Dobra and West 2007).

Each support that is met counts once, with its weight from `evidence`, so the moves need not be a Markov chain's.
"""

import math

import numpy as np
from numpy import ndarray

from unfold.kernels.compiling import allocating, called, compiled, in_place
from unfold.kernels.evidence import Task, doubt_of, fitted_tau, score_of, weigh_additions
from unfold.kernels.ridge import Ridge, add, drop, empty, new_ridge, squared

#: The moves that look for the best support, those from each start, and those that collect the supports around it.
SEEKING, RESTART, COLLECTING = 600, 75, 400
#: Collecting ends after so many moves that have met nothing of weight.
PATIENCE = 120
#: After so many moves, τ is fitted and the factor is made anew.
RENEWAL = 10
#: While it collects, the search takes worse supports as if their scores were this many times nearer.
HEAT = 1.5
#: Places for the supports that were met.
TABLE = 4096


@in_place
def _uniform(task: Task) -> float:
    task.seed[0] = task.seed[0] * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
    return (float(task.seed[0] >> np.uint64(11)) + 0.5) / 2.0**53


@called
def _drawn(fit: Ridge, task: Task, heat: float, may_stop: bool) -> int:
    """An atom by its odds of joining, or −1 for none. Log odds within a share `heat` of the best count as alike."""
    best = weigh_additions(fit, task) if fit.size[0] < len(fit.atoms) else -np.inf
    if best == -np.inf:
        return -1
    temperature = 1 + heat * max(best, 0.0)
    total = math.exp(min(-best / temperature, 50.0)) if may_stop else 0.0
    for atom in range(len(fit.left)):
        lack = (task.scratch[atom] - best) / temperature
        task.scratch[atom] = math.exp(lack) if lack > -12 else 0.0
        total += task.scratch[atom]
    total *= _uniform(task)
    for atom in range(len(fit.left)):
        total -= task.scratch[atom]
        if total < 0:
            return atom
    return -1


@called
def _grow(fit: Ridge, task: Task, heat: float, least: int) -> None:
    atom = _drawn(fit, task, heat, fit.size[0] >= least)
    while atom >= 0:
        add(fit, atom, task.gram, task.matrix)
        atom = _drawn(fit, task, 0.0, fit.size[0] >= least)


@called
def _move(fit: Ridge, task: Task) -> None:
    """Drops an atom, and often some that it leans on, and then draws others. The first of several is a bold guess."""
    size = fit.size[0]
    count = min(size, 1 + int(3.3 * _uniform(task) ** 2))
    place = int(_uniform(task) * size)
    first = fit.atoms[place] if size else 0
    for _ in range(count):
        drop(fit, place)
        nearest = -1.0
        for i in range(fit.size[0]):
            nearness = _uniform(task) * (abs(task.gram[first, fit.atoms[i]]) if len(task.gram) else 1.0)
            if nearness > nearest:
                nearest = nearness
                place = i
    is_bold = _uniform(task) < (0.7 if count > 1 else 0.3)
    _grow(fit, task, _uniform(task) ** 2 if is_bold else 0.0, max(1, size - int(2 * _uniform(task) ** 2 * count)))
    if is_bold and count > 1 and fit.size[0] > size - count + 1:  # the guess gives way to a better one
        drop(fit, size - count)
        _grow(fit, task, 0.0, 1)


@called
def _set(fit: Ridge, task: Task, atoms: ndarray, tau: float) -> float:
    """Makes the factor of this support anew. Returns its score."""
    empty(fit, task.c)
    for atom in range(len(fit.left)):
        fit.ridges[atom] = 1 / (tau * task.spread[atom]) + 1e-14
    for atom in atoms:
        add(fit, atom, task.gram, task.matrix)
    return score_of(fit, task)


@called
def _return_to(fit: Ridge, task: Task, atoms: ndarray) -> None:
    for atom in range(len(fit.left)):
        task.scratch[atom] = 0
    for atom in atoms:
        task.scratch[atom] = 1
    for place in range(fit.size[0] - 1, -1, -1):
        task.scratch[fit.atoms[place]] -= 1
        if task.scratch[fit.atoms[place]]:
            drop(fit, place)
    for atom in atoms:
        if task.scratch[atom]:
            add(fit, atom, task.gram, task.matrix)


@allocating
def _seek(fit: Ridge, task: Task, start: ndarray) -> tuple[ndarray, float]:
    """The best support that is found, from `start` and from nothing, and its τ."""
    best, best_tau, best_score = start, 1e3, -np.inf
    atoms, tau, score = start, 1e3, -np.inf
    record = latest = -np.inf
    for move in range(SEEKING):
        if move % RESTART == 0:
            if abs(latest - record) < 1:  # two starts have led to the same height
                break
            record, latest = best_score, -np.inf
            atoms = start[: 0 if move else len(start)]
            tau = 1e3 / task.spread[int(_uniform(task) * len(fit.left))]
            _set(fit, task, atoms, tau)
        if move % RENEWAL == 0 or move % RESTART < RENEWAL:
            tau = fitted_tau(fit, task, tau)
            score = _set(fit, task, atoms, tau)
            atoms = fit.atoms[: fit.size[0]].copy()
        latest = max(latest, score)
        if score > best_score:
            best, best_tau, best_score = atoms, tau, score
        _move(fit, task)
        new = score_of(fit, task)
        if new > score + math.log(_uniform(task)):
            atoms, score = fit.atoms[: fit.size[0]].copy(), new
        else:
            _return_to(fit, task, atoms)
    return best, best_tau


@in_place
def _is_new(fit: Ridge, met: ndarray) -> bool:
    key = np.uint64(0)
    for i in range(fit.size[0]):
        mixed = np.uint64(fit.atoms[i] + 1) * np.uint64(0x9E3779B97F4A7C15)
        key += (mixed ^ (mixed >> np.uint64(29))) * np.uint64(0xBF58476D1CE4E5B9) >> np.uint64(1)
    place = (key >> np.uint64(20)) % np.uint64(TABLE)
    while met[place] and met[place] != key:
        place = (place + np.uint64(1)) % np.uint64(TABLE)
    is_new = met[place] != key
    met[place] = key
    return is_new


@allocating
def _collect(fit: Ridge, task: Task, atoms: ndarray, tau: float, mean: ndarray) -> tuple[float, float]:
    """Fills `mean`. Returns the logarithm of all supports' weight, and the expected energy of the code."""
    level = new = score = _set(fit, task, atoms, tau)
    if level == -np.inf:
        return level, 0.0
    doubt = doubt_of(fit, task)
    met = np.zeros(TABLE, np.uint64)
    total = energy = 0.0
    last_news = 0
    for move in range(COLLECTING):
        if move > last_news + PATIENCE:
            break
        if new > level - 15 and _is_new(fit, met):
            weight = math.exp(min(new - level, 600.0))
            last_news = move if weight > 0.02 * total else last_news
            total += weight
            for i in range(fit.size[0]):
                for snapshot in range(len(mean)):
                    mean[snapshot, fit.atoms[i]] += weight * fit.x[snapshot, i]
                    energy += weight * squared(fit.x[snapshot, i]) * task.units[fit.atoms[i]]
        if new > score + HEAT * math.log(_uniform(task)):
            atoms, score = fit.atoms[: fit.size[0]].copy(), new
        else:
            _return_to(fit, task, atoms)
        _move(fit, task)
        new = score_of(fit, task)
    for snapshot in range(len(mean)):
        for atom in range(mean.shape[1]):
            mean[snapshot, atom] *= 1 / total
    return level + math.log(total), energy / total + doubt


@compiled
def average_over_supports(
    c: ndarray, starts: ndarray, means: ndarray, log_weights: ndarray, energies: ndarray,
    gram: ndarray, matrix: ndarray, spread: ndarray, units: ndarray, capacity: int, parts: int, nonnegative: bool,
) -> None:  # fmt: skip
    """For each signal's c = Aᴴb, with ‖b‖ = 1. `starts` lists atoms, and then −1. `parts` is 2 for complex data."""
    snapshots, n = c.shape[1:]
    rows = len(matrix) * snapshots
    fit = new_ridge(capacity, c[0])
    for signal in range(len(c)):
        seed = np.zeros(1, np.uint64)
        exponents = (parts * snapshots / 2, parts * rows / 2)
        task = Task(gram, matrix, c[signal], spread, units, *exponents, rows, nonnegative, seed, np.empty(n))
        count = 0
        for atom in starts[signal]:
            count += atom >= 0
        best, tau = _seek(fit, task, starts[signal, :count].copy())
        log_weights[signal], energies[signal] = _collect(fit, task, best, tau, means[signal])

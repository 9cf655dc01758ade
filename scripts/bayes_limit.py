"""About the least error that any method can have on a task: that of the posterior mean, by Metropolis on supports.

The sampler is told the prior and each signal's noise, and starts at the true support. Nonzeros count as Gaussian.
"""

import numba
import numpy as np
import torch
from scipy.special import comb
from scipy.stats import binom

from unfold.evaluation.metrics import Meter

#: For each task: the log probability of one support of each size, the entries that can be on, and a chain's moves.
PRIORS = {
    "directions": (np.r_[-np.inf, -np.log(comb(64, range(1, 6)))], range(64), 30_000),
    "snapshots": (np.r_[-np.inf, -np.log(comb(64, range(1, 6)))], range(64), 10_000),
    "thin_beds": (binom.logpmf(range(11), 10, 10 / 11) - np.log(comb(200, range(11))), range(50, 250), 50_000),
}


@numba.njit(fastmath={"reassoc", "contract"})
def _evidence(gram, c, support, noise, slab, lower, z):
    """The logarithm, for complex data. Leaves the Cholesky factor in `lower`, and lower⁻¹c in z."""
    total = 0.0
    for i, atom in enumerate(support):
        for j in range(i + 1):
            entry = gram[atom, support[j]] + (i == j) * noise / slab
            for k in range(j):
                entry -= lower[i, k] * np.conj(lower[j, k])
            lower[i, j] = np.sqrt(entry.real) if i == j else entry / lower[j, j].real
        for snapshot in range(len(c)):
            entry = c[snapshot, atom]
            for k in range(i):
                entry -= lower[i, k] * z[k, snapshot]
            z[i, snapshot] = entry / lower[i, i].real
            total += (z[i, snapshot] * np.conj(z[i, snapshot])).real / noise
        total -= len(c) * np.log(lower[i, i].real ** 2 * slab / noise)
    return total


@numba.njit
def _proposal(support, first, count):
    """A birth, a death or shifts, and the logarithm of the odds of the way back."""
    kind = np.random.random()
    size = len(support)
    if kind < 0.3:
        return np.append(support, first + np.random.randint(count)), np.log(count / (size + 1))
    if kind < 0.6 and size:
        return np.delete(support, np.random.randint(size)), np.log(size / count)
    moved = support.copy()
    for _ in range(np.random.randint(1, 4) if size else 0):
        which = np.random.randint(size)
        moved[which] = first + (moved[which] - first + np.random.randint(-2, 3)) % count
    return moved, 0.0


@numba.njit
def _chain(gram, c, support, noise, slab, log_priors, first, count, moves, power, seed):
    np.random.seed(seed)
    most = len(log_priors)
    lower, z = np.zeros((most, most), gram.dtype), np.zeros((most, len(c)), gram.dtype)
    score = power * _evidence(gram, c, support, noise, slab, lower, z) + log_priors[len(support)]
    mean = np.zeros_like(c)
    for move in range(1, moves + 1):
        other, back = _proposal(support, first, count)
        repeats = 0
        for i in range(len(other)):
            for j in range(i):
                repeats += other[i] == other[j]
        if len(other) < len(log_priors) and not repeats:
            new = power * _evidence(gram, c, other, noise, slab, lower, z) + log_priors[len(other)]
            if np.log(np.random.random()) < new - score + back:
                support, score = other, new
        if move % 50 == 0:
            _evidence(gram, c, support, noise, slab, lower, z)
            for i in range(len(support) - 1, -1, -1):
                for k in range(i + 1, len(support)):
                    z[i] -= np.conj(lower[k, i]) * z[k]
                z[i] /= lower[i, i].real
                mean[:, support[i]] += z[i] * (50 / moves)
    return mean


def bayes_limit(task: str, test: Meter, snr_db: float) -> float:
    """The NMSE in dB. It multiplies the errors of two chains, so that their own randomness does not count."""
    log_priors, entries, moves = PRIORS[task]
    n = test.reference.shape[-1]
    A = getattr(test.problem.operator, "matrix", None)
    A = (test.problem.operator(torch.eye(n, dtype=torch.float64)).T if A is None else A).numpy()
    codes, signals = (each.numpy().reshape(len(each), -1, each.shape[-1]) for each in (test.reference, test.samples.b))
    gram = A.conj().T @ A
    slab = float(np.mean(abs(codes[codes != 0]) ** 2))
    settings = (log_priors, entries.start, len(entries), moves, 1.0 if np.iscomplexobj(A) else 0.5)
    error = 0.0
    for index, (x, b) in enumerate(zip(codes, signals, strict=True)):
        noise = np.mean(abs(x @ A.T) ** 2) * 10 ** (-snr_db / 10)
        start = np.flatnonzero(x.any(0))
        one, two = (_chain(gram, b @ A.conj(), start, noise, slab, *settings, 2 * index + k) - x for k in range(2))
        error += np.vdot(one, two).real
    return float(10 * np.log10(error / np.sum(abs(codes) ** 2)))

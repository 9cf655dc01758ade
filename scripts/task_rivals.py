"""The rivals of benchmark_auto.py: FISTA at its best, and sparse Bayesian learning that is told the noise."""

from itertools import islice

import numpy as np
import torch

from unfold.evaluation.metrics import Meter
from unfold.solvers.methods import states

MOST_ITERATIONS = 5000
#: A run ends once doubling its iterations has gained less than this, in dB.
FLAT_DB = 0.003


def error_db(meter: Meter, x: torch.Tensor, is_psnr: bool) -> float:
    """The NMSE, or minus the mean PSNR of images from 0 to 1."""
    return float(np.mean(10 * np.log10(meter.errors(x) / x[0].numel()))) if is_psnr else meter.nmse_db(x)


def _best_count(meter: Meter, lam: float, is_psnr: bool) -> tuple[float, int]:
    errors = []
    for state in islice(states(meter.problem.with_lam(lam), "fista", meter.samples.b), MOST_ITERATIONS):
        count = len(errors) + 1
        errors.append(error_db(meter, state.x, is_psnr) if count < 64 or count % 4 == 0 else np.inf)
        if count >= 200 and count % 100 == 0 and min(errors[: count // 2]) - min(errors) < FLAT_DB:
            break
    return min(errors), 1 + int(np.argmin(errors))


def best_fista(meter: Meter, lam: float, is_psnr: bool = False) -> tuple[float, float, int]:
    """The least error, with its λ and its count of iterations. Both are chosen on these very signals, from `lam` on."""
    tried = {}

    def error(place: int) -> float:
        if place not in tried:
            tried[place] = _best_count(meter, lam * 2 ** (place / 2), is_psnr)
        return tried[place][0]

    best = 0
    for direction in (-1, 1):
        while error(best + direction) < error(best) - FLAT_DB:
            best += direction
    return tried[best][0], lam * 2 ** (best / 2), tried[best][1]


def best_sbl(meter: Meter, iterations: int = 200) -> float:
    """MacKay's update (Tipping 2001; Wipf and Rao 2007) with each signal's true noise, at its best iteration."""
    b = meter.samples.b
    operator = meter.problem.operator
    truth = meter.reference
    noise = (b - operator.like(b)(truth)).abs().square().flatten(1).mean(1).double()[:, None, None]
    n = truth.shape[-1]
    A = getattr(operator, "matrix", None)
    A = operator(torch.eye(n, dtype=torch.float64)).T if A is None else A
    left, values, right = torch.linalg.svd(A, full_matrices=False)
    kept = values > 1e-4 * values[0]
    A = values[kept, None] * right[kept]
    seen = (b.reshape(len(b), -1, b.shape[-1]).to(A.dtype) @ left[:, kept].conj()).mT
    variances = (seen.abs().square().sum((1, 2)) / A.abs().square().sum() / seen.shape[2])[:, None, None].repeat(
        1, n, 1
    )
    errors = []
    for _ in range(iterations):
        covariances = (A * variances.mT) @ A.mH + (noise + 1e-12) * torch.eye(len(A))
        solved = torch.cholesky_solve(A.expand(len(b), -1, -1), torch.linalg.cholesky(covariances))
        q = solved.mH @ seen
        errors.append(meter.nmse_db((variances * q).mT.reshape(truth.shape).to(truth.dtype)))
        variances = variances * q.abs().square().mean(2, keepdim=True) / (A.conj() * solved).real.sum(1)[:, :, None]
        if len(errors) > 20 and min(errors[: len(errors) // 2]) - min(errors) < FLAT_DB:
            break
    return min(errors)

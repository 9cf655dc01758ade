"""The standard protocol of the LISTA literature, and its counterparts for other losses and penalties."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfold import problems
from unfold.problems import Problem
from unfold.storage import check_fits
from unfold.tensors import per_signal, rms, to_single


def gaussian(rng: np.random.Generator, shape: tuple[int, ...], is_complex: bool = False) -> Tensor:
    """Standard normal entries."""
    if is_complex:
        return torch.complex(gaussian(rng, shape), gaussian(rng, shape)) / math.sqrt(2)
    return torch.from_numpy(rng.standard_normal(shape, np.float32))


def gaussian_dictionary(rng: np.random.Generator, m: int, n: int, condition: float | None, is_complex: bool) -> Tensor:
    """Unit columns. With `condition`, the singular values first become a geometric run from 1 to 1 / condition."""
    check_fits("a dictionary of data.m × data.n", (m, n))
    matrix = gaussian(rng, (m, n), is_complex).numpy().astype(complex if is_complex else float)
    if condition is not None:
        left, values, right = np.linalg.svd(matrix, full_matrices=False)
        matrix = (left * np.geomspace(1, 1 / condition, len(values))) @ right
    return to_single(matrix / np.linalg.norm(matrix, axis=0))


def per_draw(rng: np.random.Generator, setting: Any, count: int) -> Tensor:
    """A setting for each signal: the number itself, or uniform over a range [low, high]."""
    low, high = setting if isinstance(setting, list | tuple) else (setting, setting)
    return to_single(rng.uniform(low, high, count))


def _gaussian_on(rng: np.random.Generator, support: Tensor, is_complex: bool) -> Tensor:
    places = np.flatnonzero(support.numpy())
    values = gaussian(rng, places.shape, is_complex).numpy()
    codes = np.zeros(support.shape, values.dtype)
    codes.ravel()[places] = values
    return torch.from_numpy(codes)


def draw_codes(rng: np.random.Generator, problem: Problem, count: int, density: Any, is_complex: bool) -> Tensor:
    """Bernoulli(density) times N(0, 1), in whatever the penalty counts: entries, groups, jumps or singular values."""
    shape = (count, *problem.code_shape)
    check_fits("the set of synthetic codes", shape)
    chance = per_draw(rng, density, count)
    penalty = problem.penalty.like(chance)

    def active(*sides: int) -> Tensor:
        draws = torch.from_numpy(rng.random((count, *sides), np.float32))
        return draws < per_signal(chance, draws)

    if isinstance(penalty, problems.GroupLasso):
        groups = penalty.sizes(torch.zeros(1, *shape[1:])).shape[1]
        return _gaussian_on(rng, penalty.spread(active(groups)).reshape(shape), is_complex)
    if isinstance(penalty, problems.NuclearNorm):
        side = min(shape[1:])
        kept = torch.arange(side) < (chance[:, None] * side).round().clamp(min=1)
        factor = gaussian(rng, (count, side, shape[2]), is_complex)
        return (
            gaussian(rng, (count, shape[1], side), is_complex) * (kept / kept.sum(1, keepdim=True).sqrt())[:, None]
        ) @ factor
    if isinstance(penalty, problems.TotalVariation):  # constant between random cuts of each axis
        values = gaussian(rng, shape, is_complex)
        for axis in range(1, len(shape)):
            pieces = active(shape[axis]).cumsum(1).clamp(max=shape[axis] - 1)
            values = values.take_along_dim(
                pieces.reshape([count] + [-1 if a == axis else 1 for a in range(1, len(shape))]), axis
            )
        return values
    codes = _gaussian_on(rng, active(*shape[1:]), is_complex)
    if isinstance(penalty, problems.TransformL1):
        return penalty.transform.adjoint(codes)
    if isinstance(penalty, problems.L1) and penalty.nonnegative:
        return codes.abs()
    return codes if penalty.uses_lam else penalty.prox(codes, torch.ones(()))


def add_noise(rng: np.random.Generator, clean: Tensor, snr_db: Any, support: Tensor | None = None) -> Tensor:
    """White noise with σ = std(clean)·10^(−SNR/20) for each signal. With `support`, on the sampled entries alone."""
    if snr_db is None:
        return clean
    noise = gaussian(rng, tuple(clean.shape), clean.is_complex())
    kept = clean.flatten(1)
    if support is not None:
        noise = noise * support
        kept = kept[:, support.expand(clean.shape[1:]).flatten()]
    level = rms(kept - kept.mean(1, keepdim=True)).flatten() * 10 ** (-per_draw(rng, snr_db, len(clean)) / 20)
    return clean + per_signal(level, clean) * noise


def observe(rng: np.random.Generator, problem: Problem, codes: Tensor, snr_db: Any) -> Tensor:
    """Signals under the loss's own model: labels, counts, or added noise."""
    operator = problem.operator.like(codes)
    clean = operator(codes)
    if isinstance(problem.loss, problems.Logistic):
        return to_single(rng.random(clean.shape) < torch.sigmoid(clean).numpy())
    if isinstance(problem.loss, problems.Poisson):
        return to_single(rng.poisson(problem.loss.with_offset(clean).clamp(max=30).exp().numpy()))
    return add_noise(rng, clean, snr_db, operator.mask != 0 if isinstance(operator, problems.Mask) else None)

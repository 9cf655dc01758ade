"""Sparse Bayesian learning (Wipf and Rao 2007): the untrained iteration that `posterior` unfolds."""

import math

import torch
from torch import Tensor

from unfold.networks.covariances import MOST_ENTRIES, Covariances, Tabled

#: Iterations that rank the atoms, and those that refine the chosen ones.
RANKING, REFINING = 120, 30
#: The noise's variance, as a share of the signal's, at first and at least.
FIRST_NOISE, LEAST_NOISE = 0.1, 1e-9
#: A support may fill this share of the rows.
DENSEST = 0.7


def by_evidence(matrix: Tensor, b: Tensor, nonnegative: bool) -> tuple[Tensor, Tensor]:
    """The codes of (count, snapshots, m), in double precision, and each one's expected ‖x − truth‖² / ‖x‖²."""
    lengths = matrix.norm(dim=0).clamp(min=1e-300)
    atoms = matrix / lengths
    covariances = (Tabled if atoms.numel() * len(atoms) <= MOST_ENTRIES // 4 else Covariances)(atoms)
    codes = []
    errors = []
    for part in b.split(max(1, MOST_ENTRIES // 16 // atoms.numel())):
        size = part.abs().square().mean((1, 2), keepdim=True).sqrt().clamp(min=1e-300)
        x, spread = _codes(covariances, part / size, nonnegative)
        x = x / lengths
        codes.append(x * size)
        errors.append((spread / lengths**2).sum(1) / x.abs().square().mean(1).sum(1).clamp(min=1e-300))
    return torch.cat(codes), torch.cat(errors)


def _codes(covariances: Covariances, b: Tensor, nonnegative: bool) -> tuple[Tensor, Tensor]:
    """The posterior's mean, and its variances."""
    m, n = covariances.matrix.shape
    variances = b.real.new_full((len(b), n), m / n)
    noise = b.real.new_full((len(b),), FIRST_NOISE)
    for step in range(RANKING + REFINING):
        if step == RANKING:
            kept, is_too_dense = _support(covariances.matrix, b, variances)
            variances = variances * kept
        inverses, s = covariances.inverted(variances, noise)
        whitened = b @ inverses.mT
        x = variances[:, None] * (whitened @ covariances.matrix.conj())
        determined = (variances * s).clamp(1e-300, 1)
        spread = variances * (1 - determined)
        variances = x.abs().square().mean(1) / determined  # MacKay's update
        if nonnegative:
            variances = torch.where(x.sum(1) < 0, variances / 100, variances)
        misfit = noise**2 * whitened.abs().square().mean(1).sum(1)
        noise = (misfit / (m - determined.sum(1)).clamp(min=1e-3)).clamp(LEAST_NOISE, 1)
    is_lost = is_too_dense | ~kept.any(1) & b.flatten(1).any(1)
    return x.clamp(min=0) if nonnegative else x, spread.masked_fill(is_lost[:, None], torch.inf)


def _support(atoms: Tensor, b: Tensor, variances: Tensor) -> tuple[Tensor, Tensor]:
    """The atoms of the largest variances, as many as explain more than chance, and whether that is all it may have."""
    m, n = atoms.shape
    most = n if n < m else max(1, int(DENSEST * m))
    ranked = variances.topk(most).indices
    basis = torch.linalg.qr(atoms.T[ranked].mT).Q
    explained = (b @ basis.conj()).abs().square().mean(1).cumsum(1)
    left = (m - torch.nn.functional.pad(explained, (1, 0))).clamp(min=1e-12 * m)
    sizes = torch.arange(most + 1, dtype=left.dtype, device=left.device)
    reals = b.shape[1] * (1 + b.is_complex())
    gains = reals * (m - sizes[1:]) * (left[:, :-1] / left[:, 1:]).log()
    # An atom that only fits noise gains a χ² of `reals` degrees, and the best of n stays under this (Laurent, Massart).
    tail = math.log(n) + 1
    by_chance = reals + 2 * math.sqrt(reals * tail) + 2 * tail
    size = torch.nn.functional.pad((gains - by_chance).cumsum(1), (1, 0)).argmax(1)
    kept = torch.zeros_like(variances, dtype=torch.bool).scatter_(1, ranked, sizes[:-1] < size[:, None])
    return kept, (size == most) & (n >= m)

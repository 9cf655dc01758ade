"""`recover`: the sparse truth behind measurements, by the shipped network, and whether to believe it."""

import warnings
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfold.errors import InputError
from unfold.networks.any_recovery import AnyRecovery
from unfold.networks.controller import peaks
from unfold.networks.encoding import CHUNK_ENTRIES, run_kernel
from unfold.networks.evidence import by_evidence
from unfold.networks.network import Network
from unfold.networks.saving import load, shipped
from unfold.problems import L1, Dense, Problem
from unfold.problems.problem import dictionary, is_nonnegative
from unfold.shield import shielded
from unfold.solvers.batches import checked_batch
from unfold.solvers.fused import fits_kernels, sparse_product
from unfold.tensors import cast, energy

#: A signal has probably failed if its estimated squared error is over this share of its code's energy.
FAILED_ABOVE = 0.03
#: Or if its nonzeros are over this share of the rank: so many explain any signal.
DENSEST = 0.7
#: So many signals repay the rounding of the matrix to 16 bits.
ROUNDED_FROM = 256
#: So many atoms tell whether neighbours are alike.
LOOKED_AT = 64


@cache
def _network() -> Network:
    return load(shipped()["any_recovery"])


@shielded
def recover(A: Any, b: Any, *, nonnegative: bool = False, joint: bool = False, return_failed: bool = False) -> Any:
    """Estimate the sparse x behind b = Ax + noise. It needs no λ, no noise level and no training.

    Complex data and snapshots go through sparse Bayesian learning, which is slower than the shipped network. So do
    signals that the network fails on where neighbouring atoms are nearly alike, as under a blur.

    Args:
        A: An m×n matrix, real or complex, of any shape, rank and scale.
        b: One signal, or many along any leading axes.
        nonnegative: Whether x is known to be 0 or above.
        joint: Whether b is (..., snapshots, m), and the snapshots share one support.
        return_failed: Also return which signals it probably failed on, because they are too dense or too noisy.
            Otherwise a warning gives their number.

    Returns:
        The codes, as NumPy for NumPy and tensors for tensors. With `return_failed`, a pair of those and a boolean for
        each signal.

    Raises:
        InputError: The matrix or the signals are not finite, or do not fit each other.

    Examples:
        >>> A = np.random.default_rng(0).normal(size=(60, 120))
        >>> x, failed = unfold.recover(A, 2 * A[:, 7] - A[:, 99], return_failed=True)
        >>> x[[7, 99]].round(3), bool(failed)
        (array([ 2., -1.]), False)
    """
    problem = Problem(A.toarray() if hasattr(A, "toarray") else A, penalty=L1(nonnegative=nonnegative))
    if not isinstance(problem.operator, Dense):
        raise InputError(f"A is a {problem.operator!r}: give its matrix, or train a network for it with unfold.train.")
    batch = checked_batch(problem, b)
    if joint and np.ndim(b) < 2:
        raise InputError(f"b has shape {np.shape(b)}: with joint=True, give (snapshots, m), or many such.")
    if joint or problem.operator.is_complex or batch.values.is_complex():
        snapshots = np.shape(b)[-2] if joint else 1
        x, failed = _by_evidence(problem, batch.values.unflatten(0, (-1, snapshots)))
        x = x.flatten(0, 1)
        flags = batch.restore(failed.repeat_interleave(snapshots))
        flags = flags[..., 0] if joint else flags
    else:
        x, failed = _by_network(problem, batch.values)
        flags = batch.restore(failed)
    if return_failed:
        return batch.restore(x), flags
    warn_of_failures(int(failed.sum()), len(failed))
    return batch.restore(x)


def _by_evidence(problem: Problem, b: Tensor) -> tuple[Tensor, Tensor]:
    matrix = dictionary(problem).matrix
    is_complex = matrix.is_complex() or b.is_complex()
    if is_complex and is_nonnegative(problem):
        raise InputError("complex codes have no sign: leave out nonnegative, or give real data.")
    wide = torch.complex128 if is_complex else torch.float64
    x, error = by_evidence(matrix.to(wide), b.cpu().to(wide), is_nonnegative(problem))
    return cast(x, b.dtype).to(b.device), ~(error <= FAILED_ABOVE).to(b.device)


def _by_network(problem: Problem, b: Tensor) -> tuple[Tensor, Tensor]:
    network = _network().on(problem)
    x = _codes(network, b)
    failed = has_failed(network, x, b)
    if len(b) and _is_blur(dictionary(problem).matrix):
        # There the network spreads a spike over its neighbours, and fits the signal all the same.
        doubtful = failed | ((x[:, 1:] != 0) & (x[:, :-1] != 0)).any(1)
        if doubtful.any():
            codes, failed[doubtful] = _by_evidence(problem, b[doubtful, None])
            x[doubtful] = codes[:, 0].to(x)
    return x, failed


def _is_blur(matrix: Tensor) -> bool:
    """Whether atoms are like their neighbours, and unlike those far away."""
    atoms = matrix[:, :LOOKED_AT]
    if atoms.shape[1] < 8:
        return False
    near, far = (
        torch.cosine_similarity(atoms, atoms.roll(step, 1), 0).abs().median() for step in (1, atoms.shape[1] // 2)
    )
    return bool(near > 0.6 and far < near / 2)


def _codes(network: Network, b: Tensor) -> Tensor:
    if len(b) >= ROUNDED_FROM and isinstance(network, AnyRecovery) and fits_kernels(network.unit_problem, b):
        return run_kernel(network.kernel(rounded=True), network.problem, b)
    return network.encode(b)


def has_failed(network: Network, x: Tensor, b: Tensor) -> Tensor:
    return ~(estimated_error(network, x, b) <= FAILED_ABOVE)


def warn_of_failures(failures: int, count: int) -> None:
    if failures:
        warnings.warn(
            f"{failures} of {count} signals are probably too dense or too noisy to recover: "
            "unfold.recover(A, b, return_failed=True) tells which.",
            stacklevel=4,
        )


def estimated_error(network: Network, x: Tensor, b: Tensor) -> Tensor:
    """‖x − truth‖² / ‖x‖², as it would be for least squares on the support, with noise of the residual's size."""
    operator = dictionary(network.unit_problem.like(b[:0].float()))
    product = sparse_product(operator) if fits_kernels(network.unit_problem, b) else operator

    def describe(x: Tensor, b: Tensor) -> Tensor:
        peak = peaks(b)
        x = cast(network.binding.to_unit_scale(x) / peak, torch.float32)
        misfit = energy(product(x) - cast(b / peak, torch.float32))
        return torch.stack([misfit, x.sign().abs_().sum(1), energy(x)])

    rows = max(1, CHUNK_ENTRIES // x.shape[1])
    misfit, nonzeros, size = torch.cat([*map(describe, x.split(rows), b.split(rows))], 1)
    squares = operator.svd().values ** 2
    filled = nonzeros / len(squares)
    noise = misfit / (b.shape[1] - nonzeros).clamp(min=1)
    # Atoms of a dictionary with unequal singular values are more alike, and so amplify the noise more.
    inequality = squares.mean() / squares.log().mean().exp()
    error = noise * nonzeros.clamp(min=1) * inequality**filled / (1 - filled).clamp(min=0.05) ** 2
    is_too_dense = (filled > DENSEST) & (len(squares) < x.shape[1])
    return (error / size.clamp(min=1e-30)).masked_fill(is_too_dense, torch.inf)

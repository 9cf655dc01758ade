"""`recover`: the sparse truth behind measurements, by the shipped network, and whether to believe it."""

import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfold.errors import InputError
from unfold.networks.any_recovery import AnyRecovery
from unfold.networks.controller import peaks
from unfold.networks.encoding import CHUNK_ENTRIES, run_kernel
from unfold.networks.network import Network
from unfold.networks.saving import shipped_on
from unfold.networks.trial import are_doubtful
from unfold.problems import L1, Dense, Problem
from unfold.problems.problem import dictionary, is_nonnegative
from unfold.shield import shielded
from unfold.solvers.averaging import DENSEST, by_averaging
from unfold.solvers.batches import checked_batch
from unfold.solvers.fused import fits_kernels, sparse_product
from unfold.tensors import cast, energy

#: A signal has probably failed if its estimated squared error is over this share of its code's energy.
FAILED_ABOVE = 0.03
#: An average's expected error is that of a rare wrong support, so a lower one counts.
DOUBTED_ABOVE = 0.01
#: So many signals repay the rounding of the matrix to 16 bits.
ROUNDED_FROM = 256


@shielded
def recover(A: Any, b: Any, *, nonnegative: bool = False, joint: bool = False, return_failed: bool = False) -> Any:
    """Estimate the sparse x behind b = Ax + noise. It needs no λ, no noise level and no training.

    A shipped network takes microseconds a signal. Coherent matrices, such as blurs and spectral libraries, complex data
    and snapshots take milliseconds: their codes are a Bayesian average over supports.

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
        x, failed = _by_averaging(problem, batch.values.unflatten(0, (-1, snapshots)))
        x = x.flatten(0, 1)
        flags = batch.restore(failed.repeat_interleave(snapshots))
        flags = flags[..., 0] if joint else flags
    else:
        x, failed = recovered(shipped_on("any_recovery").on(problem), batch.values)
        flags = batch.restore(failed)
    if return_failed:
        return batch.restore(x), flags
    warn_of_failures(int(failed.sum()), len(failed))
    return batch.restore(x)


def _by_averaging(problem: Problem, b: Tensor, start: Tensor | None = None) -> tuple[Tensor, Tensor]:
    matrix = dictionary(problem).matrix
    is_complex = matrix.is_complex() or b.is_complex()
    if is_complex and is_nonnegative(problem):
        raise InputError("complex codes have no sign: leave out nonnegative, or give real data.")
    wide = torch.complex128 if is_complex else torch.float64
    start = None if start is None else start.cpu()
    x, error = by_averaging(matrix.to(wide), b.cpu().to(wide), start, is_nonnegative(problem))
    return cast(x, b.dtype).to(b.device), ~(error <= DOUBTED_ABOVE).to(b.device)


def recovered(network: Network, b: Tensor) -> tuple[Tensor, Tensor]:
    """The network's codes, or where it cannot be trusted the average that starts from them; and which have failed."""
    x = _codes(network, b)
    error, noise = _error_and_noise(network, x, b)
    failed = ~(error <= FAILED_ABOVE)
    doubtful = are_doubtful(network, x, b, noise)
    if doubtful.any():
        codes, failed[doubtful] = _by_averaging(network.problem, b[doubtful, None], x[doubtful])
        x[doubtful] = codes[:, 0].to(x)
    return x, failed


def _codes(network: Network, b: Tensor) -> Tensor:
    if len(b) >= ROUNDED_FROM and isinstance(network, AnyRecovery) and fits_kernels(network.unit_problem, b):
        return run_kernel(network.kernel(rounded=True), network.problem, b)
    return network.encode(b)


def warn_of_failures(failures: int, count: int) -> None:
    if failures:
        warnings.warn(
            f"{failures} of {count} signals are probably too dense or too noisy to recover: "
            "unfold.recover(A, b, return_failed=True) tells which.",
            stacklevel=4,
        )


def _error_and_noise(network: Network, x: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    """‖x − truth‖² / ‖x‖², as it would be for least squares on the support, and the noise's standard deviation."""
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
    return (error / size.clamp(min=1e-30)).masked_fill(is_too_dense, torch.inf), noise.sqrt() * peaks(b)[:, 0]

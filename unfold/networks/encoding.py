"""Encodes by the fastest path that is sure to agree with `forward`, and finishes codes to a tolerance."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from unfold.errors import InputError, check_positive
from unfold.problems import Problem
from unfold.problems.certificate import is_certifiable
from unfold.solvers.fused import fits_kernels
from unfold.solvers.precision import narrowed
from unfold.solvers.route import finish, has_exact_route, is_too_dense, probes_of, solve_probes
from unfold.solvers.solution import Solution
from unfold.tensors import cast, is_single_precision

if TYPE_CHECKING:
    from unfold.networks.network import Network

#: Fills its second argument with the codes of its first.
Kernel = Callable[[np.ndarray, np.ndarray], None]
#: Code entries that go through PyTorch at once, which bounds the memory.
CHUNK_ENTRIES = 2**19
#: From this many signals on, a few are solved first, to tell whether the network's codes are worth starting from.
PROBED_FROM = 128
#: No kernel has more parameters. Comparing those of a larger network at each call would be slow.
MOST_SCALARS = 2**18
#: What a subclass may override without changing what the layers compute from the parameters.
_HARMLESS = {"__init__", "build", "calibrate", "constrain", "extra_repr"}


@cache
def _has_own_kernel(kind: type) -> bool:
    """Whether no class overrides a method of the layers after the one that wrote their kernel."""
    author = next(base for base in kind.__mro__ if "kernel" in vars(base))
    for base in kind.__mro__[: kind.__mro__.index(author)]:
        overridden = (name for name in vars(base).keys() - _HARMLESS if hasattr(author, name))
        if any(callable(getattr(author, name)) or isinstance(getattr(author, name), property) for name in overridden):
            return False
    return True


class Encoder:
    """Keeps a network's kernel for as long as its parameters stay the same, whatever changes them."""

    def __init__(self) -> None:
        self.made_for: list[Any] = []
        self.kernel: Kernel | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Encoder, ()  # a copy makes its own kernel

    def kernel_for(self, network: "Network", b: Tensor) -> Kernel | None:
        if not (fits_kernels(network.unit_problem, b) and _has_own_kernel(type(network))):  # type: ignore[arg-type]
            return None
        is_patched = network._forward_hooks or network._forward_pre_hooks or any(map(callable, vars(network).values()))
        parameters = list(network.parameters())
        is_plain = network.guarded and not (is_patched or any(map(callable, network.options.values())))
        if not is_plain or not all(p.is_cpu and p.dtype.itemsize >= 4 for p in parameters):
            return None
        if sum(parameter.numel() for parameter in parameters) > MOST_SCALARS:
            return None
        values = [dict(network.options), *(parameter.detach().numpy().tobytes() for parameter in parameters)]
        if values != self.made_for:
            with torch.no_grad():
                self.kernel = None if network.matrices() else network.kernel()
            self.made_for = values
        return self.kernel

    def encode(self, network: "Network", b: Tensor) -> Tensor:
        problem = network.problem
        if kernel := self.kernel_for(network, b):
            return run_kernel(kernel, problem, b)
        if not len(b):
            return problem.zeros(b)
        weights = network.first_weights
        rows = max(1, CHUNK_ENTRIES // math.prod(problem.code_shape))
        with (
            torch.no_grad(),
            evaluating(network),
        ):  # cast before the move, since the device may have no double precision
            chunks = [network(cast(chunk, weights.dtype).to(weights.device)).to(b.device) for chunk in b.split(rows)]
        return cast(torch.cat(chunks), b.dtype)


@contextmanager
def evaluating(network: torch.nn.Module) -> Iterator[None]:
    """Meanwhile dropout is off, and batch normalisation uses its running statistics."""
    in_training = [module for module in network.modules() if module.training]
    for module in in_training:
        module.training = False
    try:
        yield
    finally:
        for module in in_training:
            module.training = True


def run_kernel(kernel: Kernel, problem: Problem, b: Tensor) -> Tensor:
    signals = np.ascontiguousarray(b.numpy())
    codes = np.empty((len(signals), *problem.code_shape), signals.dtype)
    kernel(signals, codes)
    if problem.column_lengths is not None:
        codes /= problem.column_lengths.numpy().astype(codes.dtype)
    return torch.from_numpy(codes)


def check_certifiable(network: "Network", tol: float) -> None:
    check_positive("tol", tol)
    if not network.goal.is_solved:
        raise InputError(
            "this network was trained on true codes, so it solves no Lasso whose gap tol could bound: "
            "leave out tol, or train with target=solution."
        )
    if not is_certifiable(network.binding.problem):
        raise InputError(f"{network.problem} has no duality gap that tol could bound: leave out tol.")


def finished(network: "Network", b: Tensor, start: Tensor, tol: float, max_iter: int) -> Solution:
    """In the start's precision, unless rounding would cost a signal its certificate."""
    is_probed = max_iter and len(b) >= PROBED_FROM and has_exact_route(network.problem, b)
    is_dropped = is_probed and is_too_dense(probes_of(start), solve_probes(network.problem, b, tol))
    solution = finish(network.problem, b, None if is_dropped else start, tol, max_iter)
    if not is_single_precision(start) or is_single_precision(solution.x) or tol < torch.finfo(torch.float32).eps / 8:
        return solution
    narrow = narrowed(network.problem, b, solution)
    return narrow if (narrow.gap <= solution.gap.clamp(min=tol)).all() else solution

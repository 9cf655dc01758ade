"""The active set in PyTorch, with all signals in step. It is for a short process, which is over before a kernel loads.

The objective is ½xᵀGx − cᵀx + Σ (aboveᵢ·max(xᵢ, 0) + belowᵢ·max(−xᵢ, 0)). It takes ten times as long as the kernel.
"""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import torch
from torch import Tensor
from torch.nn import functional

from unfold.tensors import keep_freed_memory

#: The code entries that a process solves this way, and their most nonzeros. Beyond either, the kernel pays.
MOST_ENTRIES, MOST_NONZEROS = 6_000_000, 24
#: Code entries that are worked on at once, which then stay in the cache.
PART_ENTRIES = 2**18
#: A violation under this share of the largest correlation is rounding.
NOISE = 1e-13

_allowance: ContextVar[int] = ContextVar("allowance", default=0)


@contextmanager
def in_short_process() -> Iterator[None]:
    """Meanwhile, small jobs are solved in lockstep, unless the kernel is at hand."""
    keep_freed_memory()
    token = _allowance.set(MOST_ENTRIES)
    try:
        yield
    finally:
        _allowance.reset(token)


def is_allowed(entries: int) -> bool:
    """Whether to solve so many in lockstep. They then count against the allowance."""
    _allowance.set(_allowance.get() - entries)
    return entries > 0 and _allowance.get() >= 0 and "unfold.kernels.active_set" not in sys.modules


def solve_in_lockstep(gram: Tensor, c: Tensor, above: Tensor, below: Tensor) -> tuple[Tensor, Tensor]:
    """The codes, and the rounds that added an atom. A code that outgrows the limit is left as it is, unproven."""
    codes = torch.zeros_like(c)
    rounds = torch.zeros(len(c), dtype=torch.int64)
    rows = torch.arange(len(c))
    # Each of the rows that are left has slots for its atoms. An empty one has the sign 0, and there always is one.
    atoms = torch.zeros(len(rows), 1, dtype=torch.int64)
    signs = c.new_zeros(len(rows), 1)
    x = torch.zeros_like(signs)
    noise = NOISE * c.abs().amax(1)
    is_settled = torch.ones(len(rows), dtype=torch.bool)
    is_one_sided = bool(below.isinf().all())
    for _ in range(10 * MOST_NONZEROS):
        descent = c.index_select(0, rows).sub_(functional.embedding_bag(atoms, gram, mode="sum", per_sample_weights=x))
        violations = descent - above if is_one_sided else (descent - above).maximum(-below - descent)
        violations.scatter_add_(1, atoms, -1e300 * signs.abs())
        worst = torch.from_numpy(violations.numpy().argmax(1))[:, None]  # PyTorch's takes five times as long
        joins = (
            is_settled & (violations.gather(1, worst)[:, 0] > noise[rows]) & (signs.count_nonzero(1) < MOST_NONZEROS)
        )
        slot = signs.abs().argmin(1, keepdim=True)
        atoms.scatter_(1, slot, worst)
        signs.scatter_(1, slot, descent.gather(1, worst).sign() * joins[:, None])
        rounds[rows] += joins
        pull = descent.gather(1, atoms) - torch.where(signs < 0, -below[atoms], above[atoms])
        is_done = is_settled & ~joins
        codes.index_put_((rows[is_done, None], atoms[is_done]), x[is_done], accumulate=True)
        left = (~is_done).nonzero()[:, 0]
        if not len(left):
            break
        rows, atoms, signs, x, pull = (each.index_select(0, left) for each in (rows, atoms, signs, x, pull))
        is_settled = _step(gram, atoms, signs, x, pull)
        if signs[:, -1].any():
            atoms, signs, x = (functional.pad(each, (0, 1)) for each in (atoms, signs, x))
    return codes, rounds


def _step(gram: Tensor, atoms: Tensor, signs: Tensor, x: Tensor, pull: Tensor) -> Tensor:
    """A Newton step in place, as far as the first atom that reaches zero, which leaves. Returns where none did."""
    is_used = signs != 0
    matrices = gram.take(atoms[:, :, None] * len(gram) + atoms[:, None]).mul_(is_used[:, :, None] & is_used[:, None])
    matrices.diagonal(dim1=1, dim2=2).mul_(1 + 1e-14).add_(~is_used)  # a dependent atom then pushes another out
    step = torch.linalg.solve_ex(matrices, pull.where(is_used, 0)).result.nan_to_num_(0, 0, 0)
    lengths = torch.where(signs * step < 0, -x / step, torch.inf)
    length = lengths.amin(1, keepdim=True).clamp_(max=1)
    stays = lengths > length
    x.addcmul_(step, length).mul_(stays)
    signs.mul_(stays)
    return stays.all(1)

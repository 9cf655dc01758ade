"""An operator as one small matrix, on the whole code or on each of its lines. Found by probing, for any operator."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import torch
from torch import Tensor

from unfold.problems.operators import Operator, matmul, probes_for
from unfold.tensors import as_reals, cast, energy

#: Singular values under this share of the largest are left out: any noise would drown them.
WEAKEST = 0.003
#: The most entries of a matrix that is probed and factored, and of the probes that are held at once.
MOST_ENTRIES, PROBED_ENTRIES = 2**24, 2**22


class _RankTooHigh(Exception):
    """Unlike a result, it is not kept for a caller that has no limit."""


@dataclass(frozen=True, eq=False)
class Lines:
    """A = gain·left·matrix on each line, where `matrix` is rank×n with rows of mean square length 1."""

    #: The axis of a code along which the matrix acts, or None for the flattened code.
    axis: int | None
    snapshots: int
    #: Whether the codes are real and the signals complex, so that each entry of a signal counts as two.
    splits_complex: bool
    left: Tensor
    matrix: Tensor
    gain: float

    _copies: dict[tuple[torch.dtype, torch.device], "Lines"] = field(default_factory=dict, init=False, repr=False)

    def like(self, tensor: Tensor) -> "Lines":
        key = (tensor.dtype.to_real(), tensor.device)
        if key not in self._copies:
            with torch.inference_mode(False):  # the copy outlives the caller's mode
                left, matrix = (cast(factor, tensor.dtype).to(tensor.device) for factor in (self.left, self.matrix))
            self._copies[key] = replace(self, left=left, matrix=matrix)
        return self._copies[key]

    @cached_property
    def wraps(self) -> bool:
        """Whether the last atom is as near to the first as its neighbour is, as under a circular convolution."""
        first, second, last = self.matrix[:, [0, min(1, self.matrix.shape[1] - 1), -1]].T
        return bool(torch.vdot(first, last).abs() > 0.9 * torch.vdot(first, second).abs() > 0.3 * first.norm() ** 2)

    def inverse(self, y: Tensor, rho: Tensor, shape: tuple[int, ...]) -> Tensor:
        """Aᴴ(AAᴴ + ρ)⁻¹y, as codes of this shape."""
        own = self.like(y)
        squares = self.gain**2 * energy(own.matrix)
        seen = matmul(self.of_signals(y), own.left.conj()) * (self.gain / (squares + rho))
        return self.to_grid(matmul(seen, own.matrix.conj()), shape)

    def of_signals(self, b: Tensor) -> Tensor:
        """As (batch, lines, snapshots, m)."""
        b = b.flatten(1) if self.axis is None else b.movedim(self.axis + 1, -1)
        b = as_reals(b.to(b.dtype.to_complex())).flatten(-2) if self.splits_complex else b
        return b.reshape(b.shape[0], -1, self.snapshots, b.shape[-1])

    def to_grid(self, values: Tensor, shape: tuple[int, ...]) -> Tensor:
        """From a batch whose last axis runs along the lines to (batch, *shape)."""
        if self.axis is None or self.axis == len(shape) - 1 or self.snapshots > 1:
            return values.reshape(values.shape[0], *shape)
        others = shape[: self.axis] + shape[self.axis + 1 :]
        return values.reshape(values.shape[0], *others, -1).movedim(-1, self.axis + 1)

    def of_codes(self, x: Tensor) -> Tensor:
        """The inverse of `to_grid`, as (batch, lines, snapshots, n)."""
        return self.of_grid(x).reshape(len(x), -1, self.snapshots, self.matrix.shape[1])

    def of_grid(self, values: Tensor) -> Tensor:
        """The inverse of `to_grid`, as (batch, lines, 1, n), for values that the snapshots share."""
        values = values if self.axis is None or self.snapshots > 1 else values.movedim(self.axis + 1, -1)
        return values.reshape(values.shape[0], -1, 1, self.matrix.shape[1])


def lines_of(operator: Operator, most_work: float = math.inf) -> Lines | None:
    """None where the operator is too large, or is linear over the reals only.

    Or where a sketch shows that rank²·n is over `most_work`, which saves an SVD that can take minutes.
    """
    try:
        return operator.kept_measure("lines", partial(_find, most_work=most_work))
    except _RankTooHigh:
        return None


def _find(operator: Operator, most_work: float) -> Lines | None:
    codes = operator.input_shape
    signals = operator.output_shape
    axes = [
        axis
        for axis in range(len(codes) if len(codes) == len(signals) > 1 else 0)
        if codes[:axis] + codes[axis + 1 :] == signals[:axis] + signals[axis + 1 :]
    ]
    found = (_along(operator, axis, most_work) for axis in [*reversed(axes), None])
    return next((lines for lines in found if lines is not None), None)


def _along(operator: Operator, axis: int | None, most_work: float) -> Lines | None:
    def by_line(values: Tensor) -> Tensor:
        return values.flatten(1)[:, None] if axis is None else values.movedim(axis + 1, -1).flatten(1, -2)

    x = probes_for(operator, 2)
    operator = operator.like(x)
    image = by_line(operator(x))
    n = by_line(x).shape[2]
    if n * image.shape[2] > MOST_ENTRIES or (operator.joint_axes and image.shape[1] != operator.input_shape[0]):
        return None
    columns = []
    for places in torch.arange(n, device="cpu").split(max(1, PROBED_ENTRIES // x[0].numel())):
        units = x.new_zeros(len(places), *x.shape[1:])
        along = units.flatten(1) if axis is None else units.movedim(axis + 1, 1)
        along[(torch.arange(len(places), device="cpu"), places, *[0] * (along.dim() - 2))] = 1
        columns.append(by_line(operator(units))[:, 0])
    atoms = torch.cat(columns)
    if energy(matmul(by_line(x), atoms) - image).sum() > 1e-8 * energy(image).sum():
        return None
    splits_complex = atoms.is_complex() and not x.is_complex()
    atoms = as_reals(atoms).flatten(1) if splits_complex else atoms
    if math.isfinite(most_work) and _has_rank_over(atoms, math.isqrt(int(most_work) // n)):
        raise _RankTooHigh
    left, values, right = torch.linalg.svd(cast(atoms.T, torch.float64), full_matrices=False)
    kept = values > WEAKEST * values[0]
    gain = math.sqrt(values[kept].square().mean().item())
    left, matrix = (cast(factor, x.dtype) for factor in (left[:, kept], (values / gain)[kept, None] * right[kept]))
    return Lines(axis, operator.input_shape[0] if operator.joint_axes else 1, splits_complex, left, matrix, gain)


def _has_rank_over(matrix: Tensor, rank: int) -> bool:
    """True only if that is sure. A sketch's singular values are never too large."""
    if 4 * (rank + 8) > min(matrix.shape):  # the whole SVD costs little more
        return False
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(0)
        values = torch.svd_lowrank(matrix, rank + 8)[1]
    return bool(values[rank] > 2 * WEAKEST * values[0])

"""C⁻¹ and s = diag(AᴴC⁻¹A), for C = A·diag(Γ)·Aᴴ + ρI and many Γ at once."""

from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from unfold.problems.lines import Lines
from unfold.tensors import as_reals

#: The most entries of a table of the atoms' outer products, and of what is held at once without one.
MOST_ENTRIES = 2**24

_kept: WeakKeyDictionary[Lines, "Covariances"] = WeakKeyDictionary()


class Covariances:
    """For a matrix of any size."""

    def __init__(self, matrix: Tensor) -> None:
        self.matrix = matrix
        self.rows = max(1, MOST_ENTRIES // matrix.numel())

    def of(self, variances: Tensor) -> Tensor:
        """A·diag(row)·Aᴴ, for each row of (count, n)."""
        return torch.cat([(self.matrix * part[:, None]) @ self.matrix.mH for part in variances.split(self.rows)])

    def diagonals(self, middles: Tensor) -> Tensor:
        """That of Aᴴ·middle·A, for each Hermitian one of (count, rank, rank)."""
        return torch.cat([(self.matrix.conj() * (part @ self.matrix)).real.sum(1) for part in middles.split(self.rows)])

    def inverted(self, variances: Tensor, rho: Tensor) -> tuple[Tensor, Tensor]:
        covariances = self.of(variances)
        covariances.diagonal(dim1=1, dim2=2).add_(rho[:, None])
        inverses = torch.linalg.inv_ex(covariances).inverse.mH.resolve_conj()  # the same, and contiguous
        return inverses, self.diagonals(inverses)


class Tabled(Covariances):
    """With each atom's outer product in a table, one large product serves the whole batch."""

    def __init__(self, matrix: Tensor) -> None:
        super().__init__(matrix)
        self.table = as_reals(matrix.T[:, :, None] * matrix.mH[:, None]).flatten(1).contiguous()

    def of(self, variances: Tensor) -> Tensor:
        flat = variances @ self.table
        flat = torch.view_as_complex(flat.unflatten(1, (-1, 2))) if self.matrix.is_complex() else flat
        return flat.unflatten(1, (len(self.matrix),) * 2)

    def diagonals(self, middles: Tensor) -> Tensor:
        return as_reals(middles).flatten(1) @ self.table.T


class Fused(Covariances):
    """The same for a real matrix on the CPU, on the kernels and with half of each symmetric matrix."""

    def __init__(self, matrix: Tensor) -> None:
        from unfold.kernels.products import pack

        super().__init__(matrix)
        rank = len(matrix)
        rows, columns = np.tril_indices(rank)
        table = matrix.numpy()[rows] * matrix.numpy()[columns]
        self.to_triangles = pack(table.T)
        self.to_diagonals = pack(table * np.where(rows == columns, 1, 2).astype("f")[:, None])
        self.lower = torch.from_numpy(rows * rank + columns)
        places = np.empty((rank, rank), int)
        places[rows, columns] = places[columns, rows] = np.arange(len(rows))
        self.mirrored = torch.from_numpy(places.ravel())

    def _times(self, rows: Tensor, panels: np.ndarray, width: int) -> Tensor:
        from unfold.kernels.products import multiply
        from unfold.kernels.threads import in_slices

        result = rows.new_empty(len(rows), width)
        in_slices(multiply, [rows.detach().contiguous().numpy(), result.numpy()], [panels], torch.get_num_threads())
        return result

    def of(self, variances: Tensor) -> Tensor:
        triangles = self._times(variances, self.to_triangles, len(self.lower))
        return triangles.gather(1, self.mirrored.expand(len(triangles), -1)).unflatten(1, (len(self.matrix),) * 2)

    def diagonals(self, middles: Tensor) -> Tensor:
        triangles = middles.flatten(1).gather(1, self.lower.expand(len(middles), -1))
        return self._times(triangles, self.to_diagonals, self.matrix.shape[1])

    def inverted(self, variances: Tensor, rho: Tensor) -> tuple[Tensor, Tensor]:
        from unfold.kernels.inverses import LANES, invert
        from unfold.kernels.threads import in_slices

        triangles = self._times(variances, self.to_triangles, len(self.lower))
        inverses = variances.new_empty(len(variances), len(self.matrix), len(self.matrix))
        batches = [triangles.numpy(), rho.detach().contiguous().numpy(), inverses.numpy()]
        in_slices(invert, batches, [], torch.get_num_threads(), block=LANES)
        return inverses, self._times(triangles, self.to_diagonals, self.matrix.shape[1])


def covariances_of(lines: Lines) -> Covariances:
    if lines not in _kept:
        matrix = lines.matrix
        has_table = matrix.numel() * len(matrix) <= MOST_ENTRIES
        can_fuse = matrix.is_cpu and matrix.dtype == torch.float32 and matrix.numel() * len(matrix) <= 2 * MOST_ENTRIES
        with torch.inference_mode(False):
            _kept[lines] = (Fused if can_fuse else Tabled if has_table else Covariances)(matrix)
    return _kept[lines]


class Inverted(torch.autograd.Function):
    """C⁻¹, which has no gradient, and s, whose gradient is −diag(AᴴC⁻¹·A·diag(g)·Aᴴ·C⁻¹A)."""

    @staticmethod
    def forward(ctx: Any, variances: Tensor, rho: Tensor, covariances: Covariances) -> tuple[Tensor, Tensor]:
        inverses, s = covariances.inverted(variances, rho)
        ctx.covariances = covariances
        ctx.save_for_backward(inverses)
        ctx.mark_non_differentiable(inverses)
        ctx.set_materialize_grads(False)
        return inverses, s

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, Tensor, None]:
        (inverses,) = ctx.saved_tensors
        middles = inverses @ ctx.covariances.of(gradients[1]) @ inverses
        return -ctx.covariances.diagonals(middles), -middles.diagonal(dim1=1, dim2=2).real.sum(1), None

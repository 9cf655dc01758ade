"""Exact sparse coding as a layer of a user's own model."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from unfold.api.solve import solve
from unfold.errors import InputError, check_positive
from unfold.problems import ElasticNet, Problem
from unfold.shield import shielded
from unfold.tensors import as_tensor, leading_axes, widen

GAP = 1e-9


class SparseCoding(nn.Module):
    """x = argmin ½‖Dx − b‖² + λ‖x‖₁ + ½·ridge·‖x‖², with exact gradients for D, λ and b.

    On its support S, with signs s, the solution has (DₛᵀDₛ + ridge·I)x = Dₛᵀb − λs. The gradients are those of that
    equation (Mairal, Bach and Ponce 2012), so no iterations are stored. They are of first order only.

    Args:
        dictionary: The m×n start of the parameter `dictionary`, whose precision the layer takes.
        lam: The start of λ. The parameter is `log_lam`, which keeps it positive.
        ridge: A fixed weight. A small one makes the codes unique, and the gradients smoother, where atoms are alike.
        nonnegative: Keep the codes at 0 or above.

    Raises:
        InputError: The dictionary is not a real, finite matrix, or λ is not positive.

    Examples:
        >>> layer = unfold.SparseCoding(torch.eye(2), lam=1.0)
        >>> codes = layer(torch.tensor([[3.0, 0.5]]))
        >>> codes.sum().backward()
        >>> codes.tolist(), layer.log_lam.grad.item()
        ([[2.0, 0.0]], -1.0)
    """

    def __init__(self, dictionary: Any, lam: float, *, ridge: float = 0.0, nonnegative: bool = False) -> None:
        super().__init__()
        matrix = as_tensor(dictionary, "the dictionary")
        if matrix.dim() != 2 or matrix.is_complex():
            raise InputError(f"the dictionary is {matrix.dtype} of shape {tuple(matrix.shape)}: give a real m×n one.")
        self.dictionary = nn.Parameter(matrix.clone())
        self.log_lam = nn.Parameter(matrix.new_tensor(math.log(check_positive("lam", lam))))
        self.ridge = check_positive("ridge", ridge, or_zero=True)
        self.nonnegative = nonnegative

    @property
    def lam(self) -> Tensor:
        """λ, as it is now."""
        return self.log_lam.exp()

    @shielded
    def forward(self, b: Tensor) -> Tensor:
        """The codes, (..., n), of signals (..., m)."""
        b = b if isinstance(b, Tensor) else as_tensor(b, "the signals").to(self.dictionary.device)
        leading = leading_axes(b, self.dictionary.shape[:1])
        dictionary = widen(self.dictionary)
        lam = widen(self.log_lam).exp()
        signals = widen(b).reshape(-1, len(dictionary))
        total = lam.item() + self.ridge
        problem = Problem(dictionary, penalty=ElasticNet(lam.item() / total, self.nonnegative), lam=total)
        x = solve(problem, signals.cpu(), tol=GAP).x.to(signals.device)
        if torch.is_grad_enabled() and len(x):
            x = self._with_gradients(x, dictionary, lam, signals)
        return (
            x.to(b.dtype if b.is_floating_point() else self.dictionary.dtype).to(b.device).reshape(*leading, x.shape[1])
        )

    def _with_gradients(self, x: Tensor, dictionary: Tensor, lam: Tensor, b: Tensor) -> Tensor:
        """A Newton step on the support, whose value is zero, and whose derivative is the solution's."""
        size = max(1, int((x != 0).sum(1).max()))
        support = x.abs().topk(size).indices
        is_member = (x.gather(1, support) != 0).to(x.dtype)
        stationarity = (x @ dictionary.T - b) @ dictionary + self.ridge * x + lam * x.sign()
        with torch.no_grad():
            gram = (dictionary.T @ dictionary)[support[:, :, None], support[:, None]]
            gram = gram * is_member[:, :, None] * is_member[:, None]
            rounding = 1e-13 * gram.diagonal(dim1=1, dim2=2)
            factor = torch.linalg.cholesky(gram + torch.diag_embed(1 - is_member + self.ridge + rounding))
        step = torch.cholesky_solve((stationarity.gather(1, support) * is_member)[:, :, None], factor)[:, :, 0]
        return x.scatter_add(1, support, step.detach() - step)

    def extra_repr(self) -> str:
        return f"{'×'.join(map(str, self.dictionary.shape))}, lam={self.lam.item():.3g}"

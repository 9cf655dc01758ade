"""A tiny recurrent network that sets a layer's scalars for each signal, from features that have no scale."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor, nn

from unfold.networks.fusing import as_array
from unfold.networks.network import Network
from unfold.problems.operators import SVD
from unfold.tensors import tiny

if TYPE_CHECKING:
    from unfold.kernels.controller import Weights

HIDDEN = 32
#: Sums over the hidden units are divided by this, so that they learn at the pace of the other parameters.
DAMPING = 8
#: A squared length under this share of ‖x‖² is rounding, and one under FLOOR is zero, for signals of peak 1.
RESOLUTION, FLOOR = 1e-12, 1e-24
#: A residual's change under this share of its energy has no direction worth knowing.
LEAST_CHANGE = 1e-2


class Controller(nn.Module):
    """hₖ = σ(H·features + R·hₖ₋₁/8 + offsetₖ), and scalarsₖ = baseₖ + Oₖhₖ/8, with σ(a) = a/√(1 + a²).

    O starts at zero, so the layers start as their base. No gradient flows into the features.
    """

    def __init__(self, features: int, base: Tensor) -> None:
        super().__init__()
        layers, outputs = base.shape
        generator = torch.Generator().manual_seed(0)
        self.base = nn.Parameter(base.float())
        self.inputs = nn.Parameter(torch.randn(features, HIDDEN, generator=generator) / features**0.5)
        self.recurrence = nn.Parameter(torch.zeros(HIDDEN, HIDDEN))
        self.offsets = nn.Parameter(0.3 * torch.randn(HIDDEN, generator=generator).repeat(layers, 1))
        self.outputs = nn.Parameter(torch.zeros(layers, outputs, HIDDEN))

    def forward(self, k: int, features: Tensor, hidden: Tensor | None) -> tuple[tuple[Tensor, ...], Tensor]:
        """Layer k's scalars, each a column with a row for each signal, and the hidden state."""
        drive = features.detach() @ self.inputs + self.offsets[k]
        if hidden is not None:
            drive = drive + hidden @ self.recurrence / DAMPING
        hidden = drive * (1 + drive * drive).rsqrt()
        scalars = self.base[k] + hidden @ self.outputs[k].T / DAMPING
        return scalars[:, :, None].unbind(1), hidden


class ControlledNetwork(Network):
    """A network with no dictionary inside, for any real Lasso. All that it learns is its controller."""

    needs_problem = False
    controller: Controller
    #: The names of the controller's outputs.
    scalars: tuple[str, ...]

    def matrices(self) -> list[nn.Parameter]:
        return []

    def learned(self) -> dict[str, Tensor]:
        return dict(zip(self.scalars, self.controller.base.T, strict=True))

    def packed_controller(self) -> "Weights":
        from unfold.kernels.controller import Weights

        return Weights(
            base=as_array(self, self.controller.base),
            inputs=as_array(self, self.controller.inputs),
            recurrence=as_array(self, self.controller.recurrence / DAMPING),
            offsets=as_array(self, self.controller.offsets),
            outputs=as_array(self, self.controller.outputs / DAMPING),
        )


def peaks(b: Tensor) -> Tensor:
    """Each signal's largest entry. Divided by it, signals of any scale look the same."""
    peak = b.detach().abs().amax(1, keepdim=True)
    return torch.where(peak > tiny(b), peak, 1)


def log_ratio(top: Tensor, bottom: Tensor) -> Tensor:
    """A feature from two energies, of about the size of 1."""
    return (top / bottom).log() / 10


def dictionary_features(svd: SVD, nonnegative: bool) -> Tensor:
    """How far the singular values spread, on average and at their least; the redundancy; and the constraint."""
    rank, n = svd.right.shape
    log_shares = (svd.values**2 / (svd.values**2).mean()).log()
    spread = -log_shares.mean() / 2
    constants = [torch.as_tensor(n / rank).log(), torch.as_tensor(float(nonnegative))]
    return torch.stack([spread.log1p(), -log_shares[-1] / 10, *(value.to(spread) for value in constants)])

"""ISTA-Net+ (Zhang and Ghanem 2018) and FISTA-Net (Xiang, Dong and Yang 2021), for real 2-D images."""

import torch
from torch import Tensor, nn
from torch.nn.functional import softplus

from unfold.errors import InputError, check_count
from unfold.networks.image_layers import ImageLayers
from unfold.problems import Operator, Problem
from unfold.problems.operators import probes_for
from unfold.problems.penalties import soft_threshold

#: The weight of the term that makes the backward transform an inverse of the forward one, in both papers.
SYMMETRY_WEIGHT = 0.01


def _convolutions(channels: int, count: int) -> nn.Sequential:
    layers = [
        each for _ in range(count) for each in (nn.Conv2d(channels, channels, 3, padding=1, bias=False), nn.ReLU())
    ]
    return nn.Sequential(*layers[:-1])


class Transform(nn.Module):
    """z + G(F̃(soft(F(Dz); θ))), and the mean square of F̃(F(Dz)) − Dz while it trains."""

    def __init__(self, channels: int, depth: int) -> None:
        super().__init__()
        self.lift = nn.Conv2d(1, channels, 3, padding=1, bias=False)
        self.analysis = _convolutions(channels, depth)
        self.synthesis = _convolutions(channels, depth)
        self.project = nn.Conv2d(channels, 1, 3, padding=1, bias=False)
        for weights in self.parameters():
            nn.init.xavier_normal_(weights)  # as in the papers
        self.to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    def forward(self, z: Tensor, threshold: Tensor, asymmetry: Tensor | None) -> tuple[Tensor, Tensor | None]:
        lifted = self.lift(z[:, None])
        coefficients = self.analysis(lifted)
        x = z + self.project(self.synthesis(soft_threshold(coefficients, threshold)))[:, 0]
        if not (self.training and torch.is_grad_enabled()):
            return x, None
        own = (self.synthesis(coefficients) - lifted).square().mean()
        return x, own if asymmetry is None else asymmetry + own


class ISTANet(ImageLayers, name="ista_net"):
    """A gradient step, then a soft threshold between two learned transforms, which each layer has of its own.

    Unlike in the paper, the first image is a regularised inverse, and images are scaled to an rms of 1.
    """

    usual_layers = 9

    def build(self, channels: int = 32) -> None:
        self.log_step = self.per_layer(0.0)
        self.threshold = self.per_layer(0.01)
        self.build_transforms(self.layers, channels, depth=2)

    def build_transforms(self, count: int, channels: int, depth: int) -> None:
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(0)
            channels = check_count("model.channels", channels)
            self.transforms = nn.ModuleList(Transform(channels, depth) for _ in range(count))
        self.asymmetry: list[Tensor | None] = [None]

    def check_problem(self, problem: Problem) -> None:
        super().check_problem(problem)
        if len(problem.code_shape) != 2 or probes_for(problem.operator).is_complex():
            raise InputError(f"{self.name} is for real 2-D images, not {problem}: use model=auto.")

    def learned(self) -> dict[str, Tensor]:
        return {"step": self.log_step.exp(), "threshold": self.threshold.abs()}

    def step(self, k: int, operator: Operator, residual: Tensor, squared_norm: float) -> Tensor:
        return self.learned()["step"][k] / squared_norm * operator.adjoint(residual)

    def prox(self, k: int, z: Tensor, move: Tensor, memory: Tensor | None) -> tuple[Tensor, Tensor | None]:
        x, asymmetry = self.transforms[k % len(self.transforms)](z, self.learned()["threshold"][k], memory)
        self.asymmetry[0] = asymmetry
        return x, asymmetry

    def side_loss(self) -> Tensor | None:
        asymmetry = self.asymmetry[0]
        self.asymmetry[0] = None  # a tensor with a graph could not be copied
        return None if asymmetry is None else SYMMETRY_WEIGHT * asymmetry / self.layers


class FISTANet(ISTANet, name="fista_net"):
    """The same with momentum and one pair of transforms for all layers, whose scalars are lines under a softplus.

    The step and the threshold fall with the layer, and the momentum rises. The paper's term for sparsity is left out.
    """

    usual_layers = 7

    def build(self, channels: int = 32) -> None:
        # The slopes and offsets of the step, the threshold and the momentum.
        self.slopes = nn.Parameter(torch.tensor([0.2, 0.5, 0.5]))
        self.offsets = nn.Parameter(torch.tensor([0.5, -2.0, 0.0]))
        self.build_transforms(1, channels, depth=4)

    def learned(self) -> dict[str, Tensor]:
        slopes = self.slopes.abs() * self.slopes.new_tensor([-1, -1, 1])
        step, threshold, rise = softplus(slopes[:, None] * torch.arange(self.layers).to(slopes) + self.offsets[:, None])
        return {"step": step, "threshold": threshold, "momentum": 1 - rise[0] / rise}

    def momenta(self) -> Tensor:
        return self.learned()["momentum"]

"""The proximal gradient layer that `lfista` and `step_lista` share, for any operator, loss and penalty."""

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import torch
from torch import Tensor

from unfold.networks.fusing import RESOLUTION, layers_kernel
from unfold.networks.network import Kernel, Network
from unfold.problems import L1, Problem
from unfold.solvers.methods import states
from unfold.tensors import dot, energy, per_signal, rms


class Scalars(NamedTuple):
    """One layer's scalars, or all layers'. Those that a network does not learn are None."""

    step: Tensor
    reach: Tensor
    threshold: Tensor | None = None
    momentum: Tensor | None = None
    floor: Tensor | None = None
    floor_weight: Tensor | None = None

    def by_layer(self) -> Iterator["Scalars"]:
        columns = [[None] * len(self.step) if values is None else values.unbind() for values in self]
        return map(Scalars._make, zip(*columns, strict=True))


class Point(NamedTuple):
    x: Tensor
    #: Ax, and the loss's gradient there.
    z: Tensor
    loss_gradient: Tensor

    @classmethod
    def of(cls, problem: Problem, b: Tensor, x: Tensor, z: Tensor | None = None) -> "Point":
        z = problem.operator(x) if z is None else z
        return cls(x, z, problem.loss.gradient(z, b))


def capped_by_curvature(step: Tensor, reach: Tensor, x: Tensor, move: Tensor, bend: Tensor) -> Tensor:
    """min(step, reach / κ) for each signal, where κ = bend / ‖move‖² is the curvature along its last move.

    Long steps are stable on a sparse iterate only. One that starts to blow up moves along a direction of high
    curvature, which cuts its step. As κ ≤ L, a reach of 1 leaves the classical step alone.
    """
    length = energy(move) + RESOLUTION * energy(x.detach())
    curvature = bend / torch.where(length > 1e-36, length, 1)
    return step / (step * curvature / reach).clamp(min=1)


class ProximalNetwork(Network):
    """y = x + βₖ(x − x₋), then x₊ = prox(y − γ∇g(y); γθ), where γ is γₖ capped by the curvature."""

    general = True

    def build_steps(self) -> None:
        self.log_step = self.per_layer(0)
        self.log_reach = self.per_layer(0)

    def schedule(self) -> Scalars:
        return Scalars(step=self.log_step.exp() / (self.unit_problem.lipschitz or 1), reach=self.log_reach.exp())

    def learned(self) -> dict[str, Tensor]:
        return {name: values for name, values in self.schedule()._asdict().items() if values is not None}

    def calibrate(self, b: Tensor, codes: Tensor | None) -> None:
        if self.unit_problem.lipschitz is None:  # start from the shortest step that backtracking takes
            *_, last = islice(states(self.unit_problem, "fista", b), self.layers)
            stiffness = self.unit_problem.loss.stiffness(b)
            self.log_step.fill_((last.step if stiffness is None else last.step * stiffness).min().log())

    def unroll(self, problem: Problem, b: Tensor) -> Iterator[Tensor]:
        stiffness = problem.loss.stiffness(b)
        x = problem.zeros(b)
        before = memory = None
        for layer in self.schedule().by_layer():
            now = y = Point.of(problem, b, x)
            step = layer.step if stiffness is None else layer.step / stiffness
            if before is not None:
                move = now.x - before.x
                z_move = now.z - before.z
                bend = dot(now.loss_gradient - before.loss_gradient, z_move)
                step = capped_by_curvature(step, layer.reach, x, move, bend)
                if layer.momentum is not None:
                    y = Point.of(problem, b, x + layer.momentum * move, now.z + layer.momentum * z_move)
            step = per_signal(step, x)
            gradient = problem.operator.adjoint(y.loss_gradient)
            x, memory = self.proximal(
                problem, y.x - step * gradient, step * _threshold(problem, layer, gradient), memory
            )
            before = now
            yield x

    def proximal(
        self, problem: Problem, z: Tensor, threshold: Tensor, memory: Tensor | None
    ) -> tuple[Tensor, Tensor | None]:
        return problem.penalty.warm_prox(z, threshold, memory)

    def kernel(self) -> Kernel:
        fields = {"threshold": self.unit_problem.lam, **ProximalNetwork.learned(self)}
        return layers_kernel(self, lookahead=fields.get("momentum", 0), capped=True, per_step=True, **fields)


def _threshold(problem: Problem, layer: Scalars, gradient: Tensor) -> Tensor | float:
    """θ = λₖ + wₖ·max(cₖ·rms(gradient) − λₖ, 0): a floor that keeps the iterate sparse while the gradient is large."""
    threshold = problem.lam if layer.threshold is None else layer.threshold
    if layer.floor is None or layer.floor_weight is None:
        return threshold
    penalty = problem.penalty
    if type(penalty) is L1 and penalty.has_dual and penalty.weights.dim():
        gradient = gradient / penalty.weights  # in the units of λ
    return threshold + layer.floor_weight * torch.relu(layer.floor * rms(gradient) - threshold)

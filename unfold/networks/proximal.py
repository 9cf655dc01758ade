"""The proximal gradient layer that `lfista` and `step_lista` share, for any operator, loss and penalty."""

from collections.abc import Iterator
from itertools import islice

import torch
from torch import Tensor

from unfold.networks.fusing import RESOLUTION, layers_kernel
from unfold.networks.network import Kernel, Network
from unfold.problems import L1, Problem
from unfold.solvers.methods import states
from unfold.tensors import dot, energy, per_signal, rms


class ProximalNetwork(Network):
    """y = x + βₖ(x − x₋), then x₊ = prox(y − γ∇g(y); γθ).

    Long steps are stable on a sparse iterate only, so the step is γ = min(γₖ, aₖ / κ), where κ is the curvature of g
    along the signal's own last move. An iterate that starts to blow up moves along a direction of high curvature,
    which cuts its step. As κ ≤ L, the start aₖ = 1 leaves the classical step alone.
    """

    general = True

    def build_steps(self) -> None:
        self.unit_step = 1 / (self.unit_problem.lipschitz or 1)
        self.log_step, self.log_reach = self.per_layer(0), self.per_layer(0)

    def schedule(self) -> dict[str, Tensor]:
        """Each layer's step and reach, and whichever of momentum, threshold, floor and floor_weight it learns."""
        return {"step": self.unit_step * self.log_step.exp(), "reach": self.log_reach.exp()}

    def learned(self) -> dict[str, Tensor]:
        return self.schedule()

    def calibrate(self, b: Tensor, codes: Tensor | None) -> None:
        if self.unit_problem.lipschitz is None:  # start from the shortest step that backtracking takes
            *_, last = islice(states(self.unit_problem, "fista", b), self.layers)
            stiffness = self.unit_problem.loss.stiffness(b)
            self.log_step.fill_((last.step if stiffness is None else last.step * stiffness).min().log())

    def unroll(self, problem: Problem, b: Tensor) -> Iterator[Tensor]:
        x = before = problem.zeros(b)
        z = z_before = problem.operator(x)
        slope = slope_before = problem.loss.gradient(z, b)
        schedule, stiffness, memory = self.schedule(), problem.loss.stiffness(b), None
        for k, values in enumerate(zip(*schedule.values(), strict=True)):
            layer = dict(zip(schedule, values, strict=True))
            step, y, slope_at_y = layer["step"] if stiffness is None else layer["step"] / stiffness, x, slope
            if k:
                z_before, z = z, problem.operator(x)
                slope_before, slope = slope, problem.loss.gradient(z, b)
                move, z_move, slope_at_y = x - before, z - z_before, slope
                length = energy(move) + RESOLUTION * energy(x.detach())
                curvature = dot(slope - slope_before, z_move) / torch.where(length > 1e-36, length, 1)
                step = step / (step * curvature / layer["reach"]).clamp(min=1)
                if "momentum" in layer:
                    y, slope_at_y = (
                        x + layer["momentum"] * move,
                        problem.loss.gradient(z + layer["momentum"] * z_move, b),
                    )
            gradient, step = problem.operator.adjoint(slope_at_y), per_signal(step, x)
            threshold = layer.get("threshold", problem.lam)
            if "floor" in layer:
                level = layer["floor"] * rms(_per_weight(problem, gradient))
                threshold = threshold + layer["floor_weight"] * torch.relu(level - threshold)
            before, (x, memory) = x, problem.penalty.warm_prox(y - step * gradient, step * threshold, memory)
            yield x

    def kernel(self) -> Kernel:
        columns: dict[str, Tensor | float] = {"threshold": self.unit_problem.lam, **self.schedule(), "scaled": 1}
        return layers_kernel(self, lookahead=columns.get("momentum", 0), **columns)


def _per_weight(problem: Problem, gradient: Tensor) -> Tensor:
    """The gradient in the units of λ."""
    penalty = problem.penalty
    weighted = type(penalty) is L1 and penalty.has_dual and penalty.weights.dim()
    return gradient / penalty.weights if weighted else gradient  # type: ignore[attr-defined]

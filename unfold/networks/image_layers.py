"""The layer that the networks for images share, in its three parts: momentum, a data step and a prox."""

from collections.abc import Iterator

from torch import Tensor

from unfold.networks.learned_prior import LearnedPrior, unit_of
from unfold.problems import Operator, Problem
from unfold.tensors import per_signal

#: The first image is the regularised inverse at this ρ, relative to ‖A‖².
FIRST_RHO = 0.05


class ImageLayers(LearnedPrior):
    """y = x + βₖ(x − x₋),  z = y + step(b − Ay),  x₊ = prox(z), on signals scaled to a first image of rms 1."""

    def momenta(self) -> Tensor | None:
        return None

    def inverse(self, operator: Operator, y: Tensor, rho: Tensor) -> Tensor:
        return operator.inverse(y, rho)

    def step(self, k: int, operator: Operator, residual: Tensor, squared_norm: float) -> Tensor:
        raise NotImplementedError

    def prox(self, k: int, z: Tensor, move: Tensor, memory: Tensor | None) -> tuple[Tensor, Tensor | None]:
        """`move` is the step that led to z, and `memory` what the last prox left."""
        raise NotImplementedError

    def unroll(self, problem: Problem, b: Tensor) -> Iterator[Tensor]:
        operator = problem.operator
        squared_norm = operator.estimated_squared_norm()
        first = self.inverse(operator, b, b.real.new_tensor(FIRST_RHO * squared_norm))
        unit = unit_of(first)
        b = b / per_signal(unit, b)
        x = x_before = first / unit
        momenta = self.momenta()
        memory = None
        for k in range(self.layers):
            y = x if momenta is None else x + momenta[k] * (x - x_before)
            move = self.step(k, operator, b - operator(y), squared_norm)
            x_before = x
            x, memory = self.prox(k, y + move, move, memory)
            yield x * (unit * per_signal(b.flatten(1).any(1), x))  # a prox's biases must not make something of nothing

"""Gated LISTA (Wu, Guo, Li and Zhang 2020)."""

from collections.abc import Iterator

from torch import Tensor

from unfold.networks import starts
from unfold.networks.lista_cp import LISTACP
from unfold.problems import Problem


class GLISTA(LISTACP, name="glista"):
    """LISTA-CP with a gain gate, which gives back what the last threshold took from the entries that it kept.

        g = 1 + μₖθₖ₋₁ / (|x| + νₖθₖ₋₁)
        x₊ = η(g⊙x + γₖWₖᵀ(b − A(g⊙x)); θₖ)

    This is the paper's inversely proportional gate, in the units of θ. Its overshoot gate is left out.
    """

    def build(self, init: str = "auto") -> None:
        super().build(init)
        self.gain = self.per_layer(0.5 * (not self.goal.is_solved))  # a Lasso's solution is meant to be shrunk
        self.log_softness = self.per_layer(0)

    def learned(self) -> dict[str, Tensor]:
        return super().learned() | {"gain": self.gain, "softness": self.log_softness.exp()}

    def unroll(self, problem: Problem, b: Tensor) -> Iterator[Tensor]:
        x = problem.zeros(b)
        steps, thresholds, gains, softnesses = self.learned().values()
        for k, weights in enumerate(starts.by_layer(self.weights, self.layers)):
            taken = thresholds[max(k - 1, 0)]
            gated = x + gains[k] * taken * x / (x.abs() + softnesses[k] * taken)
            v = gated + starts.times(steps[k] * (b - problem.operator(gated)), weights)
            x = self.shrink(problem, v, thresholds[k], k)
            yield x

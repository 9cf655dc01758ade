"""LISTA with coupled weights (Chen, Liu, Wang and Yin 2018)."""

from collections.abc import Iterator

from torch import Tensor

from unfold.networks import starts
from unfold.networks.network import Network
from unfold.problems import Problem


class LISTACP(Network, name="lista_cp"):
    """x₊ = η(x + γₖWₖᵀ(b − Ax); θₖ).

    The paper's matrix is γₖWₖ. A gain of its own lets the length of a step learn faster than its direction.
    """

    follows_lam = False
    takes_complex = True
    weights: Tensor

    def build(self, init: str = "auto") -> None:
        self.weights = starts.matrices(self.build_scalars(init), self.layers)

    def build_scalars(self, init: str) -> Tensor:
        """Make the steps and thresholds, and return the W that they are for."""
        weights, step, thresholds, _ = starts.start(self, init)
        self.log_step = self.per_layer(0)
        self.log_threshold = self.per_layer(thresholds.log())
        self.unit_step = step
        return weights

    def learned(self) -> dict[str, Tensor]:
        return {"step": self.unit_step * self.log_step.exp(), "threshold": self.log_threshold.exp()}

    def shrink(self, problem: Problem, v: Tensor, threshold: Tensor, k: int) -> Tensor:
        return problem.penalty.prox(v, threshold)

    def unroll(self, problem: Problem, b: Tensor) -> Iterator[Tensor]:
        x = problem.zeros(b)
        scalars = self.learned()
        steps = scalars["step"]
        thresholds = scalars["threshold"]
        for k, weights in enumerate(starts.by_layer(self.weights, self.layers)):
            residual = b - problem.operator(x)
            v = x + starts.times(steps[k] * residual, weights)
            x = self.shrink(problem, v, thresholds[k], k)
            yield x

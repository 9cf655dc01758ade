"""LISTA (Gregor and LeCun 2010)."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from unfold.networks import starts
from unfold.networks.network import Network
from unfold.networks.proximal import capped_by_curvature
from unfold.problems.problem import Problem, dictionary
from unfold.tensors import dot


class LISTA(Network, name="lista"):
    """x₊ = η(Sx + Wb; θₖ). With `tied`, all layers share S and W.

    They are learned as S = I − γM and W = γV, so that the length of a step learns faster than its direction. Unlike
    in the paper, each layer has a threshold of its own, and that is one number for all atoms.

    With `layer_steps`, each layer also has its own γ, which is capped by M's curvature and scales the threshold too.
    The network then contains `step_lista`.
    """

    follows_lam = False
    takes_complex = True

    def build(self, tied: bool = True, init: str = "auto", layer_steps: bool = True) -> None:
        weights, self.unit_step, thresholds, is_classical = starts.start(self, init)
        matrix = dictionary(self.unit_problem).matrix
        count = 1 if tied else self.layers
        self.on_code = starts.matrices(matrix.T @ weights, count)
        self.on_signal = starts.matrices(weights, count)
        self.log_step = torch.nn.Parameter(torch.zeros(self.layers if layer_steps else count))
        self.log_threshold = self.per_layer(thresholds.log())
        if layer_steps:  # ISTA's step is under 1/κ, and the analytic one under 2/κ
            self.log_reach = self.per_layer(0 if is_classical else math.log(2))
        self.products_per_layer = matrix.shape[1] / len(matrix) + count / self.layers

    def learned(self) -> dict[str, Tensor]:
        return {"step": self.unit_step * self.log_step.exp().expand(self.layers), "threshold": self.log_threshold.exp()}

    def constrain(self) -> None:
        if self.goal.is_solved and not self.options["layer_steps"]:  # uncapped, a longer step can explode
            self.log_step.clamp_(max=math.log(2))

    def unroll(self, problem: Problem, b: Tensor) -> Iterator[Tensor]:
        on_code = starts.by_layer(self.on_code, self.layers)
        drives = starts.by_layer(starts.times(b, self.on_signal), self.layers)
        steps, thresholds = self.learned().values()
        x = x_before = inhibition = problem.zeros(b)
        for k in range(self.layers):
            step = steps[k]
            threshold = thresholds[k]
            inhibition_before = inhibition
            inhibition = starts.times(x, on_code[k]) if k else inhibition
            if self.options["layer_steps"]:
                move = x - x_before
                change = inhibition - inhibition_before if self.options["tied"] else starts.times(move, on_code[k])
                step = capped_by_curvature(step, self.log_reach[k].exp(), x, move, dot(move, change))[:, None]
                threshold = threshold * step / self.unit_step
            x_before = x
            x = problem.penalty.prox(x + step * (drives[k] - inhibition), threshold)
            yield x

"""LISTA (Gregor and LeCun 2010)."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from unfold.networks import starts
from unfold.networks.network import Network
from unfold.problems.problem import Problem, dictionary


class LISTA(Network, name="lista"):
    """x₊ = η(Sx + Wb; θₖ). With `tied`, all layers share S and W.

    They are learned as S = I − γM and W = γV, so that the length of a step learns faster than its direction. Unlike
    in the paper, each layer has a threshold of its own, and that is one number for all atoms.
    """

    def build(self, tied: bool = True, init: str = "auto") -> None:
        weights, self.unit_step, thresholds = starts.start(self, init)
        matrix, count = dictionary(self.unit_problem).matrix, 1 if tied else self.layers
        self.on_code, self.on_signal = starts.matrices(matrix.T @ weights, count), starts.matrices(weights, count)
        self.log_step, self.log_threshold = torch.nn.Parameter(torch.zeros(count)), self.per_layer(thresholds.log())
        self.products_per_layer = matrix.shape[1] / len(matrix) + count / self.layers

    def learned(self) -> dict[str, Tensor]:
        return {"step": self.unit_step * self.log_step.exp().expand(self.layers), "threshold": self.log_threshold.exp()}

    def constrain(self) -> None:
        if self.target == "lasso":  # beyond twice the start, a dense iterate can explode
            self.log_step.clamp_(max=math.log(2))

    def unroll(self, problem: Problem, b: Tensor) -> Iterator[Tensor]:
        x, inputs = None, starts.by_layer(b @ self.on_signal, self.layers)
        layers = zip(starts.by_layer(self.on_code, self.layers), inputs, *self.learned().values(), strict=True)
        for on_code, from_signal, step, threshold in layers:
            v = step * from_signal if x is None else x + step * (from_signal - x @ on_code)
            x = problem.penalty.prox(v, threshold)
            yield x

"""LISTA (Gregor and LeCun 2010)."""

from collections.abc import Iterator

import torch
from torch import Tensor

from unfold.networks import starts
from unfold.networks.network import Network
from unfold.problems import Problem


class LISTA(Network, name="lista"):
    """x₊ = η(Sx + Wb; θₖ). With `tied`, all layers share S and W.

    Unlike the paper's, each layer has a threshold of its own, and that is one number for all atoms.
    """

    def build(self, tied: bool = True, init: str = "auto") -> None:
        weights, step, thresholds = starts.start(self, init)
        dictionary, count = starts.dictionary(self.unit_problem).matrix, 1 if tied else self.layers
        m, n = dictionary.shape
        self.on_code = starts.matrices(torch.eye(n) - step * dictionary.T @ weights, count)
        self.on_signal = starts.matrices(step * weights, count)
        self.log_threshold = self.per_layer(thresholds.log())
        self.products_per_layer = n / m + count / self.layers

    def learned(self) -> dict[str, Tensor]:
        return {"threshold": self.log_threshold.exp()}

    def unroll(self, problem: Problem, b: Tensor) -> Iterator[Tensor]:
        x, inputs = None, starts.by_layer(b @ self.on_signal, self.layers)
        layers = zip(starts.by_layer(self.on_code, self.layers), inputs, self.log_threshold.exp(), strict=True)
        for on_code, from_signal, threshold in layers:
            x = problem.penalty.prox(from_signal if x is None else from_signal + x @ on_code, threshold)
            yield x

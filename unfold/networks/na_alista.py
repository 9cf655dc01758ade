"""Neurally augmented ALISTA (Behrens, Sauder and Jung 2021)."""

from collections.abc import Iterator

import torch
from torch import Tensor, nn

from unfold.errors import check_count
from unfold.networks.alista import ALISTA
from unfold.networks.network import Kernel
from unfold.networks.starts import times
from unfold.problems import Problem

#: The LSTM's output is divided by this, so that its matrices learn at the pace of the scalars.
DAMPING = 8


class NAALISTA(ALISTA, name="na_alista"):
    """ALISTA whose step and threshold come from an LSTM, which sees ‖r‖₁ and ‖Wᵀr‖₁ for r = b − Ax.

    Unlike in the paper, it sees their logarithms, relative to the first layer's, and gives factors on ALISTA's own
    scalars. It so starts as ALISTA.
    """

    def build(self, support: float | None = None, hidden: int = 32) -> None:  # type: ignore[override]
        super().build(support)
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(0)
            self.cell = nn.LSTMCell(2, check_count("model.hidden", hidden))
            self.head = nn.Linear(hidden, 2, bias=False)
        nn.init.zeros_(self.head.weight)

    def matrices(self) -> list[nn.Parameter]:
        return []

    def ordinary_weights(self) -> list[nn.Parameter]:
        return []  # the LSTM learns with the scalars

    def kernel(self) -> Kernel | None:  # type: ignore[override]
        return None

    def unroll(self, problem: Problem, b: Tensor) -> Iterator[Tensor]:
        x = problem.zeros(b)
        first_sizes = memory = None
        scalars = self.learned()
        for k, (step, threshold) in enumerate(zip(scalars["step"], scalars["threshold"], strict=True)):
            residual = b - problem.operator(x)
            direction = times(residual, self.weights[0])
            sizes = torch.stack([residual.abs().sum(1), direction.abs().sum(1)], 1).detach() + 1e-30
            first_sizes = sizes if first_sizes is None else first_sizes
            memory = self.cell((sizes / first_sizes).log().clamp(-20, 5) / 3, memory)
            step_factor, threshold_factor = (self.head(memory[0]) / DAMPING).exp().split(1, 1)
            x = self.shrink(problem, x + step * step_factor * direction, threshold * threshold_factor, k)
            yield x

"""HyperLISTA (Chen, Liu, Wang and Yin 2021)."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from unfold.networks import starts
from unfold.networks.network import Network
from unfold.networks.shrinkage import select_support
from unfold.problems import Problem
from unfold.problems.problem import dictionary
from unfold.tensors import energy, tiny, to_single

#: The factors by which the search tries to change one constant at a time.
SEARCH_FACTORS = (2, 2, 1.4, 1.4, 1.15, 1.15, 1.05)


class HyperLISTA(Network, name="hyperlista"):
    """ALISTA with momentum, whose scalars follow each signal through three constants. With e = ‖A⁺(b − Ax)‖₁:

        θ = c₁·e/n,  β = c₂·‖x‖₀/m,  p = c₃·n·log(‖A⁺b‖₁ / e)
        x₊ = η(x + Wᵀ(b − Ax) + β(x − x₋); θ), sparing the p largest entries

    As in the paper, a search finds the constants; training then refines the first two. Unlike there, W is ALISTA's,
    the sizes take the place of the mutual coherence, and there is no final conjugate-gradient stage.
    """

    solves_lasso = False
    takes_complex = True
    products_per_layer = 3
    weights: Tensor
    log_selection: Tensor

    def build(self) -> None:
        weights = starts.analytic_weights(self.unit_problem)
        step = starts.stable_step(self.unit_problem, weights)
        self.register_buffer("weights", step * to_single(weights), persistent=False)
        self.log_threshold = torch.nn.Parameter(torch.tensor([math.log(4 * step)]))
        self.log_momentum = torch.nn.Parameter(torch.tensor([math.log(0.3)]))
        self.register_buffer("log_selection", torch.tensor([math.log(0.03)]))

    def calibrate(self, b: Tensor, codes: Tensor | None) -> None:
        if codes is None:
            return

        def error() -> float:
            *_, x = self.unroll(self.unit_problem.like(b), b)
            return energy(x - codes).sum().nan_to_num(nan=math.inf).item()

        best = error()
        for factor in SEARCH_FACTORS:
            for constant in (self.log_threshold, self.log_momentum, self.log_selection):
                for change in (math.log(factor), -math.log(factor)):
                    constant += change
                    if (tried := error()) < best:
                        best = tried
                        break
                    constant -= change

    def unroll(self, problem: Problem, b: Tensor) -> Iterator[Tensor]:
        left, values, right = dictionary(problem).svd()
        pseudoinverse = ((left / values) @ right).conj()
        m, n = pseudoinverse.shape
        first_error = starts.times(b.detach(), pseudoinverse).abs().sum(1, keepdim=True) + tiny(b)
        x = x_before = problem.zeros(b)
        for _ in range(self.layers):
            residual = b - problem.operator(x)
            error = starts.times(residual, pseudoinverse).abs().sum(1, keepdim=True) + tiny(b)
            threshold = self.log_threshold.exp() * error / n
            momentum = self.log_momentum.exp() * x.detach().abs().sign().sum(1, keepdim=True) / m
            kept = self.log_selection.exp() * n * (first_error / error.detach()).log()
            v = x + starts.times(residual, self.weights) + momentum * (x - x_before)
            x_before = x
            x = select_support(problem, v, threshold, kept.nan_to_num().clamp(1, n).long())
            yield x

"""What the networks that learn a prior share: they fit any operator of any size, and any scale of signal."""

import torch
from torch import Tensor, nn

from unfold.errors import InputError, check_count
from unfold.networks.network import Network
from unfold.priors.context import Context
from unfold.problems import LeastSquares, Problem
from unfold.problems.problem import is_nonnegative
from unfold.tensors import as_reals, per_signal, rms, tiny


class LearnedPrior(Network):
    """A network whose prior is a `Context` on the code's grid. It uses neither the problem's penalty nor its λ."""

    usual_layers = 8
    general = True
    solves_lasso = False
    needs_problem = False
    equilibrates = False

    def build_context(self, features: int, outputs: int) -> None:
        """From the options `axes`, `channels` and `block`. `axes` is by default the problem's."""
        if self.options["axes"] is None:
            self.options["axes"] = len(grid_of(self.binding.problem))
        axes, channels, block = (
            check_count(f"model.{key}", self.options[key]) for key in ("axes", "channels", "block")
        )
        self.context = Context(self.layers, axes, features, channels, outputs, block)

    def calibrate(self, b: Tensor, codes: Tensor | None) -> None:
        if self.options.get("nonnegative", False) is None:
            has_no_negative = codes is not None and not codes.is_complex() and bool((codes >= 0).all())
            self.options["nonnegative"] = has_no_negative or is_nonnegative(self.problem)

    def check_problem(self, problem: Problem) -> None:
        if type(problem.loss) is not LeastSquares or problem.loss.intercept:
            raise InputError(f"{self.name} needs least squares without an intercept, not {problem}: use model=lfista.")
        if self.options.get("axes") not in (None, len(grid_of(problem))):
            raise InputError(
                f"{self.name} was trained on codes of {self.options['axes']} axes, and those of {problem} have "
                f"{len(grid_of(problem))}: give an operator with as many, or train again."
            )

    def filters(self) -> list[nn.Parameter]:
        """Not the exits: they have few rows, which start at zero."""
        named = self.context.named_parameters() if hasattr(self, "context") else ()
        return [weights for name, weights in named if weights.dim() > 1 and "exit" not in name]

    def allowed(self, x: Tensor) -> Tensor:
        return x.relu() if self.options["nonnegative"] and not x.is_complex() else x


def grid_of(problem: Problem) -> tuple[int, ...]:
    """The shape of a code without its snapshots."""
    return problem.code_shape[len(problem.operator.joint_axes) :]


def power(values: Tensor) -> Tensor:
    """The squared magnitude of each entry."""
    return as_reals(values).square().sum(-1) if values.is_complex() else values.square()


def unit_of(values: Tensor) -> Tensor:
    """Each signal's rms, without overflow, and 1 for a signal of zeros."""
    peak = per_signal(as_reals(values.detach()).abs().flatten(1).amax(1), values)
    is_live = peak > tiny(values)
    return torch.where(is_live, peak * rms(values.detach() / torch.where(is_live, peak, 1)), 1)

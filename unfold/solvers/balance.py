"""The same problem in the variables that suit FISTA: columns of equal length, without means beside an intercept."""

from typing import NamedTuple
from weakref import WeakKeyDictionary

from torch import Tensor

from unfold.problems import L1, Dense, Penalty, Problem, TotalVariation
from unfold.problems.total_variation import ExactTotalVariation
from unfold.solvers.exact import without_means


class Balanced(NamedTuple):
    problem: Problem
    #: Its codes are the user's times these, or the user's own for None.
    lengths: Tensor | None


class Stretched(Penalty):
    """h(x / lengths), for a separable h."""

    def __init__(self, penalty: Penalty, lengths: Tensor) -> None:
        self.penalty = penalty
        self.lengths = lengths
        self.uses_lam = penalty.uses_lam
        self.has_dual = penalty.has_dual

    def value(self, x: Tensor) -> Tensor:
        return self.penalty.value(x / self.lengths)

    def prox(self, v: Tensor, t: Tensor) -> Tensor:
        return self.lengths * self.penalty.prox(v / self.lengths, t / self.lengths**2)

    def dual(self, v: Tensor, lam: float) -> tuple[Tensor, Tensor]:
        return self.penalty.dual(v * self.lengths, lam)

    def free(self, shape: tuple[int, ...]) -> Tensor:
        return self.penalty.free(shape)

    def open_sides(self, x: Tensor) -> Tensor:
        return self.penalty.open_sides(x / self.lengths)


#: None stands for a problem that is best as it is. Holding it here would keep it alive.
_balanced: WeakKeyDictionary[Problem, Balanced | None] = WeakKeyDictionary()


def balanced(problem: Problem) -> Balanced:
    problem = problem.original
    if problem not in _balanced:
        _balanced[problem] = _balance(problem)
    return _balanced[problem] or Balanced(problem, None)


def _balance(problem: Problem) -> Balanced | None:
    operator = problem.operator
    penalty = problem.penalty
    if problem.has_user_part or operator.joint_axes:
        return None
    lengths = None
    if type(penalty) is TotalVariation and len(problem.code_shape) == 1:
        penalty = ExactTotalVariation(penalty.isotropic, penalty.inner_iterations)
    if isinstance(operator, Dense) and getattr(problem.loss, "intercept", False):
        operator = without_means(operator) or operator
    if isinstance(operator, Dense) and penalty.separable and operator.has_unequal_columns:
        lengths = operator.column_lengths.reshape(problem.code_shape)
        operator = operator.with_unit_columns
        # A weighted ℓ1 norm keeps its fused kernel.
        penalty = (
            L1(penalty.weights / lengths, penalty.nonnegative) if type(penalty) is L1 else Stretched(penalty, lengths)
        )
    if operator is problem.operator and penalty is problem.penalty:
        return None
    return Balanced(Problem(operator, problem.loss, penalty, problem.lam), lengths)

"""What a network aims at: the problem's solution, or the truth that generated the signals."""

from typing import Any, ClassVar

from torch import Tensor

from unfold.errors import InputError, choose
from unfold.problems.operators import Operator
from unfold.problems.problem import Problem
from unfold.tensors import norm


class Target:
    #: As it is stored, and as a report words it.
    name: ClassVar[str]
    label: ClassVar[str]
    #: Whether the reference comes from the solver, at the problem's λ. The guard then counts the penalty too.
    is_solved: ClassVar[bool]
    #: The most iterations that a solver gets to match a network.
    budget: ClassVar[int]

    def reference(self, samples: Any) -> Tensor:
        """What errors are measured against."""
        raise NotImplementedError

    def estimate(self, x: Tensor, readout: Operator | None) -> Tensor:
        """The codes in the reference's space."""
        raise NotImplementedError

    def failures(self, problem: Problem, x: Tensor, samples: Any, readout: Operator | None) -> Tensor:
        """Which codes are worse than the zero code."""
        raise NotImplementedError

    def nothing_to_learn(self, problem: Problem) -> InputError:
        """The error for references that are all zero."""
        raise NotImplementedError

    def passes_guard(self, problem: Problem, x: Tensor, b: Tensor) -> Tensor:
        """Which codes are at least as good as zero, as far as that can be told without the reference."""
        return problem.beats_zero(x, b, penalised=self.is_solved)

    def unit_problem(self, problem: Problem) -> Problem:
        """The problem that a network's layers see."""
        return problem.equilibrated(weighted=self.is_solved)


class SolutionTarget(Target):
    name = "lasso"
    label = "exact solution"
    is_solved = True
    budget = 5000

    def reference(self, samples: Any) -> Tensor:
        return samples.solution

    def estimate(self, x: Tensor, readout: Operator | None) -> Tensor:
        return x

    def failures(self, problem: Problem, x: Tensor, samples: Any, readout: Operator | None) -> Tensor:
        return ~self.passes_guard(problem, x, samples.b)

    def nothing_to_learn(self, problem: Problem) -> InputError:
        return InputError(f"every solution is zero at lam={problem.lam:g}, so there is nothing to learn: lower lam.")


class TruthTarget(Target):
    name = "truth"
    label = "truth"
    is_solved = False
    budget = 500  # each count of iterations costs a search for λ

    def reference(self, samples: Any) -> Tensor:
        if samples.truth is None:
            raise InputError("target=truth needs the true codes: add data.codes=FILE, or use target=solution.")
        return samples.truth

    def estimate(self, x: Tensor, readout: Operator | None) -> Tensor:
        return x if readout is None else readout.like(x)(x)

    def failures(self, problem: Problem, x: Tensor, samples: Any, readout: Operator | None) -> Tensor:
        sizes = norm(self.reference(samples))
        errors = norm(self.estimate(x, readout) - self.reference(samples))
        return ~(errors <= sizes) & (sizes > 0)

    def nothing_to_learn(self, problem: Problem) -> InputError:
        return InputError("the true codes are all zero, so there is nothing to learn: give other codes.")


SOLUTION = SolutionTarget()
TRUTH = TruthTarget()


def as_target(target: str | Target) -> Target:
    """`lasso` is another name for the solution, of any problem."""
    if isinstance(target, Target):
        return target
    return choose("target", target, {"solution": SOLUTION, "lasso": SOLUTION, "truth": TRUTH})

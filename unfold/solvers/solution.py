"""What a solve returns."""

import enum
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from unfold.errors import ConvergenceWarning

NOT_CERTIFIED = (
    "The result is not certified: this problem has no duality gap, so the solver stopped once it gained nothing."
)


class Status(enum.IntEnum):
    """How a signal ended: at the tolerance, out of iterations, at the limit of precision, not finite, or skipped.

    It takes no arguments: compare a solution's `status` with its members.

    Examples:
        >>> bool(unfold.solve(unfold.Lasso(np.eye(2), 1), [3.0, 0.0]).status == unfold.solvers.Status.CONVERGED)
        True
    """

    CONVERGED = 0
    MAX_ITER = 1
    PRECISION = 2
    DIVERGED = 3
    SKIPPED = 4


_ADVICE = {
    Status.MAX_ITER: "ran out of iterations (raise max_iter, or name no method)",
    Status.PRECISION: "reached the limit of their precision first (raise tol, or scale the data better)",
    Status.DIVERGED: "turned non-finite (rescale the data, and check a custom operator's bound on its norm)",
}


@dataclass(frozen=True, kw_only=True)
class Solution:
    """The codes, and how each signal ended. Every field has the signals' leading axes.

    Attributes:
        x: The codes.
        status: A `Status` for each signal.
        iterations: FISTA's iterations, plus the active set's rounds of new atoms.
        gap: A bound on the objective's excess over its minimum, relative to the objective. NaN if there is none.
        intercept: The offset, where the loss has one.
        history: On request, the objective from the start on. A finished signal's last value is repeated.

    Examples:
        >>> solution = unfold.solve(unfold.Lasso(np.eye(2), 1), [[3.0, 0.0], [0.0, 2.0]])
        >>> solution.certified, solution.message
        (array([ True,  True]), 'All 2 signals converged.')
    """

    x: Any
    status: Any
    iterations: Any
    gap: Any
    intercept: Any = None
    history: Any = None

    @property
    def converged(self) -> Any:
        """Whether each signal met the tolerance."""
        return self.status == Status.CONVERGED.value

    @property
    def certified(self) -> Any:
        """Whether each signal converged, with a duality gap to prove it."""
        return self.converged & (self.gap >= 0)

    @property
    def skipped(self) -> int:
        """How many signals held NaN, and were left out by `skip_nan`."""
        return int((self.status == Status.SKIPPED.value).sum())

    @property
    def message(self) -> str:
        """How the signals ended, and what to do about those that did not converge."""
        message = describe_statuses(self.status.reshape(-1), str(self.x.dtype).endswith(("float32", "complex64")))
        return message if (self.certified == self.converged).all() else f"{message} {NOT_CERTIFIED}"

    def warn(self) -> None:
        """Give a ConvergenceWarning, unless all signals converged."""
        if self.status.any() and (self.status != 0).sum() > self.skipped:
            warnings.warn(self.message, ConvergenceWarning, stacklevel=4)


def describe_statuses(statuses: Any, is_single: bool = False) -> str:
    counts = {advice: int((statuses == status.value).sum()) for status, advice in _ADVICE.items()}
    reasons = "; ".join(f"{count} {advice}" for advice, count in counts.items() if count)
    reasons = reasons.replace("scale the data better", "pass float64 instead of float32") if is_single else reasons
    skipped = int((statuses == Status.SKIPPED.value).sum())
    note = f" {skipped} more held NaN, and were skipped." if skipped else ""
    if not reasons:
        return f"All {len(statuses) - skipped} signals converged.{note}"
    return f"{sum(counts.values())} of {len(statuses) - skipped} signals did not converge: {reasons}.{note}"


def continued(solution: Solution, rows: Any, further: Solution) -> Solution:
    """The solution, changed in place, after the signals in `rows` have gone on to `further`."""
    solution.x[rows] = further.x
    solution.status[rows] = further.status
    solution.gap[rows] = further.gap
    solution.iterations[rows] += further.iterations
    return solution


def split(solution: Solution, axis: int) -> list[Solution]:
    """A solution for each place along one of the leading axes."""
    fields = {name: value for name, value in vars(solution).items() if value is not None}
    parts = (
        value.unbind(axis) if hasattr(value, "unbind") else np.moveaxis(value, axis, 0) for value in fields.values()
    )
    return [Solution(**dict(zip(fields, values, strict=True))) for values in zip(*parts, strict=True)]

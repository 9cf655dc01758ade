"""What a solve returns."""

import enum
import warnings
from dataclasses import dataclass
from typing import Any

from unfold.errors import ConvergenceWarning


class Status(enum.IntEnum):
    CONVERGED = 0
    MAX_ITER = 1
    PRECISION = 2
    DIVERGED = 3


_ADVICE = {
    Status.MAX_ITER: "ran out of iterations (raise max_iter, or use fista_restart)",
    Status.PRECISION: "reached the limit of their precision first (raise tol, or pass float64 instead of float32)",
    Status.DIVERGED: "turned non-finite (rescale the data, and check a custom operator's bound on its norm)",
}


@dataclass(frozen=True, kw_only=True)
class Solution:
    """The codes `x`, and for each signal its `status`, `iterations` and relative duality `gap`.

    `gap` is NaN for a problem without one. `intercept` is set where the loss has one. `history` is set on request:
    (batch, iterations + 1) objective values from the start on, with a finished signal's last value repeated.
    """

    x: Any
    status: Any
    iterations: Any
    gap: Any
    intercept: Any = None
    history: Any = None

    @property
    def converged(self) -> Any:
        return self.status == Status.CONVERGED.value

    @property
    def message(self) -> str:
        """How the signals ended, and what to do about those that did not converge."""
        return describe_statuses(self.status.reshape(-1))

    def warn(self) -> None:
        if not self.converged.all():
            warnings.warn(self.message, ConvergenceWarning, stacklevel=3)


def describe_statuses(statuses: Any) -> str:
    counts = {advice: int((statuses == status.value).sum()) for status, advice in _ADVICE.items()}
    reasons = "; ".join(f"{count} {advice}" for advice, count in counts.items() if count)
    if not reasons:
        return f"All {len(statuses)} signals converged."
    return f"{sum(counts.values())} of {len(statuses)} signals did not converge: {reasons}."

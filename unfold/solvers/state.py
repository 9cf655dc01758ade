"""Where an iteration stands, for every signal that is still running."""

from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True)
class State:
    b: Tensor
    x: Tensor
    #: The extrapolated point, from which the next step starts.
    y: Tensor
    #: Ax and Ay, the second by linearity, so that an iteration applies A and its adjoint once each.
    z: Tensor
    z_at_y: Tensor
    step: Tensor
    t: Tensor
    #: The last proximal step x₊ − y, which is zero only at a solution, and the last change of x.
    residual: Tensor
    change: Tensor
    #: Kept only by the methods that look at it.
    objective: Tensor | None = None
    #: What an iterative prox carries from one call to the next.
    memory: Tensor | None = None

    def select(self, signals: Tensor) -> "State":
        return State(**{name: value[signals] for name, value in vars(self).items() if value is not None})

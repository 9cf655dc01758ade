"""A few iterations of ADMM, which with the operator's own inverse come as far as a thousand of FISTA under a blur."""

import torch
from torch import Tensor

from unfold.networks.learned_prior import power
from unfold.problems import Operator
from unfold.tensors import energy, per_signal, tiny

#: λ is one of these shares of a signal's largest correlation, whichever is best on so many signals.
SHARES, USUAL_SHARE, TRIED = (0.1, 0.03, 0.01, 0.003, 0.001), 0.01, 16
#: ADMM's ρ over that share of ‖A‖², and its over-relaxation.
PENALTY, RELAXATION = 0.3, 1.7


@torch.no_grad()
def warm_codes(operator: Operator, b: Tensor, iterations: int, share: float, nonnegative: bool) -> Tensor:
    rho = b.real.new_tensor(PENALTY * share * operator.estimated_squared_norm())
    pull = operator.adjoint(b)
    threshold = share * per_signal(pull.abs().flatten(1).amax(1), pull) / rho
    x = dual = torch.zeros_like(pull)
    for _ in range(iterations):
        v = x - dual
        v = x.lerp(v + operator.inverse(b - operator(v), rho), RELAXATION) + dual
        size = power(v).mean(1, keepdim=True).sqrt() if operator.joint_axes else v.abs()
        x = v * (1 - threshold / size.clamp_(min=tiny(v))).relu_()
        x = x.relu_() if nonnegative and not x.is_complex() else x
        dual = v - x
    return x


def best_share(operator: Operator, b: Tensor, codes: Tensor, iterations: int, nonnegative: bool) -> float:
    def error(share: float) -> float:
        return energy(warm_codes(operator, b[:TRIED], iterations, share, nonnegative) - codes[:TRIED]).sum().item()

    return min(SHARES, key=error)

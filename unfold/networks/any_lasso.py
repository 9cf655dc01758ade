"""One ADMM network for every Lasso."""

from collections.abc import Iterator

import torch
from torch import Tensor

from unfold.networks.admm import ADMMScalars, ADMMState, Coupling, admm_layer
from unfold.networks.controller import (
    FLOOR,
    RESOLUTION,
    ControlledNetwork,
    Controller,
    dictionary_features,
    log_ratio,
    peaks,
)
from unfold.networks.fusing import as_array, packed_svd, threaded
from unfold.networks.network import Kernel
from unfold.problems import Problem
from unfold.problems.operators import SVD
from unfold.problems.problem import dictionary, is_nonnegative
from unfold.tensors import energy


class AnyLasso(ControlledNetwork, name="any_lasso"):
    """`admm_layer`, with all its scalars from a controller: five, and three more for a `Coupling` if `coupled`.

    log ρ is the controller's output plus a line over the layers, from 1 − strength to −1 − spread, where strength is
    log(1 + ‖Aᵀb‖∞/λ). The threshold is a multiple of λ, and the ridge one of ρ.

    With `warm_dual`, the dual starts at s·Aᵀb, where s = min(λ/‖Aᵀb‖∞, 1) makes it feasible, and the threshold's
    logarithm is scaled by 1 − s. As a solution nears zero, the layers' error then does too.
    """

    def build(self, coupled: bool = False, warm_dual: bool = False) -> None:
        start = {"log_rho": 0, "relaxation": 1.5, "momentum": 0, "dual_momentum": 0, "log_threshold": 0}
        if coupled:
            start |= {"log_ridge": 0, "dual_to_code": 0, "code_to_dual": 0}
        self.scalars = tuple(start)
        self.controller = Controller(12, torch.tensor([*start.values()]).repeat(self.layers, 1))

    def unroll(self, problem: Problem, b: Tensor) -> Iterator[Tensor]:
        svd = dictionary(problem).svd()
        peak = peaks(b)
        lam = problem.lam / peak
        rotated_b = (b / peak) @ svd.left
        correlations = (rotated_b * svd.values) @ svd.right
        largest = problem.penalty.dual_norm(correlations.detach())[:, None]  # type: ignore[attr-defined]
        strength = (largest / lam).log1p()
        constants = dictionary_features(svd, is_nonnegative(problem))
        spread = constants[0].expm1()
        fixed = torch.cat([constants.expand(b.shape[0], -1), strength / 2 - 2, _character(svd, rotated_b, largest)], 1)
        is_live = largest > lam  # otherwise the solution is zero
        rotated_b = rotated_b * is_live
        feasible = lam / largest.maximum(lam) if self.options["warm_dual"] else torch.zeros_like(lam)
        dual = correlations * (feasible * is_live)
        progress = b.new_zeros(b.shape[0], 5)
        state = ADMMState.at(problem.zeros(b))._replace(dual=dual, dual_ahead=dual)
        hidden = None
        for k in range(self.layers):
            outputs, hidden = self.controller(k, torch.cat([fixed, progress], 1), hidden)
            log_rho, relaxation, momentum, dual_momentum, log_threshold, *more = outputs
            share = k / max(self.layers - 1, 1)
            rho = (log_rho + (1 - share) * (1 - strength) - share * (1 + spread)).exp()
            threshold = lam * ((1 - feasible) * log_threshold).exp()
            layer = ADMMScalars(rho, relaxation, momentum, dual_momentum, threshold)
            coupling = Coupling(rho * more[0].exp(), *more[1:]) if more else None
            before = state
            state = admm_layer(problem, rotated_b, before, layer, coupling)
            progress = _progress(before, state, rho, lam, len(svd.values))
            yield state.x * peak

    def kernel(self) -> Kernel:
        from unfold.kernels.admm import run_controlled_admm

        constants = dictionary_features(dictionary(self.unit_problem).svd(), is_nonnegative(self.problem))
        settings = (as_array(self, constants), self.options["warm_dual"])
        return threaded(self, run_controlled_admm, packed_svd(self), self.packed_controller(), *settings)


def _character(svd: SVD, rotated_b: Tensor, largest: Tensor) -> Tensor:
    """How far a signal lies in A's strong directions, and how far its largest correlation stands out from the rest."""
    b = rotated_b.detach()
    correlated = energy(b * svd.values) + FLOOR
    colour = (correlated / (energy(b) * (svd.values**2).mean() + FLOOR)).log()
    prominence = (largest[:, 0] ** 2 * svd.right.shape[1] / correlated).log1p()
    return torch.stack([colour.clamp(-3, 3), prominence.clamp(max=6) - 3], 1)


def _progress(before: ADMMState, state: ADMMState, rho: Tensor, lam: Tensor, rank: int) -> Tensor:
    """What a layer did: the support's size, the moves of code and dual, momentum's error, and an entry against λ."""
    x = state.x.detach()
    nonzeros = x.sign().abs().sum(1)
    size = energy(x) + FLOOR
    floor = RESOLUTION * size
    move = energy(x - before.x.detach()) + floor
    dual_move = energy((state.dual - before.dual).detach()) / rho.detach()[:, 0] ** 2 + floor
    surprise = energy(x - before.x_ahead.detach()) + floor
    entry = (size / (nonzeros + 1)).sqrt() / lam[:, 0]
    return torch.stack(
        [
            (4 * nonzeros / rank).log1p(),
            log_ratio(move, size).clamp(max=1),
            (3 * log_ratio(dual_move, move)).clamp(-3, 3),
            (5 * log_ratio(surprise, move)).clamp(-3, 3),
            entry.log1p() / 3,
        ],
        1,
    )

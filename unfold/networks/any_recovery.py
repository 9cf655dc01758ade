"""One network for the true codes under every dictionary."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from unfold.networks.controller import (
    FLOOR,
    LEAST_CHANGE,
    RESOLUTION,
    ControlledNetwork,
    Controller,
    dictionary_features,
    log_ratio,
    peaks,
)
from unfold.networks.fusing import MOST_ONSAGER, as_array, packed_svd, threaded
from unfold.networks.network import Kernel
from unfold.networks.shrinkage import firm_threshold, threshold_by_noise
from unfold.problems import Problem
from unfold.problems.problem import dictionary, is_nonnegative
from unfold.tensors import energy

#: The ridge is a multiple of the least squared singular value, or of this share of their mean if that is more.
LEAST_RIDGE = 1e-5


class AnyRecovery(ControlledNetwork, name="any_recovery"):
    """The layer of `lfista_adaptive`, with all six scalars from a controller, the ridge ρ included.

    z = c·Aᵀ(AAᵀ + ρI)⁻¹(b − Ax) + o·d·z₋
    x₊ = firm(x + β(x − x₋) + γz; θ, qθ),  θ = τ·rms(z)

    With `angles`, the controller also sees how the residual lies to its last two changes. Those are what conjugate
    gradients would take their step and momentum from.
    """

    solves_lasso = False
    scalars = ("log_ridge", "onsager", "momentum", "log_step", "log_threshold", "log_ramp")

    def build(self, angles: bool = False) -> None:
        start = torch.tensor([-1, 1, 0, math.log(0.9), math.log(1.8), math.log(1.6)])
        self.controller = Controller(11 if angles else 9, start.repeat(self.layers, 1))

    def unroll(self, problem: Problem, b: Tensor) -> Iterator[Tensor]:
        svd = dictionary(problem).svd()
        rank, n = svd.right.shape
        squares = svd.values**2
        unit_ridge = _unit_ridge(svd.values)
        weakness = squares.mean() / (squares + unit_ridge)
        weakness = weakness / weakness.mean()
        constants = dictionary_features(svd, is_nonnegative(problem)).expand(b.shape[0], -1)
        peak = peaks(b)
        rotated_b = (b / peak) @ svd.left
        signal_energy = energy(rotated_b.detach()) + FLOOR
        floor = RESOLUTION * signal_energy / 100
        misfit_before = signal_energy
        x = x_before = carried = problem.zeros(b)
        residual = rotated_b
        change = torch.zeros_like(rotated_b)
        hidden = None
        for k in range(self.layers):
            residual_before = residual.detach()
            residual = rotated_b - (x @ svd.right.T) * svd.values
            weak_misfit = residual.detach() ** 2 @ weakness + floor
            misfit = energy(residual.detach()) + floor
            size = energy(x.detach()) + FLOOR
            progress = [
                (4 * x.detach().sign().abs().sum(1) / rank).log1p(),
                log_ratio(energy((x - x_before).detach()) + RESOLUTION * size, size).clamp(max=1),
                log_ratio(misfit, signal_energy).clamp(max=1),
                (5 * log_ratio(misfit, misfit_before)).clamp(-3, 3),
                5 * log_ratio(weak_misfit, misfit),
            ]
            if self.options["angles"]:
                change_before = change
                change = residual.detach() - residual_before
                progress += _angles(residual.detach(), change, change_before, weakness, weak_misfit)
            outputs, hidden = self.controller(k, torch.cat([constants, torch.stack(progress, 1)], 1), hidden)
            log_ridge, onsager, momentum, log_step, log_threshold, log_ramp = outputs

            gains = svd.values / (squares + unit_ridge * log_ridge.exp())
            gains = gains * (n / (gains @ svd.values))[:, None]
            z = (gains * residual) @ svd.right + onsager * carried
            v = x + momentum * (x - x_before) + log_step.exp() * z
            threshold = threshold_by_noise(problem, z, log_threshold.exp())
            x_before = x
            x, slopes = firm_threshold(problem, v, threshold, 1 + log_ramp.exp())
            carried = (slopes / rank).clamp(max=MOST_ONSAGER) * z
            misfit_before = misfit
            yield x * peak

    def kernel(self, rounded: bool = False) -> Kernel:
        """With `rounded`, z comes from 16-bit factors. That is faster, but further from `forward` than rounding is."""
        from unfold.kernels.recovery import run_recovery
        from unfold.kernels.rounded import Rounded

        svd = dictionary(self.unit_problem).svd()
        constants = as_array(self, dictionary_features(svd, is_nonnegative(self.problem)))
        from_spectrum = Rounded.of(as_array(self, svd.right if rounded else svd.right[:, :0]))
        settings = (constants, _unit_ridge(svd.values).item(), MOST_ONSAGER, from_spectrum)
        return threaded(self, run_recovery, packed_svd(self), self.packed_controller(), *settings)


def _angles(residual: Tensor, change: Tensor, change_before: Tensor, weights: Tensor, misfit: Tensor) -> list[Tensor]:
    """The best step along the residual's last change, and the residual's cosine with the change before."""
    step = -((residual * change) @ weights) / (change**2 @ weights + LEAST_CHANGE * misfit)
    length_before = (change_before**2 @ weights + LEAST_CHANGE * misfit).sqrt()
    cosine = (residual * change_before) @ weights / (misfit.sqrt() * length_before)
    return [3 * step.clamp(-1, 1), 3 * cosine]


def _unit_ridge(values: Tensor) -> Tensor:
    return torch.maximum(values[-1] ** 2, LEAST_RIDGE * (values**2).mean())

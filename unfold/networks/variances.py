"""Reweighted least squares, unfolded, with a learned update of each entry's variance."""

import math
from collections.abc import Iterator

from torch import Tensor

from unfold.networks.learned_prior import LearnedPrior, power, unit_of
from unfold.priors.context import squashed
from unfold.problems import Problem
from unfold.problems.krylov import conjugate_gradients
from unfold.tensors import dot, energy, per_signal

#: That of log Γ.
LOG_RANGE = (-9, 7)
#: Of conjugate gradients, in each layer.
STEPS = 3


class Variances(LearnedPrior, name="variances"):
    """Each entry has a prior variance Γ, from 1 on. For any operator, scaled to a norm of 1:

    u ≈ (AΓAᴴ + ρₖ)⁻¹b, by conjugate gradients from the last u,  x = ΓAᴴu
    log Γ ← pₖ·log|x| + qₖ·log Γ + context(|x|, |Aᴴu|, Γ, misfit)
    """

    def build(
        self, channels: int = 24, block: int = 1, nonnegative: bool | None = None, axes: int | None = None
    ) -> None:
        self.log_rho = self.per_layer(math.log(0.05))
        self.code_weight = self.per_layer(0.0)
        self.variance_weight = self.per_layer(0.0)
        self.build_context(features=5, outputs=2)

    def unroll(self, problem: Problem, b: Tensor) -> Iterator[Tensor]:
        operator = problem.operator
        squared_norm = operator.estimated_squared_norm()
        unit = unit_of(operator.adjoint(b) / squared_norm)
        b = b / per_signal(unit, b)

        def shared(values: Tensor) -> Tensor:
            return values.mean(1) if operator.joint_axes else values

        def spread(values: Tensor) -> Tensor:
            return values[:, None] if operator.joint_axes else values

        def covariance(v: Tensor, pulled: Tensor | None = None) -> Tensor:
            return operator(weights * (operator.adjoint(v) if pulled is None else pulled)) + rho * v

        log_variances = shared(problem.zeros(b).real)
        u = pulled = memory = None
        for k in range(self.layers):
            weights = spread(log_variances.exp() / squared_norm)
            rho = self.log_rho[k].exp()
            if u is None:
                u = conjugate_gradients(covariance, b, STEPS)
            else:
                fitted = covariance(u, pulled)
                factor = per_signal(dot(u, b) / (dot(u, fitted) + 1e-20), u)
                u = factor * u + conjugate_gradients(covariance, b - factor * fitted, STEPS)
            pulled = operator.adjoint(u)
            x = self.allowed(weights * pulled)
            size = (shared(power(x)) + 1e-8).sqrt()
            log_size = (size + 0.03).log()
            pull = shared(power(pulled))
            misfit = rho**2 * energy(u) / (energy(b) + 1e-20)
            features = [
                size.log1p(),
                (pull / per_signal(pull.flatten(1).mean(1) + 1e-20, pull)).log1p() / 2,
                log_variances / 4,
                log_size / 3,
                per_signal((misfit + 1e-8).log() / 4 + 1, size).expand_as(size),
            ]
            (change, gain), memory = self.context(k, features, memory)
            kept = self.variance_weight[k].sigmoid() * log_variances
            log_variances = 2 * (self.code_weight[k] - 1).sigmoid() * log_size + kept + squashed(change)
            log_variances = log_variances.clamp(*LOG_RANGE)
            yield x * (spread(1 + gain.tanh()) * unit)

"""Reweighted least squares, unfolded, with a learned update of each entry's variance."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from unfold.errors import check_count, check_positive
from unfold.networks.learned_prior import LearnedPrior, power, unit_of
from unfold.networks.warm_start import USUAL_SHARE, WarmStart
from unfold.priors.context import squashed
from unfold.problems import Problem
from unfold.problems.krylov import conjugate_gradients
from unfold.problems.operators import Operator, probes_for
from unfold.tensors import dot, energy, per_signal

#: That of log Γ.
LOG_RANGE = (-9, 7)
#: Of conjugate gradients, in each layer.
STEPS = 3


class Variances(LearnedPrior, name="variances"):
    """Each entry has a prior variance Γ, from 1 on. For any operator, scaled to a norm of 1:

    u ≈ (AΓAᴴ + ρₖ)⁻¹b, by conjugate gradients from the last u,  x = ΓAᴴu
    log Γ ← pₖ·log|x| + qₖ·log Γ + context(|x|, |Aᴴu|, Γ, misfit)

    With `warm_start`, a `WarmStart` runs so many iterations for the first codes and Γ, and conjugate gradients go on
    from the last x.
    """

    def build(
        self,
        channels: int = 24,
        block: int = 1,
        nonnegative: bool | None = None,
        axes: int | None = None,
        warm_start: int = 0,
        warm_share: float | None = None,
        spectral: bool = False,
    ) -> None:
        if check_count("model.warm_start", warm_start, least=0):
            self.warm_weight = torch.nn.Parameter(torch.ones(1))
        if warm_share is not None:
            check_positive("model.warm_share", warm_share)
        self.log_rho = self.per_layer(math.log(0.005 if warm_start else 0.05))
        self.code_weight = self.per_layer(0.0)
        self.variance_weight = self.per_layer(0.0)
        self.build_context(features=5, outputs=2)

    def calibrate(self, b: Tensor, codes: Tensor | None) -> None:
        super().calibrate(b, codes)
        if self.options["warm_start"] and self.options["warm_share"] is None:
            start = (
                self._start() if codes is None else self._start().tuned(self.unit_problem.operator.like(b), b, codes)[0]
            )
            self.options["warm_share"] = start.share

    def _start(self) -> WarmStart:
        options = self.options
        share = options["warm_share"] or USUAL_SHARE
        return WarmStart(options["warm_start"], share, bool(options["nonnegative"]), options["spectral"])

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
        u = pulled = memory = warm = None
        if self.options["warm_start"]:
            warm = self._start().codes(operator, b)
            log_variances = self.warm_weight * (shared(power(warm)).sqrt() + 0.03).log()
        for k in range(self.layers):
            weights = spread(log_variances.exp() / squared_norm)
            rho = self.log_rho[k].exp()
            if warm is not None:
                warm = self.allowed(_regressed(operator, b, warm, spread((log_variances / 2).exp()), rho))
                u = (b - operator(warm)) / rho
            elif u is None:
                u = conjugate_gradients(covariance, b, STEPS)
            else:
                fitted = covariance(u, pulled)
                factor = per_signal(dot(u, b) / (dot(u, fitted) + 1e-20), u)
                u = factor * u + conjugate_gradients(covariance, b - factor * fitted, STEPS)
            pulled = operator.adjoint(u)
            x = self.allowed(weights * pulled) if warm is None else warm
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


def _regressed(operator: Operator, b: Tensor, x: Tensor, roots: Tensor, rho: Tensor) -> Tensor:
    """A few steps from x towards the layer's regression, in the variables x/√Γ and with a diagonal preconditioner."""
    squared_norm = operator.estimated_squared_norm()
    diagonal = roots**2 * (operator.kept_measure("column", _column_energy) / squared_norm) + rho

    def curvature(y: Tensor) -> Tensor:
        return roots * operator.gram(roots * y) / squared_norm + rho * y

    slope = roots * operator.adjoint(b - operator(x)) / squared_norm - rho * x / roots
    return x + roots * conjugate_gradients(curvature, slope, STEPS, lambda y: y / diagonal)


def _column_energy(operator: Operator) -> float:
    """The mean over the columns, roughly."""
    probes = probes_for(operator, 4)
    return (energy(operator.like(probes)(probes)).sum() / energy(probes).sum()).item()

"""The Lasso's codes, roughly, for layers to go on from.

With an exact inverse, a few iterations of ADMM come as far as a thousand of FISTA under a blur. With conjugate
gradients in its place they stall or diverge, so an operator that has none, and is no convolution, gets FISTA with a
falling λ.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from unfold.networks.learned_prior import power
from unfold.problems import Operator
from unfold.problems.filtering import Filtering, filtering_of, padded_to
from unfold.problems.krylov import Map
from unfold.problems.lines import lines_of
from unfold.problems.penalties import shrink_factor
from unfold.tensors import energy, per_signal, tiny

#: λ is one of these shares of a signal's largest correlation, whichever is best on so many signals.
SHARES, USUAL_SHARE, TRIED = (0.1, 0.03, 0.01, 0.003, 0.001, 0.0003), 0.01, 16
#: ADMM's ρ over that share of ‖A‖², and its over-relaxation.
PENALTY, RELAXATION = 0.3, 1.7
#: The most entries of a matrix that is factored for its inverse, which takes a few seconds.
MOST_FACTORED = 2**22
#: FISTA's iterations for each of ADMM's, its first λ's share, and the part of them over which that falls.
STEPS, FIRST_SHARE, FALLING = 16, 0.2, 0.8


class WarmStart(NamedTuple):
    iterations: int
    #: λ over a signal's largest correlation.
    share: float
    nonnegative: bool
    #: Whether to run on the ring of the operator's `Filtering`, where it has one.
    spectral: bool = False

    @torch.no_grad()
    def codes(self, operator: Operator, b: Tensor) -> Tensor:
        squared_norm = operator.estimated_squared_norm()
        pull = operator.adjoint(b)
        unit = per_signal(pull.abs().flatten(1).amax(1), pull) / squared_norm
        rho = b.real.new_tensor(PENALTY * self.share * squared_norm)

        def shrunk(v: Tensor, threshold: Tensor = unit / PENALTY) -> Tensor:
            if not (v.is_complex() or operator.joint_axes):
                return (v - threshold).relu_() if self.nonnegative else v - v.clamp(-threshold, threshold)
            size = power(v).mean(1, keepdim=True).sqrt() if operator.joint_axes else v.abs()
            x = v * shrink_factor(size.clamp_(min=tiny(v)), threshold)
            return x.relu_() if self.nonnegative and not x.is_complex() else x

        x = y = torch.zeros_like(pull)
        if self.spectral and (filtering := filtering_of(operator)):
            return self._on_ring(filtering.like(b), b, x, rho, shrunk)
        if inverse := exact_inverse(operator):
            return self._admm(x, lambda v: v + inverse(b - operator(v), rho), shrunk)
        step = 0.95  # the norm is an estimate
        for k in range(STEPS * self.iterations):
            lam = FIRST_SHARE * (self.share / FIRST_SHARE) ** min(1, k / (FALLING * STEPS * self.iterations))
            x_before, x = x, shrunk(y.add(pull - operator.gram(y), alpha=step / squared_norm), step * lam * unit)
            y = x_before.lerp(x, 1 + k / (k + 3))
        return x

    def _admm(self, x: Tensor, fitted: Map, shrunk: Map) -> Tensor:
        dual = torch.zeros_like(x)
        for _ in range(self.iterations):
            v = x.lerp(fitted(x - dual), RELAXATION) + dual
            x = shrunk(v)
            dual = v - x
        return x

    def _on_ring(self, filtering: Filtering, b: Tensor, x: Tensor, rho: Tensor, shrunk: Map) -> Tensor:
        """What was not measured on the ring is taken from the last fit, so that the ring's exact inverse serves."""
        ring = filtering.ring
        whole = padded_to(b, ring.output_shape)

        def fitted(v: Tensor) -> Tensor:
            nonlocal whole
            v = v + ring.inverse(whole - ring(v), rho)
            whole = filtering.filled(b, v)
            return v

        x = self._admm(padded_to(x, ring.input_shape), fitted, lambda v: filtering.confined(shrunk(v)))
        return filtering.cropped(x)

    def tuned(self, operator: Operator, b: Tensor, codes: Tensor) -> tuple["WarmStart", float]:
        """With the best of `SHARES`, and its squared error."""
        trials = (self._replace(share=share) for share in SHARES)
        errors = {each: energy(each.codes(operator, b[:TRIED]) - codes[:TRIED]).sum().item() for each in trials}
        return min(errors.items(), key=lambda pair: pair[1])


def exact_inverse(operator: Operator) -> Callable[[Tensor, Tensor], Tensor] | None:
    """The operator's own, or that of its matrix if that is small."""
    if type(operator).inverse is not Operator.inverse:
        return operator.inverse
    is_small = math.prod(operator.input_shape) * math.prod(operator.output_shape) <= MOST_FACTORED
    lines = lines_of(operator) if is_small and not operator.weights_to_learn() else None
    return None if lines is None else partial(lines.inverse, shape=operator.input_shape)

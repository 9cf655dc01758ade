"""FISTA with a regularised inverse for its step and a small network for its prox, for codes that are not sparse."""

import math

import torch
from torch import Tensor

from unfold.errors import InputError
from unfold.networks.image_layers import ImageLayers
from unfold.problems import Operator
from unfold.problems.filtering import filtering_of
from unfold.problems.operators import probes_for

LEAST_RHO = 1e-5
#: The scales of z and of the step as features, and of the output, for images of rms 1.
OF_IMAGE, OF_MOVE, OF_OUTPUT = 4, 8, 0.25


class LearnedProx(ImageLayers, name="learned_prox"):
    """The step is γₖ(AᴴA + ρₖ)⁻¹Aᴴ, and the prox adds to z a `Context` of z and of the step that led there."""

    def build(
        self,
        channels: int = 32,
        block: int = 2,
        complex: bool | None = None,
        nonnegative: bool | None = None,
        axes: int | None = None,
        spectral: bool = False,
    ) -> None:
        self.log_rho = self.per_layer(math.log(0.2))
        self.log_step = self.per_layer(0.0)
        self.momentum = self.per_layer(0.0)
        if complex is None:
            self.options["complex"] = probes_for(self.binding.problem.operator).is_complex()
        parts = 2 if self.options["complex"] else 1
        self.build_context(features=2 * parts, outputs=parts)

    def momenta(self) -> Tensor:
        return self.momentum

    def inverse(self, operator: Operator, y: Tensor, rho: Tensor) -> Tensor:
        filtering = filtering_of(operator) if self.options["spectral"] else None
        return (filtering.like(y) if filtering else operator).inverse(y, rho)

    def step(self, k: int, operator: Operator, residual: Tensor, squared_norm: float) -> Tensor:
        return self.log_step[k].exp() * self.inverse(
            operator, residual, (self.log_rho[k].exp() + LEAST_RHO) * squared_norm
        )

    def prox(self, k: int, z: Tensor, move: Tensor, memory: Tensor | None) -> tuple[Tensor, Tensor | None]:
        if z.is_complex() != self.options["complex"]:
            kind = "complex" if self.options["complex"] else "real"
            raise InputError(f"this {self.name} was trained on {kind} codes: give such signals, or train again.")
        features = [OF_IMAGE * (z - 1 if self.options["nonnegative"] else z), OF_MOVE * move]
        if z.is_complex():
            outputs, memory = self.context(k, [part for each in features for part in (each.real, each.imag)], memory)
            return z + OF_OUTPUT * torch.complex(*outputs), memory
        (change,), memory = self.context(k, features, memory)
        return self.allowed(z + OF_OUTPUT * change), memory

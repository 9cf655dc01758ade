"""The data step of an unfolded FISTA on images: (AᴴA + ρI)⁻¹Aᴴ(b − Ax), for any operator, scaled to a norm of 1."""

from collections.abc import Callable
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import torch
from torch import Tensor
from torch.nn import functional

from unfold.problems import Fourier, Mask, MultiCoilFourier, Operator
from unfold.problems.operators import matmul
from unfold.problems.restoration import BlockSensing, Blur
from unfold.tensors import dot, energy, norm, per_signal, tiny

#: The kinds of operator that have a schedule of their own, in the order in which a model stores them.
KINDS = ("blur", "mask", "blocks", "fourier", "coils", "general")
POWER_ITERATIONS = 12
#: Takes v and ρ, and gives (AᴴA + ρI)⁻¹v, or something near it.
Inverse = Callable[[Tensor, Tensor], Tensor]

_spectra: WeakKeyDictionary[Operator, tuple[float, float]] = WeakKeyDictionary()


@dataclass(frozen=True)
class Consistency:
    operator: Operator
    kind: str
    squared_norm: float
    #: The mean eigenvalue of AᴴA over the largest: for a mask, the share that it keeps.
    coverage: float
    inverse: Inverse
    #: Steps of conjugate gradients, with `inverse` as their preconditioner. With 0, `inverse` is exact.
    steps: int

    @classmethod
    def of(cls, operator: Operator, zero_code: Tensor) -> "Consistency":
        if operator.original not in _spectra:
            _spectra[operator.original] = _measure(operator, zero_code[:1])
        kind, inverse, steps = _solver_for(operator)
        return cls(operator, kind, *_spectra[operator.original], inverse, steps)

    def start(self, b: Tensor, zeros: Tensor) -> Tensor:
        """A first image: the data's own, with a mask's holes filled smoothly."""
        if type(self.operator) is Mask and not b.is_complex():
            return _filled(self.operator.adjoint(b)[:, None], self.operator.mask[None, None] ** 2)[:, 0]
        return self.correction(zeros, b, b.real.new_full((len(b), 1, 1), 0.05))

    def correction(self, x: Tensor, b: Tensor, rho: Tensor) -> Tensor:
        """The move from x towards the data. ρ is relative to ‖A‖²."""
        rho = rho * self.squared_norm
        residual = self.operator.adjoint(b - self.operator(x))
        direction = self.inverse(residual, rho)
        if not self.steps:
            return direction
        move = torch.zeros_like(direction)
        alignment = dot(residual, direction)
        for step in range(1, self.steps + 1):
            curved = self.operator.adjoint(self.operator(direction)) + rho * direction
            length = per_signal(alignment / (dot(direction, curved) + tiny(x) ** 0.5), x)
            move = move + length * direction
            if step < self.steps:
                residual = residual - length * curved
                preconditioned = self.inverse(residual, rho)
                alignment_before = alignment
                alignment = dot(residual, preconditioned)
                direction = preconditioned + per_signal(alignment / (alignment_before + tiny(x) ** 0.5), x) * direction
        return move


def kind_of(operator: Operator) -> str:
    kinds = {Blur: "blur", Mask: "mask", BlockSensing: "blocks", Fourier: "fourier", MultiCoilFourier: "coils"}
    return kinds.get(type(operator), "general")


def _filled(weighted: Tensor, weights: Tensor) -> Tensor:
    """weighted / weights, and where there is no weight, the same from a coarser grid."""
    known = weighted / weights.clamp(min=tiny(weights))
    if max(weights.shape[2:]) == 1 or weights.all():
        return known
    coarse = _filled(
        *(
            functional.avg_pool2d(values, 3, 2, 1) if min(values.shape[2:]) > 2 else values.mean((2, 3), True)
            for values in (weighted, weights)
        )
    )
    return torch.where(
        weights > 0, known, functional.interpolate(coarse, weights.shape[2:], mode="bilinear", align_corners=True)
    )


@torch.no_grad()
def _measure(operator: Operator, zero_code: Tensor) -> tuple[float, float]:
    """‖A‖² and the coverage, from a random image."""
    generator = torch.Generator().manual_seed(0)
    probe = torch.randn(zero_code.shape, dtype=zero_code.dtype, generator=generator).to(zero_code.device)
    mean = (energy(operator(probe)) / energy(probe)).item()
    top = operator.squared_norm() if kind_of(operator) != "general" else None
    if top is None:  # a bound could be loose
        for _ in range(POWER_ITERATIONS):
            probe = operator.adjoint(operator(probe / norm(probe).clamp(min=tiny(probe))))
        top = norm(probe).item() or 1.0
    return top, min(max(mean / top, 1e-4), 1.0)


def _in_frequencies(power: Tensor) -> Inverse:
    def inverse(v: Tensor, rho: Tensor) -> Tensor:
        if v.is_complex():
            return torch.fft.ifft2(torch.fft.fft2(v) / (power + rho))
        spectrum = torch.fft.rfft2(v)
        return torch.fft.irfft2(spectrum / (power[:, : spectrum.shape[-1]] + rho), s=v.shape[1:])

    return inverse


def _solver_for(operator: Operator) -> tuple[str, Inverse, int]:
    kind = kind_of(operator)
    if type(operator) is Mask:
        return kind, lambda v, rho: v / (operator.mask**2 + rho), 0
    if type(operator) is Fourier:
        power = (torch.fft.ifftshift(operator.mask) if operator.centred else operator.mask) ** 2
        if operator.real:  # a real image's frequency is also seen through its mirror
            power = (power + power.flip(0, 1).roll((1, 1), (0, 1))) / 2
        return kind, _in_frequencies(power), 0
    if type(operator) is Blur:  # exact but for the edges
        return kind, _in_frequencies(operator.convolution.spectra[0].abs() ** 2), 10
    if type(operator) is BlockSensing:
        _, values, right = operator.dense.svd()

        def inverse(v: Tensor, rho: Tensor) -> Tensor:
            spectrum = matmul(operator.to_blocks(v), right.mH.conj()).reshape(len(v), -1, len(values))
            return operator.from_blocks(matmul((spectrum / (values**2 + rho)).flatten(0, 1), right.conj()))

        return kind, inverse, 0
    return kind, lambda v, rho: v, 5 if kind == "coils" else 8

"""The data step of an unfolded FISTA on images: (AᴴA + ρI)⁻¹Aᴴ(b − Ax), for any operator, scaled to a norm of 1."""

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import torch
from torch import Tensor
from torch.nn import functional

from unfold.problems import Fourier, Mask, MultiCoilFourier, Operator
from unfold.problems.restoration import BlockSensing, Blur, WrappedBlur
from unfold.tensors import energy, norm, tiny

#: The kinds of operator that have a schedule of their own, in the order in which a model stores them.
KINDS = ("blur", "mask", "blocks", "fourier", "coils", "general")
KIND_BY_TYPE: dict[type[Operator], str] = {
    Blur: "blur",
    WrappedBlur: "blur",
    Mask: "mask",
    BlockSensing: "blocks",
    Fourier: "fourier",
    MultiCoilFourier: "coils",
}
POWER_ITERATIONS = 12
#: An operator is lopsided if an image's mean has this many times the power of any other direction.
LOPSIDED = 20

Spectrum = tuple[float, float, bool, float]
_spectra: WeakKeyDictionary[Operator, Spectrum] = WeakKeyDictionary()


@dataclass(frozen=True)
class Consistency:
    operator: Operator
    kind: str
    squared_norm: float
    #: The mean eigenvalue of AᴴA over the largest: for a mask, the share that it keeps.
    coverage: float
    #: As patterns of 0 and 1 are. The norm and the coverage then leave out the mean, which would dwarf the rest.
    is_lopsided: bool
    #: How much it amplifies the power of a direction that it measures. ρ and the noise are relative to this.
    power: float

    @classmethod
    def of(cls, operator: Operator, zero_code: Tensor) -> "Consistency":
        if operator.original not in _spectra:
            _spectra[operator.original] = _measure(operator, zero_code[:1])
        return cls(operator, kind_of(operator), *_spectra[operator.original])

    def start(self, b: Tensor, zeros: Tensor) -> Tensor:
        """A first image: the data's own, with a mask's holes and a blur's unseen margin filled smoothly."""
        if type(self.operator) is Mask and not b.is_complex():
            return _filled(self.operator.adjoint(b)[:, None], self.operator.mask[None, None] ** 2)[:, 0]
        guess = zeros
        if type(self.operator) is Blur:  # under little noise, the iterations make a step at the window's edge ring
            guess = self.operator.window.extended(b).to(zeros) / self.squared_norm**0.5
        return guess + self.correction(guess, b, b.real.new_full((len(b), 1, 1), 0.05))

    def correction(self, x: Tensor, b: Tensor, rho: Tensor) -> Tensor:
        """The move from x towards the data."""
        rho = rho * self.power
        operator = self.operator
        if self.kind != "general":
            return operator.inverse(b - operator(x), rho)
        # The general schedule was learned on these steps, whatever better inverse an operator has.
        return operator.inverse_by_steps(b - operator(x), rho, 8, squared_norm=self.squared_norm)


def kind_of(operator: Operator) -> str:
    return KIND_BY_TYPE.get(type(operator), "general")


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
def _measure(operator: Operator, zero_code: Tensor) -> Spectrum:
    """From a random image."""
    generator = torch.Generator().manual_seed(0)
    probe = torch.randn(zero_code.shape, dtype=zero_code.dtype, device="cpu", generator=generator).to(zero_code.device)
    is_lopsided = False
    top = operator.squared_norm() if kind_of(operator) != "general" else None
    if top is None:  # a bound could be loose
        top = _largest_eigenvalue(operator, probe)
        rest = _largest_eigenvalue(operator, probe, without_mean=True)
        if is_lopsided := LOPSIDED * rest < top < rest / torch.finfo(probe.dtype).eps:
            top, probe = rest, probe - probe.mean()
    mean = (energy(operator(probe)) / energy(probe)).item()
    power = top
    if type(operator) is BlockSensing and len(others := operator.dense.svd().values[1:] ** 2):
        # The schedule was learned on orthonormal rows, so other matrices are scaled by their usual direction.
        power = others.mean().item()
        is_lopsided = top > LOPSIDED * others[0].item()
        if is_lopsided:
            top, mean = others[0].item(), others.sum().item() / operator.side**2
    return top, min(max(mean / top, 1e-4), 1.0), is_lopsided, power


def _largest_eigenvalue(operator: Operator, probe: Tensor, without_mean: bool = False) -> float:
    for _ in range(POWER_ITERATIONS):
        probe = probe - without_mean * probe.mean()
        probe = operator.adjoint(operator(probe / norm(probe).clamp(min=tiny(probe))))
    return norm(probe - without_mean * probe.mean()).item() or 1.0

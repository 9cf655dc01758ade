"""The MRI of `mri`, with a convolutional sparse code and an optional smoothness term on the phase."""

from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from unfold.datasets.mri import MRI
from unfold.errors import check_positive
from unfold.io.layout import read_filters
from unfold.problems import L1, ConvolutionalDictionary, Loss, MultiCoilFourier, Operator, Problem
from unfold.tensors import energy


class SmoothPhaseFit(Loss):
    """½‖Ez − b‖² + weight·½‖Im(p̄z)‖² for an image z, where p is the phase of b's own low-resolution image.

    A penalty on the phase itself is not convex. This one is: it pulls each pixel onto the line of a smooth phase.
    """

    def __init__(self, encoding: MultiCoilFourier, weight: float) -> None:
        self.encoding = encoding
        self.weight = check_positive("data.phase_smoothness", weight, or_zero=True)
        self.curvature = encoding.squared_norm() + weight
        frequencies = torch.meshgrid([torch.fft.fftfreq(side).double() for side in encoding.input_shape], indexing="ij")
        self.window = torch.exp(-((torch.hypot(*frequencies) / 0.05) ** 2))

    def signal_shape(self, prediction_shape: tuple[int, ...]) -> tuple[int, ...]:
        return self.encoding.output_shape

    def sensing(self, operator: Operator) -> Operator:
        return self.encoding

    def _off_phase(self, z: Tensor, b: Tensor) -> Tensor:
        phase = self.encoding.adjoint(b * self.window).sgn()
        return 1j * phase * (phase.conj() * z).imag

    def value(self, z: Tensor, b: Tensor) -> Tensor:
        misfit = energy(self.encoding(z) - b)
        return (misfit + self.weight * energy(self._off_phase(z, b)) if self.weight else misfit) / 2

    def gradient(self, z: Tensor, b: Tensor) -> Tensor:
        gradient = self.encoding.adjoint(self.encoding(z) - b)
        return gradient + self.weight * self._off_phase(z, b) if self.weight else gradient


def haar_filters() -> Tensor:
    """One smooth filter, Haar edge filters in two directions and at two scales, and a point."""
    low = torch.tensor([0.0, 1, 1, 0]) / 2
    high = torch.tensor([0.0, 1, -1, 0]) / 2
    wide_low = torch.tensor([1.0, 1, 1, 1]) / 4
    wide_high = torch.tensor([1.0, 1, -1, -1]) / 4
    point = torch.tensor([0.0, 0, 1, 0])
    pairs = [
        (wide_low, wide_low),
        (wide_low, wide_high),
        (wide_high, wide_low),
        (low, high),
        (high, low),
        (point / 2, point),
    ]
    return torch.stack([torch.outer(*pair) for pair in pairs])


@dataclass(frozen=True, kw_only=True)
class ConvolutionalMRI(MRI):
    """`filters` is a file of (filters, height, width), or None for Haar filters."""

    kind: ClassVar[str] = "mri_csc"
    operator_keys = (*MRI.operator_keys, "filters", "phase_smoothness")

    filters: Any = None
    phase_smoothness: float = 0.0

    def problem(self, lam: float) -> Problem:
        encoding = self.encoding()
        filters = haar_filters() if self.filters is None else read_filters(self.filters)
        synthesis = ConvolutionalDictionary(filters.to(torch.complex128), encoding.input_shape)
        # An image's smooth part is not sparse, so filters that pass it are penalised much less.
        weights = torch.where(filters.sum((1, 2)).abs() > 2 * filters.flatten(1).norm(dim=1), 0.05, 1.0)
        return Problem(synthesis, SmoothPhaseFit(encoding, self.phase_smoothness), L1(weights[:, None, None]), lam)

    def readout(self, problem: Problem) -> Operator:
        return problem.operator

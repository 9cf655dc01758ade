"""Operators that run through the FFT: convolutions and Fourier sampling."""

from typing import Any

import torch
from torch import Tensor

from unfold.errors import InputError
from unfold.problems.operators import ROUNDING_MARGIN, Mask, Operator
from unfold.tensors import constant


def _last_axes(count: int) -> tuple[int, ...]:
    return tuple(range(-count, 0))


class ConvolutionalDictionary(Operator):
    """Σₖ filtersₖ * xₖ, circular, with each filter centred on its entry at size // 2. Codes are (filters, *shape)."""

    def __init__(self, filters: Any, shape: tuple[int, ...]) -> None:
        self.filters, self.output_shape = constant(filters, "the filters"), tuple(shape)
        size = self.filters.shape[1:]
        if len(size) != len(shape) or any(side > room for side, room in zip(size, shape, strict=True)):
            raise InputError(f"a filter of shape {tuple(size)} does not fit signals of shape {tuple(shape)}: crop it.")
        if not self.filters.any():
            raise InputError("the filter is all zeros: give one that is not.")
        self.input_shape, self.axes = (len(self.filters), *shape), _last_axes(len(shape))
        self.is_complex = self.filters.is_complex()
        padded = self.filters.new_zeros(self.input_shape)
        padded[(slice(None), *map(slice, size))] = self.filters
        self.spectra = torch.fft.fftn(padded.roll([-(side // 2) for side in size], self.axes), dim=self.axes)

    def _filter(self, values: Tensor, spectra: Tensor, *, summed: bool) -> Tensor:
        real = not (values.is_complex() or self.is_complex)
        forward, inverse = (torch.fft.rfftn, torch.fft.irfftn) if real else (torch.fft.fftn, torch.fft.ifftn)
        spectrum = forward(values, dim=self.axes)
        spectrum = spectrum * spectra[..., : spectrum.shape[-1]]
        return inverse(spectrum.sum(1) if summed else spectrum, s=self.output_shape, dim=self.axes)

    def __call__(self, x: Tensor) -> Tensor:
        return self._filter(x, self.spectra, summed=True)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._filter(y[:, None], self.spectra.conj(), summed=False)

    def squared_norm(self) -> float:
        return self.original.spectra.abs().square().sum(0).max().item() * ROUNDING_MARGIN


class Convolution(ConvolutionalDictionary):
    """Circular convolution with one centred kernel. `Crop(shape, margin) @ Convolution(...)` has no wrap-around."""

    def __init__(self, kernel: Any, shape: tuple[int, ...]) -> None:
        self.kernel = constant(kernel, "the kernel")
        super().__init__(self.kernel[None], shape)
        self.input_shape = self.output_shape

    def __call__(self, x: Tensor) -> Tensor:
        return self._filter(x, self.spectra[0], summed=False)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._filter(y, self.spectra[0].conj(), summed=False)


class Fourier(Mask):
    """The unitary FFT times `mask`, with frequency zero at index 0. With `real`, the codes are real."""

    is_complex = True

    def __init__(self, mask: Any, real: bool = False) -> None:
        super().__init__(mask)
        self.real, self.axes = real, _last_axes(self.mask.dim())

    def __call__(self, x: Tensor) -> Tensor:
        return torch.fft.fftn(x, dim=self.axes, norm="ortho") * self.mask

    def adjoint(self, y: Tensor) -> Tensor:
        image = torch.fft.ifftn(y * self.mask, dim=self.axes, norm="ortho")
        return image.real if self.real else image


class MultiCoilFourier(Fourier):
    """`Fourier(mask)` of the image times each coil's sensitivity. Signals are (coils, *mask.shape)."""

    def __init__(self, mask: Any, coils: Any) -> None:
        super().__init__(mask)
        self.coils = constant(coils, "the coil sensitivities")
        if self.coils.shape[1:] != self.mask.shape or not self.coils.any():
            raise InputError(
                f"the coil sensitivities are zero or have shape {tuple(self.coils.shape)}: "
                f"give one map of the mask's shape {self.input_shape} for each coil."
            )
        self.output_shape = tuple(self.coils.shape)

    def __call__(self, x: Tensor) -> Tensor:
        return super().__call__(x[:, None] * self.coils)

    def adjoint(self, y: Tensor) -> Tensor:
        return (super().adjoint(y) * self.coils.conj()).sum(1)

    def squared_norm(self) -> float:
        return super().squared_norm() * self.original.coils.abs().square().sum(0).max().item() * ROUNDING_MARGIN

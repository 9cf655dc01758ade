"""Operators that run through the FFT: convolutions and Fourier sampling."""

import warnings
from typing import Any

import torch
from torch import Tensor

from unfold.errors import InputError
from unfold.problems.operators import ROUNDING_MARGIN, Mask, Operator
from unfold.tensors import constant

#: K-space is taken for centred where its middle holds this many times the energy of its corners.
CENTRED_RATIO = 30


def _last_axes(count: int) -> tuple[int, ...]:
    return tuple(range(-count, 0))


def divided_in_frequency(values: Tensor, power: Tensor, rho: Tensor) -> Tensor:
    """(P + ρ)⁻¹values for the circulant P with this spectrum, which must be even if the values are real."""
    axes = _last_axes(power.dim())
    if values.is_complex():
        return torch.fft.ifftn(torch.fft.fftn(values, dim=axes) / (power + rho), dim=axes)
    spectrum = torch.fft.rfftn(values, dim=axes)
    return torch.fft.irfftn(spectrum / (power[..., : spectrum.shape[-1]] + rho), s=power.shape, dim=axes)


def has_count_last(shape: tuple[int, ...]) -> bool:
    """Whether a stack of filters is square only if its last axis counts them."""
    return len(shape) == 3 and shape[0] == shape[1] != shape[2] and shape[0] > 1


def middle_over_corners(power: Tensor) -> float:
    """The energy in the middle quarter of each axis of k-space, over that in the quarter around index 0."""
    middle = corners = power
    for axis, side in enumerate(power.shape):
        offsets = torch.arange(-(side // 8), side // 8 + 1, device=power.device)
        middle = middle.index_select(axis, side // 2 + offsets)
        corners = corners.index_select(axis, offsets % side)
    return middle.sum().item() / max(corners.sum().item(), 1e-300)


class ConvolutionalDictionary(Operator):
    """Σₖ filtersₖ * xₖ, circular, with each filter centred on its entry at size // 2. Codes are (filters, *shape).

    Args:
        filters: (filters, *size), with the count first.
        shape: That of a signal.

    Raises:
        InputError: The filters are zero, or larger than a signal.

    Examples:
        >>> problems.ConvolutionalDictionary(np.ones((5, 3, 3)), (8, 8)).input_shape
        (5, 8, 8)
    """

    def __init__(self, filters: Any, shape: tuple[int, ...]) -> None:
        self.filters = constant(filters, "the filters")
        self.output_shape = tuple(shape)
        size = self.filters.shape[1:]
        if has_count_last(self.filters.shape):
            warnings.warn(
                f"the stack is taken as {len(self.filters)} filters of {size[0]}×{size[1]}: if it is {size[1]} square "
                "ones, move its last axis to the front.",
                stacklevel=2,
            )
        if len(size) != len(shape) or any(side > room for side, room in zip(size, shape, strict=True)):
            raise InputError(f"a filter of shape {tuple(size)} does not fit signals of shape {tuple(shape)}: crop it.")
        if not self.filters.any():
            raise InputError("the filter is all zeros: give one that is not.")
        self.input_shape = (len(self.filters), *shape)
        self.axes = _last_axes(len(shape))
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
    """Circular convolution with one centred kernel. `Crop(shape, margin) @ Convolution(...)` has no wrap-around.

    Args:
        kernel: An array with as many axes as `shape`.
        shape: That of a code and of a signal.

    Raises:
        InputError: The kernel is zero, or larger than a signal.

    Examples:
        >>> problems.Convolution([1, 2, 3], (4,))(torch.eye(4, dtype=torch.float64)[1:2]).round().abs().tolist()
        [[1.0, 2.0, 3.0, 0.0]]
    """

    def __init__(self, kernel: Any, shape: tuple[int, ...]) -> None:
        self.kernel = constant(kernel, "the kernel")
        super().__init__(self.kernel[None], shape)
        self.input_shape = self.output_shape

    def __call__(self, x: Tensor) -> Tensor:
        return self._filter(x, self.spectra[0], summed=False)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._filter(y, self.spectra[0].conj(), summed=False)

    def inverse(self, y: Tensor, rho: Tensor) -> Tensor:
        return divided_in_frequency(self.adjoint(y), self.spectra[0].abs() ** 2, rho)


class Fourier(Mask):
    """The unitary FFT times `mask`.

    Args:
        mask: 1 at the sampled frequencies and 0 elsewhere, in the shape of a code.
        real: Keep the codes real.
        centred: True if frequency zero and the image's origin are at size // 2, as MRI tools store them, and False if
            they are at index 0. None is False, with a note for signals that look centred.

    Examples:
        >>> operator = problems.Fourier(np.ones(4), centred=True)
        >>> operator(torch.ones(1, 4)).abs().round().tolist()
        [[0.0, 0.0, 2.0, 0.0]]
    """

    is_complex = True

    def __init__(self, mask: Any, real: bool = False, centred: bool | None = None) -> None:
        super().__init__(mask)
        self.real = real
        self.centred = centred
        self.axes = _last_axes(self.mask.dim())

    def _transform(self, fft: Any, values: Tensor) -> Tensor:
        if not self.centred:
            return fft(values, dim=self.axes, norm="ortho")
        return torch.fft.fftshift(fft(torch.fft.ifftshift(values, self.axes), dim=self.axes, norm="ortho"), self.axes)

    def __call__(self, x: Tensor) -> Tensor:
        return self._transform(torch.fft.fftn, x) * self.mask

    def adjoint(self, y: Tensor) -> Tensor:
        image = self._transform(torch.fft.ifftn, y * self.mask)
        return image.real if self.real else image

    def inverse(self, y: Tensor, rho: Tensor) -> Tensor:
        power = (torch.fft.ifftshift(self.mask) if self.centred else self.mask) ** 2
        if self.real:  # a real image's frequency is also seen through its mirror
            power = (power + power.flip(self.axes).roll([1] * power.dim(), self.axes)) / 2
        return divided_in_frequency(self.adjoint(y), power, rho)

    def check(self, b: Tensor) -> None:
        if self.centred is not None or min(self.mask.shape) < 8:
            return
        power = b[:16].abs().square().reshape(-1, *self.mask.shape).sum(0)
        if middle_over_corners(power) > CENTRED_RATIO:
            warnings.warn(
                f"the signals look like centred k-space, but {self} has frequency zero at index 0: set centred=True, "
                "or centred=False if that is meant.",
                stacklevel=2,
            )


class MultiCoilFourier(Fourier):
    """`Fourier(mask)` of the image times each coil's sensitivity. Signals are (coils, *mask.shape).

    Args:
        mask: 1 at the sampled frequencies and 0 elsewhere.
        coils: The sensitivities, (coils, *mask.shape).
        centred: As for `Fourier`.

    Raises:
        InputError: The coils do not fit the mask.

    Examples:
        >>> problems.MultiCoilFourier(np.ones((4, 6)), np.ones((8, 4, 6)), centred=True).output_shape
        (8, 4, 6)
    """

    def __init__(self, mask: Any, coils: Any, centred: bool | None = None) -> None:
        super().__init__(mask, centred=centred)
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

    def inverse(self, y: Tensor, rho: Tensor) -> Tensor:
        return self.inverse_by_steps(y, rho, 5, squared_norm=self.squared_norm())

    def squared_norm(self) -> float:
        return super().squared_norm() * self.original.coils.abs().square().sum(0).max().item() * ROUNDING_MARGIN

"""Fourier samples off the grid, through FINUFFT (Barnett, Magland and af Klinteberg 2019)."""

import math
from typing import Any

import numpy as np

from unfold.errors import InputError, optional
from unfold.problems.external import NumpyOperator
from unfold.tensors import constant

ACCURACY = 1e-9


class NonUniformFourier(NumpyOperator):
    """Σₚ xₚ·exp(−2πi·k·p) / √N at any frequencies k, with the pixel p counted from the entry at size // 2.

    On a grid it equals `Fourier(mask, centred=True)`. It needs the `nufft` extra.

    Args:
        frequencies: (..., axes), in cycles for each pixel, from −0.5 to 0.5. Signals have the leading shape.
        shape: The codes' shape, of one to three axes.
        coils: Sensitivities (coils, *shape), which give signals a first axis of coils. None for one uniform coil.

    Raises:
        InputError: The frequencies or the coils do not fit the shape.

    Examples:
        >>> spokes = np.linspace(-0.5, 0.5, 16)[:, None] * np.array([[[1, 0]], [[0.6, 0.8]]])
        >>> problems.NonUniformFourier(spokes, (16, 16)).output_shape
        (2, 16)
    """

    is_complex = True

    def __init__(self, frequencies: Any, shape: tuple[int, ...], coils: Any = None) -> None:
        optional("finufft", "nufft")
        self.frequencies = constant(frequencies, "the frequencies")
        self.input_shape = tuple(shape)
        given = tuple(self.frequencies.shape)
        if len(shape) not in (1, 2, 3) or len(given) < 2 or given[-1] != len(shape) or 0 in given:
            raise InputError(f"the frequencies have shape {given}: give (samples, {len(shape)}), for at most 3 axes.")
        if self.frequencies.is_complex() or self.frequencies.abs().max() > 0.5 + 1e-6:
            raise InputError("a frequency is complex or beyond ±0.5: give cycles for each pixel.")
        self.coils = None if coils is None else constant(coils, "the coil sensitivities")
        if self.coils is not None and self.coils.shape[1:] != self.input_shape:
            raise InputError(f"the coils have shape {tuple(self.coils.shape)}: give one map of {shape} for each.")
        self.output_shape = given[:-1] if self.coils is None else (len(self.coils), *given[:-1])
        self.maps = np.ones((1, *shape)) if self.coils is None else self.coils.numpy()
        self.angles = tuple(np.ascontiguousarray(2 * np.pi * self.frequencies.numpy().reshape(-1, len(shape)).T))

    def _transform(self, kind: int, values: np.ndarray, **options: Any) -> np.ndarray:
        function = getattr(optional("finufft", "nufft"), f"nufft{len(self.input_shape)}d{kind}")
        # Its own threads would spin against PyTorch's.
        result = function(*self.angles, np.ascontiguousarray(values, complex), eps=ACCURACY, nthreads=1, **options)
        return result / math.sqrt(math.prod(self.input_shape))

    def multiply(self, rows: np.ndarray) -> np.ndarray:
        images = rows.reshape(-1, 1, *self.input_shape) * self.maps
        return self._transform(2, images.reshape(-1, *self.input_shape), isign=-1).reshape(len(rows), -1)

    def multiply_adjoint(self, rows: np.ndarray) -> np.ndarray:
        images = self._transform(1, rows.reshape(-1, len(self.angles[0])), n_modes=self.input_shape, isign=1)
        return (images.reshape(len(rows), *self.maps.shape) * self.maps.conj()).sum(1).reshape(len(rows), -1)

"""Parallel-beam tomography."""

import math
import warnings
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfold.errors import InputError, check_count, is_number
from unfold.problems.adjoints import LinearMap
from unfold.problems.operators import Operator
from unfold.storage import check_fits
from unfold.tensors import constant

#: A pixel's shadow reaches at most this many detectors.
TAPS = 3


class Radon(Operator):
    """Line integrals of a square image, each averaged over a detector as wide as a pixel. Signals are sinograms.

    At 0° the rays run down the columns, and the angle turns as in scikit-image. The axis is the image's middle.

    Args:
        size: The image's side.
        angles: In degrees, or a count of angles that are even over 180°.
        detectors: How many there are. By default they cover the image's diagonal.
        centre: Where the axis falls, counted in detectors from 0. The default is their middle.

    Raises:
        InputError: An argument is out of its range, or the sparse matrix would not fit the memory.

    Examples:
        >>> problems.Radon(2, [0, 90], detectors=2)(torch.tensor([[[1.0, 2.0], [3.0, 4.0]]])).round().tolist()
        [[[4.0, 6.0], [7.0, 3.0]]]
    """

    def __init__(self, size: int, angles: Any, detectors: int | None = None, centre: float | None = None) -> None:
        self.size = check_count("size", size)
        if np.ndim(angles) == 0:
            angles = np.linspace(0, 180, check_count("angles", angles), endpoint=False)
        self.angles = constant(angles, "the angles")
        if self.angles.dim() != 1 or not len(self.angles) or self.angles.is_complex():
            raise InputError(f"the angles have shape {tuple(self.angles.shape)}: give a list in degrees, or a count.")
        usual = self.size + 2 * math.ceil(self.size * (math.sqrt(2) - 1) / 2)
        count = usual if detectors is None else check_count("detectors", detectors)
        if centre is not None and not (is_number(centre) and -1 < centre < count):
            raise InputError(f"centre is {centre!r}: give the axis's place among the detectors, 0 to {count - 1}.")
        self.axis = (count - 1) / 2 if centre is None else float(centre)
        self.input_shape = (self.size, self.size)
        self.output_shape = (len(self.angles), count)
        check_fits("the Radon transform's matrix", (len(self.angles), self.size, self.size, TAPS), 16)

    def _shadows(self, radians: float) -> Any:
        """One angle's rows of the matrix: the share of each pixel that lies in each detector's strip."""
        from scipy import sparse

        offsets = np.arange(self.size) - (self.size - 1) / 2
        places = (self.axis + offsets * math.cos(radians) - offsets[:, None] * math.sin(radians)).ravel()
        narrow, wide = sorted(max(abs(side), 1e-4) for side in (math.cos(radians), math.sin(radians)))
        first = np.rint(places).astype(np.int32) - 1
        edges = first + np.arange(TAPS + 1)[:, None] - 0.5 - places
        # A shadow is a trapezoid, whose integral is four parabolas.
        corners = [(side * wide + end * narrow, side * end) for side in (1, -1) for end in (1, -1)]
        below = sum(sign * (edges + corner / 2).clip(0) ** 2 for corner, sign in corners) / (2 * narrow * wide)
        shares = np.diff(below, axis=0)
        detectors = first + np.arange(TAPS, dtype=np.int32)[:, None]
        kept = (shares > 1e-9) & (detectors >= 0) & (detectors < self.output_shape[1])
        entries = (shares[kept], (detectors[kept], kept.nonzero()[1].astype(np.int32)))
        return sparse.csr_array(entries, shape=(self.output_shape[1], self.size**2))

    @cached_property
    def _csr(self) -> Any:
        from scipy import sparse

        return sparse.vstack([self._shadows(angle) for angle in self.angles.deg2rad().tolist()], format="csr")

    @cached_property
    def _matrices(self) -> list[Tensor]:
        """A and Aᵀ, each by rows, in this copy's precision."""
        matrix = self.original._csr
        wrap = torch.from_numpy
        with warnings.catch_warnings(), torch.inference_mode(False):
            warnings.simplefilter("ignore")  # PyTorch calls the format beta
            return [
                torch.sparse_csr_tensor(wrap(m.indptr), wrap(m.indices), wrap(m.data), m.shape).to(self.angles)
                for m in (matrix, matrix.T.tocsr())
            ]

    def _product(self, values: Tensor, is_adjoint: bool) -> Tensor:
        if values.is_complex():
            return torch.complex(self._product(values.real, is_adjoint), self._product(values.imag, is_adjoint))
        columns = self.like(values)._matrices[is_adjoint] @ values.flatten(1).T.contiguous()
        return columns.T.contiguous().unflatten(1, self.input_shape if is_adjoint else self.output_shape)

    def __call__(self, x: Tensor) -> Tensor:
        return LinearMap.apply(x, lambda values: self._product(values, False), self.adjoint)

    def adjoint(self, y: Tensor) -> Tensor:
        return LinearMap.apply(y, lambda values: self._product(values, True), self)

    def squared_norm(self) -> float:
        return self.estimated_squared_norm() * 1.001  # the top eigenvalue stands well apart, so Lanczos is exact

    def inverse(self, y: Tensor, rho: Tensor) -> Tensor:
        """Filtered back-projection: Aᵀ(AAᵀ + ρ)⁻¹y, with AAᵀ taken as one convolution along the detectors."""
        padded = 2 * self.output_shape[1]
        filtered = torch.fft.ifft(torch.fft.fft(y, padded) / (self.like(y)._response + rho))
        filtered = filtered[..., : self.output_shape[1]]
        return self.adjoint(filtered if y.is_complex() else filtered.real)

    @cached_property
    def _response(self) -> Tensor:
        """A bound on AAᵀ at each frequency: one ray's length, and more where neighbouring angles see the same."""
        with torch.inference_mode(False):
            frequencies = torch.fft.fftfreq(2 * self.output_shape[1], device="cpu").abs().clamp(min=1e-9)
            spacing = self.original.angles.remainder(180).sort().values.diff().deg2rad()
            density = 1 / spacing[spacing > 0].median() if (spacing > 0).any() else 0
            overlap = torch.hypot(
                density / frequencies.double(), torch.full_like(frequencies, 1.2 * self.size).double()
            )
            return overlap.clamp(max=self.squared_norm()).to(self.angles)

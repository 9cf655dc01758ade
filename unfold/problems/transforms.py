"""Orthogonal transforms, from signals to their coefficients. The adjoint is the inverse."""

import numpy as np
import torch
from torch import Tensor

from unfold.errors import InputError, check_count, optional, unknown
from unfold.problems.operators import Operator, matmul


class OrthogonalTransform(Operator):
    """Levels of one orthogonal matrix for each axis. Each level acts on the leading corner that its matrices fit."""

    def __init__(self, levels: list[list[Tensor]]) -> None:
        self.matrices = levels
        self.input_shape = self.output_shape = tuple(len(matrix) for matrix in levels[0])

    @staticmethod
    def _apply(x: Tensor, matrices: list[Tensor]) -> Tensor:
        corner = (slice(None), *(slice(len(matrix)) for matrix in matrices))
        part = x[corner]
        for matrix in matrices:  # each product takes the first axis and leaves it last
            part = matmul(part.movedim(1, -1), matrix)
        if part.shape == x.shape:
            return part
        x = x.clone()
        x[corner] = part
        return x

    def __call__(self, x: Tensor) -> Tensor:
        for level in self.matrices:
            x = self._apply(x, [matrix.T for matrix in level])
        return x

    def adjoint(self, y: Tensor) -> Tensor:
        for level in reversed(self.matrices):
            y = self._apply(y, level)
        return y

    def squared_norm(self) -> float:
        return 1.0


class DCT(OrthogonalTransform):
    """The orthonormal DCT-II along every axis.

    Args:
        shape: That of a code.

    Examples:
        >>> problems.DCT((4,))(torch.ones(1, 4, dtype=torch.float64))[0, 0].round(decimals=6).item()
        2.0
    """

    def __init__(self, shape: tuple[int, ...]) -> None:
        from scipy.fft import dct

        super().__init__([[torch.from_numpy(dct(np.eye(side), axis=0, norm="ortho")) for side in shape]])


class Wavelet(OrthogonalTransform):
    """A periodic orthogonal wavelet transform from PyWavelets, with the coarsest band in the leading corner.

    Args:
        shape: That of a code. Sides may be odd.
        wavelet: Haar's, or one of the families db, sym and coif.
        levels: How often the coarse band is halved.

    Raises:
        InputError: The wavelet is not orthogonal, or the levels do not fit.

    Examples:
        >>> problems.Wavelet((33, 20), "db2", levels=2).output_shape
        (33, 20)
    """

    def __init__(self, shape: tuple[int, ...], wavelet: str = "db4", levels: int = 3) -> None:
        pywt = optional("pywt", "imaging")
        orthogonal = [name for family in ("haar", "db", "sym", "coif") for name in pywt.wavelist(family)]
        if wavelet not in orthogonal:
            raise unknown("orthogonal wavelet", wavelet, orthogonal)
        if 2 ** (check_count("levels", levels) - 1) >= max(shape):
            raise InputError(f"{levels} wavelet levels do not fit the shape {tuple(shape)}: use fewer.")

        def analysis(side: int) -> Tensor:
            """The approximations, then the details. An odd side's last entry passes as one more approximation."""
            even = side - side % 2
            identity = np.eye(side)
            if not even:
                return torch.from_numpy(identity)
            approximations, details = pywt.dwt(identity[:even], wavelet, mode="periodization", axis=0)
            return torch.from_numpy(np.vstack([approximations, identity[even:], details]))

        super().__init__([[analysis(-(-side // 2**level)) for side in shape] for level in range(levels)])

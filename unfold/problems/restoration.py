"""Images behind an operator: the problem of a learned prior, which has a noise level in place of a penalty and λ."""

import math
from typing import Any

import torch
from torch import Tensor

from unfold.errors import InputError
from unfold.problems.constraints import NoPenalty
from unfold.problems.fourier import Convolution, divided_in_frequency
from unfold.problems.operators import Dense, Operator
from unfold.problems.problem import Problem

#: Under this ρ, as for a picture with no noise but its rounding, the edges of a blur take twice the steps.
SLIGHT_RHO = 2e-3


class Restoration(Problem):
    """b = Ax + white noise. `noise` is its standard deviation: a number, or one for each signal of a batch.

    For complex signals, that is √E|noise|².
    """

    def __init__(self, operator: Any, noise: float | Tensor = 0.0) -> None:
        super().__init__(operator, penalty=NoPenalty())
        self.noise = noise

    def __repr__(self) -> str:
        level = f", noise {self.noise:.3g}" if isinstance(self.noise, float) else ""
        return f"{self.operator} ({'×'.join(map(str, self.code_shape))}{level})"


class Identity(Operator):
    def __init__(self, shape: tuple[int, ...]) -> None:
        self.input_shape = self.output_shape = tuple(shape)

    def __call__(self, x: Tensor) -> Tensor:
        return x

    def adjoint(self, y: Tensor) -> Tensor:
        return y

    def squared_norm(self) -> float:
        return 1.0


class Flatten(Identity):
    """An image as a vector, for an operator that takes those."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.input_shape = tuple(shape)
        self.output_shape = (math.prod(shape),)

    def __call__(self, x: Tensor) -> Tensor:
        return x.flatten(1)

    def adjoint(self, y: Tensor) -> Tensor:
        return y.unflatten(1, self.input_shape)


class RealPart(Identity):
    """Keeps the image of a complex operator real."""

    def adjoint(self, y: Tensor) -> Tensor:
        return y.real


class Window(Operator):
    """The part of an image, of shape `inner`, that starts at `corner`."""

    def __init__(self, shape: tuple[int, ...], inner: tuple[int, ...], corner: tuple[int, ...]) -> None:
        self.input_shape = tuple(shape)
        self.output_shape = tuple(inner)
        (top, left) = corner
        (rows, columns) = inner
        #: In the order of `torch.nn.functional.pad`.
        self.margins = [left, shape[1] - columns - left, top, shape[0] - rows - top]

    def __call__(self, x: Tensor) -> Tensor:
        return torch.nn.functional.pad(x, [-margin for margin in self.margins])

    def adjoint(self, y: Tensor) -> Tensor:
        return torch.nn.functional.pad(y, self.margins)

    def extended(self, y: Tensor) -> Tensor:
        """As the adjoint, but with the nearest pixel in place of zeros."""
        return torch.nn.functional.pad(y[:, None], self.margins, mode="replicate")[:, 0]

    def squared_norm(self) -> float:
        return 1.0


class Blur(Operator):
    """A photograph of `shape`, blurred from a scene that is larger by the kernel's reach, so nothing wraps around."""

    def __init__(self, kernel: Any, shape: tuple[int, ...]) -> None:
        from scipy.fft import next_fast_len

        reach = tuple(side // 2 for side in kernel.shape)
        scene = tuple(next_fast_len(side + 2 * margin, real=True) for side, margin in zip(shape, reach, strict=True))
        self.convolution = Convolution(kernel, scene)
        self.window = Window(scene, shape, reach)
        self.input_shape = scene
        self.output_shape = tuple(shape)
        self.is_complex = self.convolution.is_complex

    def __call__(self, x: Tensor) -> Tensor:
        return self.window(self.convolution(x))

    def adjoint(self, y: Tensor) -> Tensor:
        return self.convolution.adjoint(self.window.adjoint(y))

    def inverse(self, y: Tensor, rho: Tensor) -> Tensor:
        power = self.convolution.spectra[0].abs() ** 2  # exact but for the edges
        steps = 20 if rho.min() < SLIGHT_RHO else 10
        return self.inverse_by_steps(y, rho, steps, lambda v: divided_in_frequency(v, power, rho))

    def squared_norm(self) -> float:
        return self.convolution.squared_norm()


class WrappedBlur(Convolution):
    """A convolution that is known to be a blur, and so takes a blur's schedule."""


class BlockSensing(Operator):
    """One matrix on each square block of an image, flattened row by row. Signals are (*blocks, measurements)."""

    def __init__(self, matrix: Any, blocks: tuple[int, ...]) -> None:
        self.dense = Dense(matrix)
        count, pixels = self.dense.matrix.shape
        self.side = math.isqrt(pixels)
        if self.side**2 != pixels:
            raise InputError(
                f"the matrix has {pixels} columns, which is no square block: give one column for each pixel."
            )
        self.blocks = tuple(blocks)
        self.input_shape = tuple(self.side * along for along in blocks)
        self.output_shape = (*blocks, count)
        self.is_complex = self.dense.is_complex

    def to_blocks(self, x: Tensor) -> Tensor:
        rows, columns = self.blocks
        return x.reshape(-1, rows, self.side, columns, self.side).transpose(2, 3).reshape(-1, self.side**2)

    def from_blocks(self, blocks: Tensor) -> Tensor:
        return blocks.reshape(-1, *self.blocks, self.side, self.side).transpose(2, 3).reshape(-1, *self.input_shape)

    def __call__(self, x: Tensor) -> Tensor:
        return self.dense(self.to_blocks(x)).reshape(-1, *self.output_shape)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.from_blocks(self.dense.adjoint(y.reshape(-1, y.shape[-1])))

    def inverse(self, y: Tensor, rho: Tensor) -> Tensor:
        of_blocks = rho.reshape(-1).expand(len(y)).repeat_interleave(math.prod(self.blocks))
        return self.from_blocks(self.dense.inverse(y.reshape(-1, y.shape[-1]), of_blocks))

    def squared_norm(self) -> float:
        return self.dense.squared_norm()

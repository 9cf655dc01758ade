"""Deblurring with total variation (after Beck and Teboulle 2009)."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from unfold.datasets.source import Samples
from unfold.datasets.synthetic import gaussian
from unfold.datasets.tiled import Tiled, means
from unfold.errors import InputError, check_positive
from unfold.io.layout import read_tensor
from unfold.problems import Convolution, Crop, Operator, Problem, TotalVariation
from unfold.tensors import to_single


@dataclass(frozen=True, kw_only=True)
class Deblur(Tiled):
    """A Gaussian blur of `blur` pixels, or the user's `kernel` scaled to sum 1. `noise` is a standard deviation.

    A code is larger than its tile by the kernel's reach, so nothing wraps around and a real photograph fits the model.
    """

    kind: ClassVar[str] = "deblur"
    naive_name: ClassVar[str] = "blurred"
    scene_side: ClassVar[int] = 160
    default_sizes: ClassVar[dict[str, int]] = {"train": 2000, "validation": 32, "test": 32}
    operator_keys = ("blur", "kernel", "size")

    size: int = 40
    blur: float = 1.6
    kernel: Any = None
    noise: float = 0.005

    def __post_init__(self) -> None:
        super().__post_init__()
        check_positive("data.blur", self.blur)
        check_positive("data.noise", self.noise, or_zero=True)

    @cached_property
    def _kernel(self) -> Tensor:
        if self.kernel is None:
            reach = max(1, round(2.5 * self.blur))
            profile = torch.exp(-((torch.arange(-reach, reach + 1).double() / self.blur) ** 2) / 2)
            kernel = torch.outer(profile, profile)
        elif (kernel := read_tensor(self.kernel, "kernel")).dim() != 2 or kernel.is_complex() or kernel.sum() <= 0:
            raise InputError(f"data.kernel of shape {tuple(kernel.shape)} is no blur: give a real 2-D array of sum 1.")
        return kernel / kernel.sum()

    def problem(self, lam: float) -> Problem:
        margin = max(self._kernel.shape) // 2
        shape = (self.size + 2 * margin,) * 2
        blur = Crop(shape, margin) @ Convolution(self._kernel, shape)
        return Problem(blur, penalty=TotalVariation(inner_iterations=2), lam=lam)

    def _margin(self, problem: Problem) -> int:
        return (problem.code_shape[0] - self.size) // 2

    def readout(self, problem: Problem) -> Operator:
        return Crop(problem.code_shape, self._margin(problem))

    def samples(self, problem: Problem, split: str) -> Samples:
        rng = self.rng(split)
        wide = self.crops(split, rng, self.count(split), problem.code_shape[0])
        blurred = problem.operator.like(wide)(wide) + self.noise * gaussian(rng, (len(wide), self.size, self.size))
        return Samples(blurred - means(blurred), self.readout(problem)(wide) - means(blurred))

    def degrade(self, problem: Problem, image: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """By the operator's own response to a point, since a stored network outlives its kernel's file."""
        margin = self._margin(problem)
        point = torch.zeros(1, *problem.signal_shape, dtype=torch.float64)
        point[0, 0, 0] = 1
        kernel = problem.operator.adjoint(point)[0, : 2 * margin + 1, : 2 * margin + 1].flip(0, 1)
        wide = to_single(np.pad(image, margin, "symmetric"))[None]
        blur = Crop(wide.shape[1:], margin) @ Convolution(kernel, wide.shape[1:])
        return (blur.like(wide)(wide)[0] + self.noise * gaussian(rng, image.shape)).numpy()

    @property
    def stride(self) -> int:
        return self.size * 3 // 4

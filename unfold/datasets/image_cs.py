"""Block compressive sensing: each block of an image is measured by one random matrix with orthonormal rows."""

import warnings
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from unfold.datasets.application import Encoder, Scene
from unfold.datasets.tiled import Tiled, cosine_dictionary
from unfold.errors import InputError, is_number
from unfold.io.layout import read_tensor
from unfold.problems import L1, Dense, Operator, Problem
from unfold.problems.problem import dictionary
from unfold.tensors import to_single


@dataclass(frozen=True, kw_only=True)
class ImageCS(Tiled):
    """A measurement is (block rows, block columns, ratio·size²). `matrix` is the user's own sensing matrix."""

    kind: ClassVar[str] = "image_cs"
    default_sizes: ClassVar[dict[str, int]] = {"train": 30_000, "validation": 2000, "test": 2000}
    operator_keys = ("ratio", "size", "matrix")

    size: int = 16
    ratio: float = 0.25
    matrix: Any = None
    snr_db: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (is_number(self.ratio) and 0 < self.ratio <= 1):
            raise InputError(f"data.ratio is {self.ratio!r}: give a share above 0 and at most 1.")

    def problem(self, lam: float) -> Problem:
        pixels = self.size**2
        if self.matrix is None:
            rows = self.rng("setup").standard_normal((pixels, max(1, round(self.ratio * pixels))))
            sensing = torch.from_numpy(np.linalg.qr(rows)[0].T.copy())
        elif (sensing := read_tensor(self.matrix, "matrix").double()).shape[1:] != (pixels,):
            raise InputError(
                f"data.matrix has shape {tuple(sensing.shape)}: give {pixels} columns, or change data.size."
            )
        # Photographs have most of their energy at low frequencies, which are therefore penalised less. The block's
        # mean is one more unknown, with almost no penalty.
        frequency = torch.hypot(*torch.meshgrid([torch.arange(self.size).double()] * 2, indexing="ij")).flatten()
        return Problem(sensing @ self._basis(), penalty=L1((frequency + 0.1) / frequency.mean()), lam=lam)

    def _basis(self) -> Tensor:
        return cosine_dictionary(self.size, self.size)

    def readout(self, problem: Problem) -> Operator:
        return Dense(self._basis())

    def sensing(self, problem: Problem) -> Operator:
        return Dense(dictionary(problem).matrix @ self._basis().T)

    def degrade(self, problem: Problem, image: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        padded = to_single(np.pad(image, [(0, -length % self.size) for length in image.shape], "symmetric"))
        blocks = padded.unfold(0, self.size, self.size).unfold(1, self.size, self.size).flatten(2)
        return self.measure(problem, blocks.flatten(0, 1), rng).unflatten(0, blocks.shape[:2]).numpy()

    def scenes(self, problem: Problem) -> list[Scene]:
        scenes = super().scenes(problem)
        whole = [[length // self.size for length in scene.truth.shape] for scene in scenes]
        return [
            Scene(name, truth[: rows * self.size, : columns * self.size], measurement[:rows, :columns])
            for (name, truth, measurement), (rows, columns) in zip(scenes, whole, strict=True)
        ]

    def reconstruct(self, problem: Problem, measurement: np.ndarray, encode: Encoder) -> np.ndarray:
        rows, columns, _ = measurement.shape
        blocks = self.estimate(problem, to_single(measurement).flatten(0, 1), encode)
        return blocks.reshape(rows, columns, self.size, self.size).transpose(1, 2).reshape(rows * self.size, -1).numpy()

    def from_image(self, problem: Problem, plane: np.ndarray, encode: Encoder) -> np.ndarray:
        warnings.warn("an image is no measurement, so its measurement is simulated first.", stacklevel=1)
        image = self.reconstruct(problem, self.degrade(problem, plane, self.rng("test")), encode)
        return image[: plane.shape[0], : plane.shape[1]]

    def check_measurement(self, problem: Problem, array: np.ndarray, source: str) -> None:
        if array.shape[2:] != problem.signal_shape or np.iscomplexobj(array):
            raise InputError(
                f"{source} is {array.dtype} of shape {array.shape}, which does not fit the trained operator: "
                f"give real measurements of shape (block rows, block columns, {problem.signal_shape[0]})."
            )

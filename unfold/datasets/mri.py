"""Undersampled multi-coil MRI, sparse in wavelets (after Lustig, Donoho and Pauly 2007)."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from unfold.datasets.application import Application
from unfold.datasets.photo_files import photographs
from unfold.errors import check_choice, check_count, check_positive, optional
from unfold.io.layout import read_tensor
from unfold.problems import MultiCoilFourier, Problem, TransformL1, Wavelet
from unfold.storage import check_fits
from unfold.tensors import to_single


def grid(shape: tuple[int, ...]) -> list[np.ndarray]:
    """Row and column coordinates, from −1 to 1."""
    return list(np.meshgrid(*(np.linspace(-1, 1, side) for side in shape), indexing="ij"))


def phantom(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    """A head in the manner of Shepp and Logan's: a bright shell around shaded tissue, with random ellipses."""
    rows, columns = grid(shape)

    def ellipse(centre: np.ndarray, axes: np.ndarray, angle: float) -> np.ndarray:
        point = (rows - centre[0] + 1j * (columns - centre[1])) * np.exp(1j * angle)
        outside = (np.hypot(point.real / axes[0], point.imag / axes[1]) - 1) * axes.min() * min(shape) / 2
        return np.clip(0.5 - outside, 0, 1)  # an edge one pixel wide

    centre = rng.uniform(-0.05, 0.05, 2)
    axes = rng.uniform([0.78, 0.6], [0.92, 0.8])
    angle = rng.normal(0, 0.15)
    brain = ellipse(centre, axes - rng.uniform(0.06, 0.1), angle)
    tissue = rng.uniform(0.3, 0.5) + rng.normal(0, 0.08) * rows + rng.normal(0, 0.08) * columns
    for _ in range(rng.integers(6, 14)):
        tissue += rng.uniform(-0.25, 0.35) * ellipse(
            rng.uniform(-0.5, 0.5, 2), rng.uniform(0.04, 0.3, 2), rng.uniform(0, 3)
        )
    return (ellipse(centre, axes, angle) - brain) * rng.uniform(0.7, 1) + brain * tissue.clip(0, 1)


@dataclass(frozen=True, kw_only=True)
class MRI(Application):
    """`mask` and `coils` are the user's files, or are simulated. `images` is a folder of magnitude images, or None.

    A measurement is (coils, rows, columns) of k-space, with frequency zero at index 0 and zeros off the mask.
    """

    kind: ClassVar[str] = "mri"
    naive_name: ClassVar[str] = "zero-filled"
    default_sizes: ClassVar[dict[str, int]] = {"train": 600, "validation": 16, "test": 24}
    operator_keys: ClassVar[tuple[str, ...]] = ("size", "acceleration", "pattern", "coil_count", "mask", "coils")

    size: int = 64
    acceleration: float = 6
    pattern: str = "points"
    coil_count: int = 4
    mask: Any = None
    coils: Any = None
    images: Any = None
    snr_db: float | None = 30

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("data.size", self.size, least=8)
        check_count("data.coil_count", self.coil_count)
        check_choice("data.pattern", self.pattern, "points", "lines")
        check_positive("data.acceleration", self.acceleration)

    def encoding(self) -> MultiCoilFourier:
        check_fits("the k-space of data.coil_count × data.size²", (self.coil_count, self.size, self.size), 16)
        coils = None if self.coils is None else read_tensor(self.coils, "coils")
        shape = (self.size, self.size) if coils is None else tuple(coils.shape[-2:])
        mask = self._drawn_mask(shape) if self.mask is None else read_tensor(self.mask, "mask")
        return MultiCoilFourier(mask, self._ring_of_coils(tuple(mask.shape)) if coils is None else coils)

    def _drawn_mask(self, shape: tuple[int, ...]) -> np.ndarray:
        """All of the centre, and ever fewer further out: points, as in a 3-D scan's cross-section, or whole lines."""
        rows, columns = np.meshgrid(*map(np.fft.fftfreq, shape), indexing="ij")
        distance = np.hypot(rows, columns) if self.pattern == "points" else abs(rows[:, :1])
        chance = np.where(distance < 0.05, 1e6, 1 / (distance + 0.1) ** 2).ravel()
        count = int(np.clip(round(len(chance) / self.acceleration), 1, len(chance)))
        mask = np.zeros(distance.shape)
        mask.flat[self.rng("setup").choice(len(chance), count, replace=False, p=chance / chance.sum())] = 1
        return np.broadcast_to(mask, shape)

    def _ring_of_coils(self, shape: tuple[int, ...]) -> np.ndarray:
        rows, columns = grid(shape)
        places = 1.5 * np.exp(2j * np.pi * (np.arange(self.coil_count) + 0.3) / self.coil_count)
        fields = 1 / (rows + 1j * columns - places[:, None, None])  # the field of a straight wire
        return fields / np.linalg.norm(fields, axis=0)

    def problem(self, lam: float) -> Problem:
        encoding = self.encoding()
        return Problem(encoding, penalty=TransformL1(Wavelet(encoding.input_shape, "db2", 3)), lam=lam)

    def truths(self, problem: Problem, split: str, rng: np.random.Generator, count: int) -> Tensor:
        shape = self.sensing(problem).input_shape
        check_fits("the set of measurements", (count, *problem.signal_shape), 32)
        if self.images is None:
            magnitudes = [phantom(rng, shape) for _ in range(count)]
        else:
            resize = optional("skimage.transform", "imaging").resize
            images = [resize(image, shape) for image in photographs(self.images, split).values()]
            magnitudes = [images[index % len(images)] for index in range(count)]
        rows, columns = grid(shape)
        terms = np.stack([np.ones(shape), rows, columns, rows * columns, rows**2, columns**2])
        phases = np.tensordot(rng.normal(0, [2, 0.5, 0.5, 0.3, 0.3, 0.3], (count, 6)), terms, 1)
        return to_single(torch.from_numpy(np.stack(magnitudes) * np.exp(1j * phases)))

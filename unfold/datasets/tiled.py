"""Applications that train on small tiles of photographs, and reconstruct an image of any size tile by tile."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from unfold.datasets.application import Application, Encoder, Scene
from unfold.datasets.photo_files import photographs, random_crops
from unfold.errors import InputError, check_count
from unfold.io.files import read_array
from unfold.io.images import Image, is_image_file, read_image, write_image
from unfold.io.writers import write_rows
from unfold.priors.tiles import blended, sliding_spans
from unfold.problems import Problem
from unfold.tensors import as_tensor, per_signal, to_single


def cosine_dictionary(side: int, atoms_per_side: int) -> Tensor:
    """The overcomplete 2-D DCT, with unit columns. The first atom is constant, and the others have no mean."""
    waves = torch.cos(
        torch.pi * torch.outer(torch.arange(side) + 0.5, torch.arange(atoms_per_side)).double() / atoms_per_side
    )
    waves[:, 1:] -= waves[:, 1:].mean(0)
    waves /= waves.norm(dim=0)
    return torch.kron(waves, waves)


def means(tiles: Tensor) -> Tensor:
    return per_signal(tiles.flatten(1).mean(1), tiles)


@dataclass(frozen=True, kw_only=True)
class Tiled(Application):
    """By default, a measurement is an image of the truth's size. `images` is a folder, or None for scikit-image's."""

    #: The report shows the middle of each test image, up to this many pixels a side.
    scene_side: ClassVar[int] = 256
    images: Any = None
    size: int

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("data.size", self.size, least=4)

    def truths(self, problem: Problem, split: str, rng: np.random.Generator, count: int) -> Tensor:
        return self.crops(split, rng, count, self.size).flatten(1)

    def crops(self, split: str, rng: np.random.Generator, count: int, side: int) -> Tensor:
        return to_single(random_crops(list(photographs(self.images, split, side).values()), rng, count, side))

    def degrade(self, problem: Problem, image: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The measurement of a whole image."""
        raise NotImplementedError

    def scenes(self, problem: Problem) -> list[Scene]:
        scenes: list[Scene] = []
        for name, image in list(photographs(self.images, "test").items())[:2]:
            top, left = (max(0, (length - self.scene_side) // 2) for length in image.shape)
            truth = image[top : top + self.scene_side, left : left + self.scene_side]
            scenes.append(Scene(name, truth, self.degrade(problem, truth, self.rng("test", len(scenes) + 1))))
        return scenes

    def estimate_tiles(self, problem: Problem, tiles: Tensor, encode: Encoder) -> Tensor:
        """The problem sees each tile without its measured mean, which is then put back."""
        if encode is None:
            return tiles
        centred = (tiles - means(tiles)).reshape(-1, *problem.signal_shape)
        return self.estimate(problem, centred, encode).reshape(tiles.shape) + means(tiles)

    def reconstruct(self, problem: Problem, measurement: np.ndarray, encode: Encoder) -> np.ndarray:
        """Overlapping tiles, blended with weights that fall towards their edges."""
        size = self.size
        padding = [(0, max(size - length, -(length - size) % self.stride)) for length in measurement.shape]
        padded = to_single(np.pad(measurement, padding, "symmetric"))

        def results(rows: slice) -> Tensor:
            return self.estimate_tiles(problem, padded[rows].unfold(1, size, self.stride).transpose(0, 1), encode)

        rows, columns = (sliding_spans(length, size, self.stride) for length in padded.shape)
        image = blended(results, rows, columns)
        return image[: measurement.shape[0], : measurement.shape[1]].numpy()

    @property
    def stride(self) -> int:
        return max(1, self.size // 4)

    def from_image(self, problem: Problem, plane: np.ndarray, encode: Encoder) -> np.ndarray:
        """The reconstruction of one channel of an image file."""
        return self.reconstruct(problem, plane, encode)

    def check_measurement(self, problem: Problem, array: np.ndarray, source: str) -> None:
        if array.ndim != 2 or np.iscomplexobj(array):
            raise InputError(f"{source} is {array.dtype} of shape {array.shape}: give an image, or a real 2-D array.")

    def restore(self, problem: Problem, measurements: np.ndarray, encode: Encoder, name: str) -> np.ndarray:
        array = as_tensor(measurements, name).numpy()
        self.check_measurement(problem, array, name)
        return self.reconstruct(problem, array, encode)

    def convert(self, problem: Problem, source: str, output: Path, encode: Encoder) -> None:
        if is_image_file(source):
            given = read_image(source)
            image = given._replace(channels=np.stack([self.from_image(problem, c, encode) for c in given.channels]))
        else:
            image = Image(self.restore(problem, read_array(source), encode, source)[None])
        if is_image_file(output):
            return write_image(output, image)
        pixels = image.channels[0] if len(image.channels) == 1 else np.moveaxis(image.channels, 0, 2)
        write_rows(output, [pixels], pixels.shape)

"""The photographs that applications train and test on."""

import hashlib
from pathlib import Path

import numpy as np
import torch
from torch.nn.functional import avg_pool2d

from unfold.errors import InputError, check_count, optional
from unfold.io.images import IMAGE_SUFFIXES, Image, read_image, write_image
from unfold.storage import check_fits

__all__ = [
    "IMAGE_SUFFIXES",
    "Image",
    "image_files",
    "photographs",
    "random_crops",
    "read_image",
    "split_files",
    "write_image",
]

#: Photographs that come inside scikit-image's package.
PHOTOGRAPHS = {
    "train": ("astronaut", "rocket", "coins", "brick", "moon"),
    "validation": ("coffee",),
    "test": ("camera", "chelsea"),
}


def image_files(folder: Path) -> list[Path]:
    return [path for path in sorted(folder.iterdir()) if path.suffix.lower() in IMAGE_SUFFIXES and path.name[0] != "."]


def photographs(
    folder: str | Path | None, split: str, least_side: int = 1, held_out: int | None = None
) -> dict[str, np.ndarray]:
    """The grey images of one split, by name. No image is in two splits, not even as a copy under another name."""
    if folder is None:
        data = optional("skimage.data", "imaging")
        pixels = {name: np.atleast_3d(getattr(data, name)()).astype(np.float32) / 255 for name in PHOTOGRAPHS[split]}
        images = {name: Image(np.moveaxis(values, 2, 0)).grey() for name, values in pixels.items()}
    else:
        images = {path.name: read_image(path).grey() for path in _split(Path(folder), held_out)[split]}
    for name, image in images.items():
        if min(image.shape) < least_side:
            raise InputError(
                f"{name} is {image.shape[0]}×{image.shape[1]}: give images of {least_side} pixels a side or more."
            )
    return images


def colour_photographs(folder: str | Path, key: str = "colour_images", reduction: int = 2) -> list[np.ndarray]:
    """As bytes of (rows, columns, 3). Half their size takes out most of their own noise."""
    paths = image_files(Path(folder)) if Path(folder).is_dir() else []
    if not paths:
        raise InputError(f"{folder} is no folder of pictures: give data.{key} one with PNG, JPEG or TIFF files.")
    images = []
    for path in paths:
        channels = read_image(path).channels
        if len(channels) != 3 or min(channels.shape[1:]) < 32:
            raise InputError(f"{path} is grey or tiny: take it out of data.{key}.")
        reduced = avg_pool2d(torch.from_numpy(channels), reduction).permute(1, 2, 0)
        images.append(reduced.mul(255).round().clamp(0, 255).byte().contiguous().numpy())
    return images


def _split(folder: Path, held_out: int | None) -> dict[str, list[Path]]:
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder: give data.images a folder of PNG, JPEG or TIFF files.")
    return split_files(folder, image_files(folder), "images", held_out)


def split_files(folder: Path, paths: list[Path], kind: str, held_out: int | None = None) -> dict[str, list[Path]]:
    """By their content, so that the splits stay the same wherever the files go."""
    by_content = {}
    for path in paths:
        with path.open("rb") as file:
            by_content[hashlib.file_digest(file, "sha256").digest()] = path
    shuffled = [by_content[digest] for digest in sorted(by_content)]
    if len(shuffled) < 3:
        raise InputError(f"{folder} has {len(shuffled)} distinct {kind}: give at least 3, to train, validate and test.")
    if held_out is not None:
        by_name = sorted(shuffled)
        if not 2 <= check_count("data.held_out", held_out) < len(by_name):
            raise InputError(
                f"data.held_out is {held_out}: give from 2 to {len(by_name) - 1} of the {len(by_name)} images."
            )
        return {"train": by_name[:-held_out], "validation": by_name[-held_out::2], "test": by_name[1 - held_out :: 2]}
    share = max(1, len(shuffled) // 7)
    return {"test": shuffled[:share], "validation": shuffled[share : 2 * share], "train": shuffled[2 * share :]}


def random_crops(images: list[np.ndarray], rng: np.random.Generator, count: int, side: int) -> np.ndarray:
    check_fits("the set of crops", (count, side, side))
    crops = np.empty((count, side, side), np.float32)
    for index in range(count):
        image = images[index % len(images)]
        top, left = (rng.integers(length - side + 1) for length in image.shape)
        crops[index] = image[top : top + side, left : left + side]
    return crops

"""Image files, and the photographs that applications train and test on."""

import hashlib
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image as Pillow
from PIL import ImageOps

from unfold.errors import InputError, optional
from unfold.storage import atomic_write, check_fits

IMAGE_SUFFIXES = (".png", ".jpg", ".jpeg", ".tif", ".tiff")
#: Photographs that come inside scikit-image's package.
PHOTOGRAPHS = {
    "train": ("astronaut", "rocket", "coins", "brick", "moon"),
    "validation": ("coffee",),
    "test": ("camera", "chelsea"),
}
_LUMA = np.array([0.299, 0.587, 0.114], np.float32)


class Image(NamedTuple):
    #: (1 or 3, height, width), from 0 to 1.
    channels: np.ndarray
    alpha: np.ndarray | None
    bits: int

    def grey(self) -> np.ndarray:
        return self.channels[0] if len(self.channels) == 1 else np.tensordot(_LUMA, self.channels, 1)


def read_image(path: Path) -> Image:
    if not path.is_file():
        raise InputError(f"{path} does not exist: give the path of an image.")
    try:
        ordinary = _read_with_pillow(path)
    except Pillow.UnidentifiedImageError:  # such as a TIFF of floats in colour, which OpenCV knows
        ordinary = None
    except (OSError, SyntaxError, Pillow.DecompressionBombError) as error:
        raise InputError(f"{path} is damaged, truncated or too large ({error}): save it again.") from error
    deep = _read_if_deep(path)
    pixels = ordinary if deep is None else deep
    if pixels is None or not np.isfinite(pixels).all():
        raise InputError(f"{path} is not an image of finite values: save it as PNG, JPEG or TIFF.")
    top = np.iinfo(pixels.dtype).max if pixels.dtype.kind in "iu" else 1
    planes = np.moveaxis(np.atleast_3d(pixels).astype(np.float32) / top, 2, 0)
    alpha = planes[-1] if len(planes) in (2, 4) else None
    return Image(planes if alpha is None else planes[:-1], alpha, 8 if deep is None else 16)


def _read_with_pillow(path: Path) -> np.ndarray:
    """Eight bits, upright, and whatever the palette or colour space."""
    with Pillow.open(path) as image:
        check_fits(str(path), (*image.size, 4), 16)
        mode = "L" if image.mode in ("1", "L", "LA") else "RGB"
        return np.asarray(ImageOps.exif_transpose(image).convert(mode + "A" * image.has_transparency_data))


def _read_if_deep(path: Path) -> np.ndarray | None:
    """The pixels if they have more than eight bits, which Pillow would cut from a colour image."""
    cv2 = optional("cv2", "imaging")
    cv2.utils.logging.setLogLevel(cv2.utils.logging.LOG_LEVEL_SILENT)
    pixels = cv2.imdecode(np.fromfile(path, np.uint8), cv2.IMREAD_UNCHANGED) if path.stat().st_size else None
    return None if pixels is None or pixels.itemsize == 1 else _swap_red_and_blue(pixels)


def _swap_red_and_blue(pixels: np.ndarray) -> np.ndarray:
    return pixels if pixels.ndim == 2 else pixels[..., [2, 1, 0, 3][: pixels.shape[2]]]


def write_image(path: Path, image: Image) -> None:
    suffix = path.suffix.lower()
    jpeg = suffix in (".jpg", ".jpeg")
    deep, planes = image.bits > 8 and not jpeg, list(image.channels)
    if image.alpha is not None and not jpeg:
        planes = [*planes * (3 // len(planes) if deep else 1), image.alpha]  # OpenCV has no grey with alpha
    dtype = np.uint16 if deep else np.uint8
    pixels = np.stack(planes, 2) if len(planes) > 1 else planes[0]
    pixels = np.round(pixels.clip(0, 1) * np.iinfo(dtype).max).astype(dtype)
    with atomic_write(path) as file:
        if deep:
            cv2 = optional("cv2", "imaging")
            options = [] if suffix == ".png" else [cv2.IMWRITE_TIFF_COMPRESSION, 1]  # not every reader knows LZW
            file.write(cv2.imencode(suffix, _swap_red_and_blue(pixels), options)[1].data)
        else:
            Pillow.fromarray(pixels).save(
                file, Pillow.registered_extensions()[suffix], **{"quality": 95} if jpeg else {}
            )


def photographs(folder: str | Path | None, split: str, least_side: int = 1) -> dict[str, np.ndarray]:
    """The grey images of one split, by name. No image is in two splits, not even as a copy under another name."""
    if folder is None:
        data = optional("skimage.data", "imaging")
        pixels = {name: np.atleast_3d(getattr(data, name)()).astype(np.float32) / 255 for name in PHOTOGRAPHS[split]}
        images = {name: Image(np.moveaxis(values, 2, 0), None, 8).grey() for name, values in pixels.items()}
    else:
        images = {path.name: read_image(path).grey() for path in _split(Path(folder))[split]}
    for name, image in images.items():
        if min(image.shape) < least_side:
            raise InputError(
                f"{name} is {image.shape[0]}×{image.shape[1]}: give images of {least_side} pixels a side or more."
            )
    return images


def _split(folder: Path) -> dict[str, list[Path]]:
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder: give data.images a folder of PNG, JPEG or TIFF files.")
    paths = [path for path in sorted(folder.iterdir()) if path.suffix.lower() in IMAGE_SUFFIXES and path.name[0] != "."]
    by_content = {hashlib.sha256(path.read_bytes()).digest(): path for path in paths}
    shuffled = [by_content[digest] for digest in sorted(by_content)]
    if len(shuffled) < 3:
        raise InputError(f"{folder} has {len(shuffled)} distinct images: give at least 3, to train, validate and test.")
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

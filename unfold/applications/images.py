"""Image files, and the photographs that applications train and test on."""

import hashlib
from pathlib import Path
from typing import NamedTuple

import numpy as np

from unfold.errors import InputError, optional
from unfold.storage import check_fits, write_bytes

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
    """Pillow reads the header, and OpenCV the pixels, because Pillow cuts 16-bit colour to 8 bits."""
    from PIL import Image as Pillow

    cv2 = optional("cv2", "imaging")
    cv2.utils.logging.setLogLevel(cv2.utils.logging.LOG_LEVEL_SILENT)
    if not path.is_file():
        raise InputError(f"{path} does not exist: give the path of an image.")
    try:
        with Pillow.open(path) as header:
            check_fits(str(path), (*header.size, 4), 64)  # overlapping tiles multiply the pixels
            header.load()  # OpenCV fills a truncated JPEG with grey
            grey = header.mode == "LA"
            pixels = np.asarray(header)[..., [0, 0, 0, 1]] if grey else None
    except Pillow.UnidentifiedImageError:  # such as a TIFF of floats in colour, which OpenCV may still know
        grey, pixels = False, None
    except (OSError, SyntaxError, Pillow.DecompressionBombError) as error:
        raise InputError(f"{path} is damaged, truncated or too large ({error}): save it again.") from error
    if pixels is None and path.stat().st_size:
        # JPEG has no alpha, so it can take the mode that heeds a camera's rotation.
        mode = cv2.IMREAD_ANYCOLOR if path.suffix.lower() in (".jpg", ".jpeg") else cv2.IMREAD_UNCHANGED
        pixels = cv2.imdecode(np.fromfile(path, np.uint8), mode)
    if pixels is None or not np.isfinite(pixels).all():
        raise InputError(f"{path} is not an image of finite values: save it as PNG, JPEG or TIFF.")
    top = np.iinfo(pixels.dtype).max if pixels.dtype.kind in "iu" else 1
    planes = np.moveaxis(np.atleast_3d(pixels).astype(np.float32) / top, 2, 0)
    colours = planes[:1] if len(planes) < 3 or grey else planes[2::-1]
    return Image(colours, planes[-1] if len(planes) in (2, 4) else None, 8 if pixels.itemsize == 1 else 16)


def write_image(path: Path, image: Image) -> None:
    jpeg, planes = path.suffix.lower() in (".jpg", ".jpeg"), list(image.channels[::-1])
    if image.alpha is not None and not jpeg:
        planes = [*planes * (3 // len(planes)), image.alpha]
    dtype = np.uint8 if jpeg or image.bits == 8 else np.uint16
    pixels = np.round(np.clip(np.stack(planes, 2), 0, 1) * np.iinfo(dtype).max).astype(dtype)
    write_bytes(path, optional("cv2", "imaging").imencode(path.suffix.lower(), pixels)[1].tobytes())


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

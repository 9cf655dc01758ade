"""Image files, upright and at their full depth."""

import math
import struct
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from PIL import ExifTags
from PIL import Image as Pillow

from unfold.errors import InputError, first_line, optional
from unfold.io.files import locate
from unfold.storage import atomic_write, check_fits

IMAGE_SUFFIXES = (".png", ".jpg", ".jpeg", ".tif", ".tiff")
_LUMA = np.array([0.299, 0.587, 0.114], np.float32)
_PNG = b"\x89PNG"
_TIFF = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
#: Noise may take a float image beyond its white, by up to this factor.
HEADROOM = 2


class Image(NamedTuple):
    #: (1 or 3, height, width), from 0 to 1.
    channels: np.ndarray
    alpha: np.ndarray | None = None
    #: The file's type of pixel, and the value that 1 stands for there.
    dtype: np.dtype = np.dtype(np.uint16)
    white: float = 65535
    #: Whether the channels have been multiplied by alpha.
    is_premultiplied: bool = False
    profile: bytes | None = None

    def grey(self) -> np.ndarray:
        return self.channels[0] if len(self.channels) == 1 else np.tensordot(_LUMA, self.channels, 1)


class Stored(NamedTuple):
    #: (height, width) or (height, width, samples).
    pixels: np.ndarray
    orientation: int = 1
    #: White, if it is not the largest value of the pixels' type.
    white: float | None = None
    is_inverted: bool = False
    is_premultiplied: bool = False
    profile: bytes | None = None


def is_image_file(source: object) -> bool:
    return isinstance(source, str | Path) and locate(source).path.suffix.lower() in IMAGE_SUFFIXES


def read_image(source: str | Path) -> Image:
    """The image in FILE, or page N, from 1, of FILE.tif:N."""
    path, page, selection = locate(source)
    if not path.is_file():
        raise InputError(f"{path} does not exist: give the path of an image.")
    with path.open("rb") as file:
        start = file.read(25)
    try:
        with _without_pillows_limit():
            stored = _read_tiff(path, page) if start[:4] in _TIFF else _read_ordinary(path, start)
    except InputError:
        raise
    except MemoryError:
        raise InputError(f"{path} is too large for the memory that is free: save a part of it.") from None
    except Exception as error:  # each decoder has its own errors
        raise InputError(f"{path} is damaged, truncated or no image ({first_line(error)}): save it again.") from error
    pixels = _upright(np.atleast_3d(stored.pixels), stored.orientation)[selection[:2]]
    if pixels.dtype.kind not in "uif" or not pixels.size:
        raise InputError(f"{source} holds {pixels.dtype} of shape {pixels.shape}: save it as .npy.")
    if pixels.dtype.kind == "f" and not np.isfinite(pixels).all():
        raise InputError(f"{path} has NaN or infinite pixels: fill them, or save it as .npy and use task=inpaint.")
    white = stored.white or (np.iinfo(pixels.dtype).max if pixels.dtype.kind in "iu" else _float_white(path, pixels))
    planes = np.ascontiguousarray(np.moveaxis(pixels, 2, 0), np.float32)
    planes /= white
    alpha = planes[-1] if len(planes) in (2, 4) else None
    channels = planes if alpha is None else planes[:-1]
    channels = 1 - channels if stored.is_inverted else channels
    return Image(channels, alpha, pixels.dtype.newbyteorder("="), white, stored.is_premultiplied, stored.profile)


@contextmanager
def _without_pillows_limit() -> Iterator[None]:
    """The size is checked against the memory instead."""
    limit = Pillow.MAX_IMAGE_PIXELS
    Pillow.MAX_IMAGE_PIXELS = None
    try:
        yield
    finally:
        Pillow.MAX_IMAGE_PIXELS = limit


def _profile(path: Path, image: Pillow.Image) -> bytes | None:
    profile = image.info.get("icc_profile")
    if profile and image.mode in ("CMYK", "LAB"):
        warnings.warn(f"{path.name} is {image.mode}, and is read as RGB without its ICC profile.", stacklevel=1)
        return None
    return profile or None


def _float_white(path: Path, pixels: np.ndarray) -> float:
    top = float(abs(pixels).max())
    if top <= HEADROOM:
        return 1.0
    white = 255.0 if 255 / HEADROOM <= top <= 255 * HEADROOM else top
    warnings.warn(f"{path.name} has floats up to {top:g}, so {white:g} is taken for white.", stacklevel=3)
    return white


def _upright(pixels: np.ndarray, orientation: int) -> np.ndarray:
    """Undo the orientation that TIFF and Exif number from 1 to 8."""
    if orientation in (5, 6, 7, 8):
        pixels = pixels.swapaxes(0, 1)
    if orientation in (3, 4, 7, 8):
        pixels = pixels[::-1]
    return pixels[:, ::-1] if orientation in (2, 3, 6, 7) else pixels


def _in_eight_bits(image: Pillow.Image) -> np.ndarray:
    """Whatever the palette or the colour space."""
    mode = "L" if image.mode in ("1", "L", "LA") else "RGB"
    return np.asarray(image.convert(mode + "A" * image.has_transparency_data))


def _read_ordinary(path: Path, start: bytes) -> Stored:
    with Pillow.open(path) as image:
        check_fits(str(path), (*image.size, len(image.getbands())))
        if getattr(image, "n_frames", 1) > 1 and image.format != "MPO":  # a camera's further frames are previews
            raise InputError(f"{path} is an animation: save one frame of it.")
        if image.mode.startswith("I;16"):
            pixels = np.asarray(image)
        elif start[:4] == _PNG and start[24] == 16:  # Pillow would cut the colours to eight bits
            pixels = optional("imagecodecs", "imaging").png_decode(path.read_bytes())
        else:
            pixels = _in_eight_bits(image)
        pixels = np.atleast_3d(pixels)
        if "transparency" in image.info and pixels.shape[2] in (1, 3):  # one colour stands for no pixel
            is_opaque = (pixels != image.info["transparency"]).any(2)
            pixels = np.dstack([pixels, is_opaque * pixels.dtype.type(np.iinfo(pixels.dtype).max)])
        return Stored(pixels, image.getexif().get(ExifTags.Base.Orientation, 1), profile=_profile(path, image))


def _read_tiff(path: Path, number: str | None) -> Stored:
    tifffile = optional("tifffile", "imaging")
    kinds = tifffile.PHOTOMETRIC
    with tifffile.TiffFile(path) as file:
        page = _page(path, file, number)
        check_fits(str(path), page.shape)
        is_decoded_to_rgb = page.photometric == kinds.YCBCR and page.compression == tifffile.COMPRESSION.JPEG
        if page.photometric not in (kinds.MINISBLACK, kinds.MINISWHITE, kinds.RGB) and not is_decoded_to_rgb:
            with Pillow.open(path) as image:  # which also turns a TIFF upright
                image.seek(page.index)
                return Stored(_in_eight_bits(image), profile=_profile(path, image))
        pixels = page.asarray()
        pixels = np.moveaxis(pixels, 0, -1) if page.axes == "SYX" else pixels
        colours = 1 if page.photometric in (kinds.MINISBLACK, kinds.MINISWHITE) else 3
        extra = page.samplesperpixel - colours
        if "Z" in page.axes or extra > 1 or (colours == extra == 1 and not any(page.extrasamples)):
            raise InputError(f"{path} has shape {page.shape}, which is neither grey nor colour: save it as .npy.")
        return Stored(
            pixels.view(np.uint8) if pixels.dtype == bool else pixels,
            orientation=int(page.tags.valueof("Orientation", 1)),
            white=2**page.bitspersample - 1 if pixels.dtype.kind in "bu" else None,
            is_inverted=page.photometric == kinds.MINISWHITE,
            is_premultiplied=tifffile.EXTRASAMPLE.ASSOCALPHA in page.extrasamples,
            profile=page.tags.valueof("InterColorProfile"),
        )


def _page(path: Path, file: Any, number: str | None) -> Any:
    pages = [page for page in file.pages if not page.is_reduced] or [file.pages[0]]
    if len(pages) == 1 and math.prod(file.series[0].shape) > pages[0].size:
        raise InputError(f"{path} is a stack of shape {file.series[0].shape} in one page: save it as .npy.")
    if number is None and len(pages) == 1:
        return pages[0]
    if number is None or not number.isdecimal() or not 1 <= int(number) <= len(pages):
        raise InputError(f"{path} has {len(pages)} pages: pick one with {path.name}:N, from 1 to {len(pages)}.")
    return pages[int(number) - 1]


def in_type(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Rounded and clipped, where that is a type of integers."""
    if dtype.kind not in "iu":
        return values.astype(dtype, copy=False)
    limits = np.iinfo(dtype)
    values = np.rint(values, dtype=np.result_type(values, np.float32 if dtype.itemsize <= 2 else float))
    return values.clip(limits.min, limits.max, out=values).astype(dtype)


def write_image(path: Path, image: Image) -> None:
    """As it was read, as far as the format allows: a PNG has at most 16 bits, and a JPEG 8 and no alpha."""
    suffix = path.suffix.lower()
    is_jpeg = suffix in (".jpg", ".jpeg")
    is_tiff = suffix in (".tif", ".tiff")
    dtype = image.dtype
    white = image.white
    if not is_tiff or (white == 1 and dtype.kind == "u"):
        dtype = np.dtype(np.uint8 if is_jpeg or dtype.itemsize == 1 else np.uint16)
        white = np.iinfo(dtype).max
    channels = image.channels
    if image.alpha is not None and is_jpeg:
        warnings.warn(f"a JPEG has no alpha, so {path.name} loses its transparency.", stacklevel=1)
    elif image.alpha is not None and image.is_premultiplied and not is_tiff:
        channels = channels / np.where(image.alpha > 0, image.alpha, 1)
    planes = [*channels, *([] if image.alpha is None or is_jpeg else [image.alpha])]
    pixels = np.stack([in_type(plane * white, dtype) for plane in planes], 2)
    pixels = pixels[:, :, 0] if len(planes) == 1 else pixels
    with atomic_write(path) as file:
        if is_tiff:
            _write_tiff(file, pixels, image, white)
        elif dtype.itemsize > 1 and pixels.ndim > 2:
            file.write(_with_profile(optional("imagecodecs", "imaging").png_encode(pixels), image.profile))
        else:
            options = {"format": "JPEG", "quality": 95} if is_jpeg else {"format": "PNG"}
            Pillow.fromarray(pixels).save(file, icc_profile=image.profile, **options)  # type: ignore[arg-type]


def _write_tiff(file: Any, pixels: np.ndarray, image: Image, white: float) -> None:
    is_packed = pixels.dtype.kind == "u" and white < np.iinfo(pixels.dtype).max
    optional("tifffile", "imaging").imwrite(
        file,
        np.minimum(pixels, int(white)) if is_packed else pixels,
        photometric="rgb" if len(image.channels) == 3 else "minisblack",
        extrasamples=None if image.alpha is None else ["assocalpha" if image.is_premultiplied else "unassalpha"],
        bitspersample=int(white).bit_length() if is_packed else None,
        iccprofile=image.profile,
    )


def _with_profile(png: bytes, profile: bytes | None) -> bytes:
    """Its chunk follows the header, which ends at byte 33."""
    if profile is None:
        return png
    chunk = b"iCCP" + b"ICC profile\0\0" + zlib.compress(profile)
    return png[:33] + struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk)) + png[33:]


def write_picture(path: Path, magnitudes: np.ndarray, white: float | None = None) -> None:
    """A grey picture of values that have no scale of their own. By default, the largest is white."""
    write_image(path, Image(magnitudes[None] / max(white or magnitudes.max(), 1e-300)))

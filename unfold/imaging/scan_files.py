"""What the formats of BART and fastMRI say of a scan, on its way in and of its images on their way out."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from unfold.errors import InputError
from unfold.imaging.kspace import NO_COILS, Axes
from unfold.io.files import locate, read_array
from unfold.storage import check_fits

#: BART's dimensions begin with three of space and one of coils. From 10 on they count times and slices.
BART_COILS, BART_TIME, BART_SLICES, BART_DIMENSIONS = 3, 10, 13, 16
_FASTMRI_KEYS = ("ismrmrd_header", "reconstruction_esc", "reconstruction_rss", "mask")


@dataclass(frozen=True)
class ScanFile:
    kspace: np.ndarray
    #: Where the format fixes them.
    axes: Axes | None = None
    is_bart: bool = False
    #: Whether the first axis was a readout, and now counts slices.
    is_volume: bool = False
    #: The header's size of an image, and its voxel in millimetres.
    size: tuple[int, ...] | None = None
    voxel: tuple[float, ...] | None = None

    def cropped(self, image: np.ndarray) -> np.ndarray:
        if self.size is None:
            return image
        top, left = ((whole - side) // 2 for whole, side in zip(image.shape, self.size, strict=True))
        return image[top : top + self.size[0], left : left + self.size[1]]

    def images_for_bart(self, images: np.ndarray) -> np.ndarray:
        """From (*slices, rows, columns)."""
        if not (self.is_bart and self.axes):
            return _with_slices_apart(images[..., None, :, :], 2)
        result = np.empty([1 if axis == self.axes.coils else side for axis, side in enumerate(self.kspace.shape)], "c8")
        self.axes.arranged(result)[..., 0, :, :] = images
        return result

    def as_stored(self, kspace: np.ndarray) -> np.ndarray:
        """From the layout of `self.kspace`."""
        return _along_readout(np.fft.fft, kspace) if self.is_volume else kspace

    def kspace_for_bart(self, kspace: np.ndarray, axes: Axes) -> np.ndarray:
        return self.as_stored(kspace) if self.is_bart else _with_slices_apart(axes.arranged(kspace), BART_SLICES)


def _with_slices_apart(array: np.ndarray, place: int) -> np.ndarray:
    """(*slices, coils, rows, columns) in BART's dimensions, with the last axis of slices at `place`."""
    slices = [*range(BART_TIME, BART_TIME + array.ndim - 4), place][: array.ndim - 3]
    places = [*slices, BART_COILS, 0, 1]
    padded = array.reshape(*array.shape, *[1] * (BART_DIMENSIONS - array.ndim))
    moved = np.moveaxis(padded, range(array.ndim), places)
    return moved.reshape(moved.shape[: max(axis for axis, side in enumerate(moved.shape) if side > 1) + 1])


def _along_readout(transform: Callable[..., np.ndarray], array: np.ndarray) -> np.ndarray:
    return np.fft.fftshift(transform(np.fft.ifftshift(array, 0), axis=0, norm="ortho"), 0).astype(array.dtype)


def read_scan(source: str, coil_axis: int | str | None) -> ScanFile:
    """The user's `coil_axis` goes before the format's."""
    path, key, _ = locate(source)
    array = read_array(source, mapped=True, usual_key="kspace")
    suffix = path.suffix.lower()
    if suffix == ".cfl" and coil_axis in (None, BART_COILS):
        return _bart(source, array)
    if suffix in (".h5", ".hdf5") and key in (None, "kspace") and np.iscomplexobj(array) and array.ndim in (3, 4):
        return _fastmri(path, array, coil_axis)
    return ScanFile(array, is_bart=suffix == ".cfl")


def _bart(source: str, array: np.ndarray) -> ScanFile:
    spatial = [axis for axis, side in enumerate(array.shape[:BART_COILS]) if side > 1]
    if len(spatial) < 2:
        raise InputError(f"{source} has dimensions {array.shape}, as a radial scan would: give a Cartesian one.")
    if len(spatial) == 3:
        check_fits(source, array.shape)
        array = _along_readout(np.fft.ifft, array)
    coils = BART_COILS if array.ndim > BART_COILS else None
    return ScanFile(array, Axes(coils, *spatial[-2:]), is_bart=True, is_volume=len(spatial) == 3)


def _fastmri(path: Path, array: np.ndarray, coil_axis: int | str | None) -> ScanFile:
    import h5py

    with h5py.File(path, "r") as file:
        if "kspace" not in file or not ("acquisition" in file.attrs or any(key in file for key in _FASTMRI_KEYS)):
            return ScanFile(array)
        header = np.ravel(file["ismrmrd_header"][()])[0] if "ismrmrd_header" in file else None
    coils = 1 if array.ndim == 4 else None
    axes = Axes(coils, array.ndim - 2, array.ndim - 1) if coil_axis in (None, coils or NO_COILS) else None
    matrix, field = (_recon_space(header, name) for name in ("matrixSize", "fieldOfView_mm"))
    if matrix is None:
        return ScanFile(array, axes)
    size = tuple(min(int(side), whole) for side, whole in zip(matrix, array.shape[-2:], strict=False))
    if size != array.shape[-2:]:
        warnings.warn(
            f"the images are cropped to {size[0]}×{size[1]}, as the header of {path.name} says.", stacklevel=1
        )
    voxel = field and tuple(length / side for length, side in zip(field, matrix, strict=True))
    return ScanFile(array, axes, size=size, voxel=voxel)


def _recon_space(header: bytes | None, name: str) -> tuple[float, ...] | None:
    """The x, y and z of one element of an ISMRMRD header."""
    try:
        root = ElementTree.fromstring(bytes(header or b""))
        values = tuple(float(root.findtext(f".//{{*}}reconSpace/{{*}}{name}/{{*}}{axis}", "0")) for axis in "xyz")
    except (ElementTree.ParseError, TypeError, ValueError):
        return None
    return values if min(values) > 0 else None

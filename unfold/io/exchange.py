"""Writes images in the formats of medicine and astronomy."""

import gzip
import io
from pathlib import Path

import numpy as np

from unfold.errors import optional
from unfold.storage import write_bytes

NIFTI_SUFFIXES = (".nii", ".nii.gz")
FITS_SUFFIXES = (".fits", ".fit")


def write_nifti(path: Path, images: np.ndarray, voxel: tuple[float, ...] | None = None) -> None:
    """The magnitudes of (..., rows, columns), as (rows, columns, ...). The orientation is marked as unknown."""
    volume = np.moveaxis(abs(images) if np.iscomplexobj(images) else images, (-2, -1), (0, 1))
    image = optional("nibabel", "nifti").Nifti1Image(np.atleast_3d(volume).astype(np.float32), None)
    if voxel is not None:
        image.header.set_zooms(voxel)
        image.header.set_xyzt_units("mm")
    content = image.to_bytes()
    write_bytes(path, gzip.compress(content, mtime=0) if path.suffix.lower() == ".gz" else content)


def write_fits(path: Path, sky: np.ndarray, field: float) -> None:
    """A sky of `field` µas with north in row 0. FITS counts rows from the south. Coordinates are from the middle."""
    fits = optional("astropy.io.fits", "fits")
    unit = fits.PrimaryHDU(sky[::-1].copy())
    degrees = field / len(sky) / 3600e6
    for axis, (kind, step) in enumerate([("RA---SIN", -degrees), ("DEC--SIN", degrees)], 1):
        cards = {"CTYPE": kind, "CDELT": step, "CUNIT": "deg", "CRPIX": (len(sky) + 1) / 2, "CRVAL": 0.0}
        unit.header.update({f"{name}{axis}": value for name, value in cards.items()})
    unit.header["BUNIT"] = "JY/PIXEL"
    content = io.BytesIO()
    unit.writeto(content)
    write_bytes(path, content.getvalue())

"""The files of `unfold reconstruct`, on their way into and out of `unfold.imaging`."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from unfold import imaging
from unfold.cli.outputs import checked_outputs
from unfold.cli.problem import part_from
from unfold.errors import InputError, check_positive, optional
from unfold.imaging.coil_reconstruction import reconstructions
from unfold.imaging.devices import check_device, on_device
from unfold.imaging.pictures import draw_sky, draw_slices
from unfold.imaging.pixels import channels_first
from unfold.imaging.raw_scans import Scan
from unfold.imaging.scan_files import ScanFile, read_scan
from unfold.io.cfl import write_cfl
from unfold.io.exchange import FITS_SUFFIXES, NIFTI_SUFFIXES, write_fits, write_nifti
from unfold.io.files import read_array
from unfold.io.images import IMAGE_SUFFIXES, Image, is_image_file, read_image, write_image
from unfold.io.writers import write_rows
from unfold.storage import check_fits


def _array(source: Any) -> np.ndarray | None:
    """A kernel, a mask or the like, which may be a picture."""
    if source is None:
        return None
    return read_image(source).grey() if is_image_file(source) else read_array(str(source))


def _mask(source: Any) -> np.ndarray | None:
    mask = _array(source)
    return mask > mask.max() / 2 if mask is not None and is_image_file(source) else mask


@contextmanager
def _estimates_said() -> Iterator[None]:
    logger = logging.getLogger("unfold")
    handler = logging.StreamHandler()
    level = logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        yield
    finally:
        logger.setLevel(level)
        logger.removeHandler(handler)


def image(config: dict[str, Any]) -> None:
    task = config["task"]
    source = str(config["input"])
    output, _ = checked_outputs(config, IMAGE_SUFFIXES)
    options = {"noise": config["noise"], "checkpoint": config["checkpoint"]}
    if task == "image_cs" and is_image_file(source):
        raise InputError(f"{source} is a picture: give the measurements, as (block rows, block columns, m).")
    picture = read_image(source) if is_image_file(source) else None
    given = read_array(source) if picture is None else np.moveaxis(picture.channels, 0, 2)
    if picture is not None:
        given *= picture.white  # so that the noise is told, and taken, in the file's own levels
        given = given[:, :, 0] if len(picture.channels) == 1 else given
        if options["noise"] and picture.dtype.kind in "iu" and check_positive("noise", options["noise"]) < 1:
            options["noise"] *= picture.white
    with _estimates_said(), on_device(check_device(config["device"])):
        result = _restored(task, given, config, options)
    if picture is not None:
        result /= picture.white
    if is_image_file(output):
        write_image(output, _as_image(result, picture, output))
    else:
        write_rows(output, [result], result.shape)
    print(f"Wrote the image to {output}.")


def _restored(task: str, given: np.ndarray, config: dict[str, Any], options: dict[str, Any]) -> np.ndarray:
    if task == "denoise":
        return imaging.denoise(given, **options)
    if task == "inpaint":
        return imaging.inpaint(given, _mask(config["mask"]), **options)
    if task == "image_cs":
        return imaging.image_cs(given, _array(config["matrix"]), **options)
    if task == "operator":
        return imaging.reconstruct(given, part_from("operator", config["operator"]), **options)
    kernel = _array(config["kernel"])
    assert kernel is not None
    return imaging.deblur(given, kernel / (kernel.sum() or 1) if is_image_file(config["kernel"]) else kernel, **options)


def _as_image(result: np.ndarray, picture: Image | None, output: Path) -> Image:
    """Like the picture that came in. An array keeps its scale in a TIFF, and elsewhere fills the range it needs."""
    channels = channels_first(abs(result) if np.iscomplexobj(result) else result)
    if channels.ndim > 3:
        raise InputError(
            f"the result of shape {result.shape} is several images, and a picture holds one: write to .npy."
        )
    alpha = channels[-1] if len(channels) in (2, 4) else None
    channels = channels if alpha is None else channels[:-1]
    if picture is not None:
        return picture._replace(
            channels=channels, alpha=picture.alpha if channels.shape == picture.channels.shape else None
        )
    if result.dtype.kind == "u":
        white = float(np.iinfo(result.dtype).max)
    else:
        top = float(channels.max())
        white = 1.0 if 0.1 < top <= 1.5 or top <= 0 else 255.0 if 128 < top <= 300 else top
    return Image(channels / white, None if alpha is None else alpha / white, channels.dtype, white)


def scan(config: dict[str, Any]) -> None:
    output, residual = checked_outputs(config, (*IMAGE_SUFFIXES, *NIFTI_SUFFIXES, ".cfl"), "residual", (".cfl",))
    if output.name.lower().endswith(NIFTI_SUFFIXES):
        optional("nibabel", "nifti")  # before the work, not after it
    file = read_scan(str(config["input"]), config["coil_axis"])
    axes = file.axes or config["coil_axis"]
    raw = Scan(file.kspace, _mask(config["mask"]), _array(config["coils"]), config["centred"], axes, config["real"])
    shape = (*raw.leading, *(file.size or raw.kspace.shape[-2:]))
    if residual:
        check_fits("the residual", raw.given.shape)
    residuals = np.zeros(raw.given.shape, raw.given.dtype) if residual else None

    def images() -> Iterator[np.ndarray]:
        options = [config[key] for key in ("real", "noise", "method", "lam", "keep_samples", "checkpoint")]
        for index, result in enumerate(reconstructions(raw, *options)):
            if residuals is not None:
                raw.axes.arranged(residuals)[np.unravel_index(index, raw.leading)] = result.residual
            yield file.cropped(result.image)

    with on_device(check_device(config["device"])):
        _write_slices(output, images(), shape, file)
    print(f"Wrote the image{'s' * bool(raw.leading)} to {output}.")
    if residual and residuals is not None:
        if residual.suffix.lower() == ".cfl":
            write_cfl(residual, file.kspace_for_bart(residuals, raw.axes))
        else:
            write_rows(residual, [file.as_stored(residuals)], residuals.shape)
        print(f"Wrote the residual in k-space to {residual}.")


def _write_slices(output: Path, images: Iterator[np.ndarray], shape: tuple[int, ...], file: ScanFile) -> None:
    if is_image_file(output):
        draw_slices(output, np.stack(list(images)))
    elif output.name.lower().endswith(NIFTI_SUFFIXES):
        write_nifti(output, np.stack(list(images)).reshape(shape), file.voxel)
    elif output.suffix.lower() == ".cfl":
        write_cfl(output, file.images_for_bart(np.stack(list(images)).reshape(shape)))
    else:
        write_rows(output, images, shape)


def sky(config: dict[str, Any]) -> None:
    output, _ = checked_outputs(config, (*IMAGE_SUFFIXES, *FITS_SUFFIXES))
    if output.suffix.lower() in FITS_SUFFIXES:
        optional("astropy.io.fits", "fits")
    options = {key: config[key] for key in ("field", "flux", "size", "starts", "seed")}
    loose = config["loose"] if isinstance(config["loose"], list) else [config["loose"]]
    result = imaging.interferometry(str(config["input"]), loose=loose, **options)
    if is_image_file(output):
        draw_sky(output, result)
    elif output.suffix.lower() in FITS_SUFFIXES:
        write_fits(output, result.image, result.field)
    else:
        write_rows(output, [result.image], result.image.shape)
    print(
        f"Wrote the sky to {output}: {result.image.sum():.3g} Jy over {result.field:g} µas. Reduced χ² is "
        f"{result.chi_squared:.2f} for the visibilities, and {result.closure_chi_squared:.2f} for the closure phases."
    )

"""Restoration of photographs, and of images behind any operator."""

import math
from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfold.errors import InputError
from unfold.imaging.blurred_noise import made_ready, noise_in_blurred
from unfold.imaging.clipped_noise import clipped_colours, read_channels
from unfold.imaging.denoising import denoised, passes
from unfold.imaging.devices import Checkpoint, device_for, placed
from unfold.imaging.faults import mended_pixels
from unfold.imaging.measured_pictures import as_blur
from unfold.imaging.mosaics import by_sites, is_mosaic
from unfold.imaging.noise_kinds import noise_of
from unfold.imaging.noise_model import WHITE, Noise, note, usual_of
from unfold.imaging.pixels import Pixels, as_array, in_kind_of
from unfold.imaging.prior_solver import in_faded_tiles, one_by_one, prior_of, progress, through
from unfold.imaging.restorer import Restorer, given_level
from unfold.io.layout import as_items
from unfold.networks.blind_denoiser import BlindDenoiser
from unfold.networks.consistency import kind_of
from unfold.networks.conv_lfista import ITERATIONS
from unfold.problems import Mask, Operator
from unfold.problems.external import as_operator
from unfold.problems.restoration import BlockSensing, Blur, Flatten, Restoration
from unfold.shield import shielded
from unfold.storage import check_fits
from unfold.tensors import as_tensor, cast, leading_axes, to_single

#: Pixels around a tile that its restoration also sees.
MARGIN = 48
#: A blurred image has at least this much noise, relative to its range: its edges and its kernel are never exact.
LEAST_BLUR_NOISE = 1e-3


def _pixels(image: Any, noise: float | None, known: np.ndarray | None = None) -> Pixels:
    return mended_pixels(image, known) if noise is None else Pixels(image, known)


def _noises(pixels: Pixels, noise: float | None, find: Callable[[Tensor, float, float], Noise]) -> list[Noise]:
    """That of each image. A given one is white."""
    if (level := given_level(noise, pixels.unit)) is not None:
        return [Noise(WHITE, [level] * pixels.colours, is_given=True)] * len(pixels.planes)
    found = [find(planes, pixels.black, pixels.exposure) for planes in one_by_one(pixels.planes)]
    note([usual_of([each.scaled(pixels.unit) for each in found])], pixels.repairs)
    return found


def _each_plane(pixels: Pixels, restore: Callable[[Tensor, tuple[int, int]], Tensor]) -> None:
    planes = pixels.planes
    for place in product(range(len(planes)), range(planes.shape[1])):
        planes[place] = restore(planes[place], place)


def _real_count(planes: Tensor) -> int:
    return planes.numel() * (1 + planes.is_complex())


@shielded
def denoise(image: Any, noise: float | None = None, *, checkpoint: Checkpoint = None) -> Any:
    """Remove noise: white, growing with the light as a microscope's does, or correlated as a camera's is.

    Args:
        image: (rows, columns), real or complex; or with 3 colours last or first; or a stack of any of these.
        noise: The standard deviation of white noise, in the image's own units. None finds the kind and the level,
            replaces pixels that are stuck at black or white, removes banding, and keeps a raw picture's mosaic.
        checkpoint: A `conv_lfista` or a `blind_denoiser` in place of the shipped ones, as `load` takes it.

    Returns:
        The image, in the shape, type and scale that it came in.

    Raises:
        InputError: The image has NaN pixels, or is beyond the memory limit.

    Examples:
        >>> noisy = 100 + np.random.default_rng(0).normal(0, 10, (32, 32))
        >>> bool(unfold.imaging.denoise(noisy).std() < 3)
        True
    """
    network = None if checkpoint is None else placed(checkpoint, device_for(image))
    blind = network if isinstance(network, BlindDenoiser) else None
    if blind is not None and noise is not None:
        raise InputError("a blind_denoiser takes no level of noise: leave out noise, or give a conv_lfista.")
    prior = prior_of(None if blind else network, image)

    def restore(pictures: Any, are_sites: bool = False) -> Any:
        pixels = _pixels(pictures, noise)
        pixels.repairs["mosaic"] = are_sites
        noises = _noises(pixels, noise, partial(noise_of, blind=blind, is_sharp=True))
        images = list(zip(pixels.planes, noises, strict=True))
        with progress(sum(passes(planes, found, network) * planes[0].numel() for planes, found in images)):
            for planes, found in images:
                planes.copy_(denoised(planes, found, pixels.black, prior, network))
        return pixels.restored()

    if noise is None and is_mosaic(array := as_array(image, "the image")):
        return in_kind_of(image, by_sites(partial(restore, are_sites=True), array))
    return restore(image)


@shielded
def deblur(image: Any, kernel: Any, noise: float | None = None, *, checkpoint: Checkpoint = None) -> Any:
    """Undo a known blur. Nothing is assumed of the scene beyond the image's edges.

    Args:
        image: As for `denoise`.
        kernel: A 2-D array, as `scipy.ndimage.convolve` takes it.
        noise: The standard deviation in the blurred image, in its own units. None estimates it.
        checkpoint: Another prior than the shipped one: a `conv_lfista`, or what `load` takes.

    Returns:
        The sharp image, in the shape, type and scale that the blurred one came in.

    Raises:
        InputError: The kernel is larger than the image or is no blur, or the image is refused as by `denoise`.

    Examples:
        >>> from scipy.ndimage import convolve
        >>> edge, kernel = np.tri(32), np.ones((1, 5)) / 5
        >>> sharp = unfold.imaging.deblur(convolve(edge, kernel), kernel, noise=0.01)
        >>> bool(abs(sharp - edge).mean() < abs(convolve(edge, kernel) - edge).mean() / 2)
        True
    """
    prior = prior_of(checkpoint, image)
    pixels = _pixels(image, noise)
    shape = tuple(pixels.planes.shape[2:])
    kernel = as_tensor(kernel, "the kernel").cpu()
    if kernel.dim() != 2 or any(side > room for side, room in zip(kernel.shape, shape, strict=True)):
        raise InputError(f"the kernel has shape {tuple(kernel.shape)}: give a 2-D one within the image's {shape}.")
    if kernel.is_complex() or not kernel.sum() > 1e-3 * kernel.abs().sum():
        raise InputError("the kernel is complex, or its sum is not positive: give a blur, or use imaging.reconstruct.")
    gain = kernel.sum().item()
    noises = _noises(pixels, noise, partial(noise_in_blurred, kernel=kernel))

    def restore(plane: Tensor, place: tuple[int, int]) -> Tensor:
        sigma = max(levels[place[0]][place[1]], LEAST_BLUR_NOISE)

        def restore_tile(rows: slice, columns: slice) -> Tensor:
            blur = Blur(kernel / gain, plane[rows, columns].shape)
            return blur.window(through(prior, blur, plane[rows, columns], sigma))

        return in_faded_tiles(restore_tile, shape, MARGIN + max(kernel.shape))

    with progress(ITERATIONS["blur"] * _real_count(pixels.planes)):
        levels = [
            made_ready(prior, planes, found, kernel, pixels.black, checkpoint is not None)
            for planes, found in zip(pixels.planes, noises, strict=True)
        ]
        _each_plane(pixels, restore)
    return pixels.restored(1 / gain)


@shielded
def inpaint(image: Any, mask: Any, noise: float | None = None, *, checkpoint: Checkpoint = None) -> Any:
    """Fill in missing pixels, scratches and small holes.

    Args:
        image: As for `denoise`. The missing pixels may hold anything, NaN too.
        mask: 1 or True at the known pixels, for the rows and columns, or in the image's own shape.
        noise: The standard deviation at the known pixels, in the image's own units. None estimates it.
        checkpoint: As for `deblur`.

    Returns:
        The whole image, in the shape, type and scale that it came in.

    Raises:
        InputError: The mask does not fit or keeps nothing, or the image is refused as by `denoise`.

    Examples:
        >>> ramp = np.linspace(0, 1, 32) * np.ones((32, 1))
        >>> known = np.random.default_rng(0).random(ramp.shape) < 0.5
        >>> bool(abs(unfold.imaging.inpaint(ramp * known, known) - ramp).mean() < 0.01)
        True
    """
    restorer = Restorer(prior_of(checkpoint, image), noise, checkpoint is not None)
    pixels = _pixels(image, noise, as_tensor(mask, "the mask").cpu().numpy() != 0)
    masks = pixels.known
    assert masks is not None
    is_mixed = pixels.is_mixed and not pixels.planes.is_complex()
    clipped = [clipped_colours(planes) for planes in pixels.planes if is_mixed]
    noisy = [(planes, read_channels(planes, known)) for planes, known in pixels.real_parts()]

    def restore(plane: Tensor, place: tuple[int, int]) -> Tensor:
        known = masks[place]

        def restore_tile(rows: slice, columns: slice) -> Tensor:
            if not known[rows, columns].any():
                return torch.ones_like(plane[rows, columns]) * plane.sum() / known.sum()
            at_ends = clipped[place[0]][rows, columns] & torch.tensor(known[rows, columns]) if is_mixed else None
            return restorer(Mask(known[rows, columns]), plane[rows, columns], pixels.unit, at_ends)

        return in_faded_tiles(restore_tile, known.shape, MARGIN)

    with progress(restorer.passes("mask") * _real_count(pixels.planes)):
        _each_plane(pixels, restore)
        restorer.clean(pixels, ([Mask(known) for known in channels] for channels in masks))
    for planes, channels in noisy:
        restorer.declip(planes, channels)
    restorer.repairs += pixels.repairs
    restorer.note()
    return pixels.restored()


@shielded
def image_cs(measurements: Any, matrix: Any, noise: float | None = None, *, checkpoint: Checkpoint = None) -> Any:
    """Reconstruct an image from block compressive sensing.

    Args:
        measurements: (block rows, block columns, m), or a stack of such.
        matrix: m×side². It measures each block, flattened row by row.
        noise: The measurements' standard deviation. None estimates it.
        checkpoint: As for `deblur`.

    Returns:
        The image of side·(block rows) × side·(block columns) pixels, in the measurements' precision.

    Raises:
        InputError: The matrix does not fit the measurements, or they are not finite.

    Examples:
        >>> matrix = np.random.default_rng(0).normal(size=(16, 64))
        >>> measurements = np.ones((2, 3, 64)) @ matrix.T
        >>> image = unfold.imaging.image_cs(measurements, matrix)
        >>> image.shape, bool(abs(image - 1).max() < 0.01)
        ((16, 24), True)
    """
    restorer = Restorer(prior_of(checkpoint, measurements), noise, checkpoint is not None)
    b = as_tensor(measurements, "the measurements").cpu()
    block = BlockSensing(matrix, (1, 1))
    if b.dim() < 3 or b.shape[-1] != block.output_shape[-1]:
        wanted = f"(block rows, block columns, {block.output_shape[-1]})"
        raise InputError(f"the measurements have shape {tuple(b.shape)}: give {wanted}, to fit the matrix.")
    blocks = tuple(b.shape[-3:-1])
    check_fits("the image", (*b.shape[:-1], block.side**2), 4)

    def restore(signal: Tensor, unit: float) -> Tensor:
        def restore_tile(rows: slice, columns: slice) -> Tensor:
            part = signal[rows, columns]
            return restorer(BlockSensing(block.dense.matrix, part.shape[:2]), part, unit)

        return in_faded_tiles(restore_tile, blocks, math.ceil(MARGIN / block.side), block.side)

    with progress(restorer.passes("blocks") * b.shape[:-1].numel() * block.side**2):
        images = _each_signal(b, BlockSensing(block.dense.matrix, blocks), restore, restorer)
    restorer.note()
    return in_kind_of(measurements, images)


def _each_signal(
    b: Tensor, operator: Operator, restore: Callable[[Tensor, float], Tensor], restorer: Restorer
) -> np.ndarray:
    """Each goes through restore(signal / unit, unit), in single precision and at a peak of 1."""
    axes = len(operator.output_shape)
    images = []
    for signal in b.reshape(-1, *b.shape[-axes:]):
        unit = signal.abs().max().item() or 1.0
        image = restore(to_single(signal / unit), unit)
        images.append(restorer.cleaned(cast(image, b.dtype) * unit, operator))
    return torch.stack(images).reshape(*b.shape[:-axes], *images[0].shape).numpy()


@shielded
def reconstruct(
    b: Any, operator: Any, noise: float | None = None, *, shape: Any = None, checkpoint: Checkpoint = None
) -> Any:
    """The case of `imaging.reconstruct` in which the network is a prior for any operator."""
    restorer = Restorer(prior_of(checkpoint, b), noise, checkpoint is not None, is_general=True)
    on_images = _on_images(operator, shape)
    if checkpoint is None:  # the user's own prior may have been tuned with the operator as it is
        on_images = as_blur(on_images)
    signals = as_tensor(as_array(b, "the signals"), "the signals")
    own_axes = tuple(getattr(operator, "dimsd", ()))  # PyLops gives its signals a shape
    if len(own_axes) > 1 and signals.shape[-len(own_axes) :] == own_axes:
        signals = signals.flatten(-len(own_axes))
    signals = as_tensor(as_items(signals.numpy(), on_images.output_shape, "rows", "the signals"), "the signals")
    leading = leading_axes(signals, on_images.output_shape)
    signals = signals.to(signals.dtype.to_complex()) if on_images.is_complex else signals
    Restoration(on_images).check(signals.reshape(-1, *on_images.output_shape))
    with progress(restorer.passes(kind_of(on_images)) * math.prod(leading) * math.prod(on_images.input_shape)):
        images = _each_signal(signals, on_images, partial(restorer, on_images), restorer)
    restorer.note()
    return in_kind_of(b, images)


def _on_images(given: Any, shape: tuple[int, ...] | None) -> Operator:
    operator = as_operator(given)
    if len(operator.input_shape) == 2 and shape in (None, operator.input_shape):
        return operator
    pixels = math.prod(operator.input_shape)
    own = tuple(getattr(given, "dims", ()))
    shape = tuple(shape or (own if len(own) == 2 else (math.isqrt(pixels),) * 2))
    if len(operator.input_shape) != 1 or len(shape) != 2 or math.prod(shape) != pixels:
        raise InputError(f"the operator takes shape {operator.input_shape}, not an image: give shape=(rows, columns).")
    return operator @ Flatten(shape)

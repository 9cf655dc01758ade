"""Coil sensitivities from the fully sampled centre of k-space, by ESPIRiT (Uecker et al. 2014)."""

import numpy as np
import torch
from torch import Tensor

from unfold.errors import InputError

#: The sides of the calibration region, at least and at most, and of a kernel.
LEAST_SIDE, MOST_SIDE, KERNEL = 6, 24, 6
#: Kernels are kept down to ABOVE_NOISE times the median squared singular value, within these shares of the largest.
ABOVE_NOISE = 4
KERNEL_THRESHOLDS = (2e-4, 1e-3)
#: Pixels whose eigenvalue is under this have no signal.
CROP = 0.7
POWER_ITERATIONS = 8
CHUNK_ENTRIES = 2**21


def _around_zero(count: int) -> np.ndarray:
    return np.arange(count) - count // 2


def calibration_shape(mask: np.ndarray) -> tuple[int, int]:
    """The largest block around frequency zero, at index 0, that is fully sampled."""
    sides = [0, 0]
    for size in range(1, MOST_SIDE + 1):
        for axis in (0, 1):
            trial = [max(side, 1) for side in sides]
            trial[axis] = size
            if size <= mask.shape[axis] and mask[np.ix_(*map(_around_zero, trial))].all():
                sides = trial
    return sides[0], sides[1]


def low_resolution(kspace: Tensor, shape: tuple[int, int]) -> Tensor:
    """Each coil's image from the calibration region, tapered so that it does not ring."""
    tapers = [
        torch.cos(torch.pi * (torch.fft.fftfreq(length, 1 / length) / (side + 1)).clamp(-0.5, 0.5))
        for length, side in zip(kspace.shape[1:], shape, strict=True)
    ]
    return torch.fft.ifft2(kspace * torch.outer(*tapers))


def coil_maps(kspace: Tensor, mask: np.ndarray) -> Tensor:
    """(coils, rows, columns), of length 1 inside the object and 0 outside, for k-space with frequency zero at index 0.

    They take up the image's smooth phase too, which leaves it nearly real.
    """
    shape = calibration_shape(mask)
    if min(shape) < LEAST_SIDE:
        raise InputError(
            f"the scan has no calibration region: only {shape[0]}×{shape[1]} samples at the centre of k-space are all "
            f"there, and coil maps need {LEAST_SIDE}×{LEAST_SIDE}. Give the maps as coils=."
        )
    rows, columns = map(_around_zero, shape)
    correlations = _kernel_correlations(kspace[:, rows][:, :, columns])
    coils, _, height, width = correlations.shape
    down, across = (
        torch.exp(2j * torch.pi * torch.outer(torch.arange(length) / length, torch.from_numpy(_around_zero(side))))
        for length, side in zip(mask.shape, (height, width), strict=True)
    )
    along_rows = torch.einsum("cdij,wj->iwcd", correlations, across).reshape(height, -1)
    maps = low_resolution(kspace, shape).permute(1, 2, 0).contiguous()
    step = max(1, CHUNK_ENTRIES // along_rows.shape[1])
    for part, waves in zip(maps.split(step), down.split(step), strict=True):
        operators = (waves @ along_rows).reshape(-1, coils, coils)
        part.copy_(_top_eigenvectors(operators, part.reshape(-1, coils)).reshape(part.shape))
    if not maps.any():
        raise InputError(
            "the centre of k-space fits no coil sensitivities: check coil_axis= and centred=, or give coils=."
        )
    return maps.permute(2, 0, 1).contiguous()


def _kernel_correlations(calibration: Tensor) -> Tensor:
    """The projection onto the calibration's blocks, averaged over all places, as a convolution between coils."""
    coils = len(calibration)
    height, width = (min(KERNEL, side // 2) for side in calibration.shape[1:])
    blocks = calibration.unfold(1, height, 1).unfold(2, width, 1).permute(0, 3, 4, 1, 2).flatten(0, 2).flatten(1)
    vectors, values, _ = torch.linalg.svd(blocks, full_matrices=False)
    shares = (values / values[0]) ** 2
    kernels = vectors[:, shares > (ABOVE_NOISE * shares.median()).clamp(*KERNEL_THRESHOLDS)]
    projection = (kernels @ kernels.mH).reshape(coils, height, width, coils, height, width).permute(0, 3, 1, 2, 4, 5)
    correlations = projection.new_zeros(coils, coils, 2 * height - 1, 2 * width - 1)
    for i in range(height):
        for j in range(width):
            correlations[:, :, i : i + height, j : j + width] += projection[:, :, i, j].flip(2, 3)
    return correlations / (height * width)


def _top_eigenvectors(operators: Tensor, start: Tensor) -> Tensor:
    """By power iteration, which keeps the start's phase. Zero where the eigenvalue is under CROP."""
    vectors = start
    for _ in range(POWER_ITERATIONS + 1):
        lengths = torch.view_as_real(vectors).square().sum((1, 2)).sqrt()[:, None]
        unit = vectors / lengths.clamp(min=1e-30)
        vectors = (operators * unit[:, None]).sum(2)
    return unit * (lengths > CROP)

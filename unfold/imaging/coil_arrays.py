"""The prior on a scan from several coils."""

import numpy as np
import torch
from torch import Tensor

from unfold.imaging.espirit import coil_maps
from unfold.imaging.noise import noise_in_kspace
from unfold.imaging.prior_solver import through
from unfold.imaging.whitening import whitening_for
from unfold.networks.conv_lfista import ConvLFISTA
from unfold.problems import MultiCoilFourier, Operator
from unfold.problems.restoration import RealPart

#: How far beyond the scan's own frequencies the image reaches, at least.
MARGIN = 4


def coil_operator(mask: np.ndarray, coils: Tensor, real: bool) -> Operator:
    operator = MultiCoilFourier(mask, coils, centred=False)
    return operator @ RealPart(mask.shape) if real else operator


def with_known_coils(
    prior: ConvLFISTA, kspace: Tensor, mask: np.ndarray, coils: Tensor, real: bool, noise: float | None
) -> tuple[Tensor, float]:
    """The image, and the noise level that was taken."""
    if noise is None and (whitening := whitening_for(kspace, mask, coils)):
        kspace = whitening.mixed(kspace)
        coils = whitening.mixed(coils)
        noise = whitening.noise
    if noise is None:
        noise = noise_in_kspace(kspace.numpy(), mask)
    return through(prior, coil_operator(mask, coils, real), kspace, noise) * coils.any(0), noise


def with_found_coils(
    prior: ConvLFISTA, kspace: Tensor, mask: np.ndarray, real: bool, noise: float | None
) -> tuple[Tensor, Tensor, float]:
    """The image, every coil's whole k-space, and the noise level that was taken.

    A coil's map blurs k-space, so the outermost samples depend on frequencies beyond the scan's. On the scan's own
    grid those would wrap around, so the work is done on a finer one.
    """
    from scipy.fft import next_fast_len

    finer = tuple(next_fast_len(side + 2 * MARGIN) for side in mask.shape)
    wide_kspace = _resized(kspace, finer)
    wide_mask = _resized(torch.tensor(mask), finer).numpy()
    coils = coil_maps(wide_kspace, wide_mask)
    image, noise = with_known_coils(prior, wide_kspace, wide_mask, coils, real, noise)
    predicted = _resized(torch.fft.fft2(coils * image, norm="ortho"), mask.shape)
    image = torch.fft.ifft2(_resized(torch.fft.fft2(image, norm="ortho"), mask.shape), norm="ortho")
    return image.real if real else image, predicted, noise


def _resized(kspace: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Cut, or padded with zeros, at the highest frequencies. Frequency zero is at index 0."""
    shared = (min(old, new) for old, new in zip(kspace.shape[-2:], shape, strict=True))
    rows, columns = (torch.arange(side) - side // 2 for side in shared)
    result = kspace.new_zeros(*kspace.shape[:-2], *shape)
    result[..., rows[:, None], columns] = kspace[..., rows[:, None], columns]
    return result

"""MRI: from a raw scan to images."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from unfold.api.solve import solve
from unfold.errors import InputError, check_choice, check_positive
from unfold.imaging.coil_arrays import coil_operator, with_found_coils, with_known_coils
from unfold.imaging.devices import device_for, on_device
from unfold.imaging.espirit import calibration_shape, coil_maps, low_resolution
from unfold.imaging.noise import noise_in_kspace
from unfold.imaging.noise_behind import restored_behind
from unfold.imaging.pixels import in_kind_of
from unfold.imaging.prior_solver import PATIENCE, Checkpoint, prior_of, through
from unfold.imaging.raw_scans import Scan, Slice
from unfold.networks.conv_lfista import ConvLFISTA
from unfold.problems import Fourier, Problem, TransformL1, Wavelet
from unfold.shield import shielded

WAVELET_ITERATIONS = 100
#: The wavelets' λ is this times the noise, and at least this share of the zero-filled image's peak.
LAM_BY_NOISE, LEAST_LAM = 0.5, 1e-3
#: Where one coil's samples are kept, the others are filled in for this share of its noise, which is read too high.
KEPT_NOISE = 0.5


class Reconstruction(NamedTuple):
    image: np.ndarray
    #: The measured k-space less the image's, (coils, rows, columns) in the user's convention.
    residual: np.ndarray


@shielded
def mri(
    kspace: Any,
    mask: Any = None,
    coils: Any = None,
    centred: bool | None = None,
    real: bool = False,
    noise: float | None = None,
    *,
    coil_axis: int | str | None = None,
    method: str = "prior",
    lam: float | None = None,
    keep_samples: bool = True,
    checkpoint: Checkpoint = None,
) -> Any:
    """Reconstruct a Cartesian scan. What is not given is found from the data, and a warning says what was taken.

    This is for research, not for diagnosis: a learned prior can remove detail, or invent it.

    Args:
        kspace: (coils, rows, columns), or (rows, columns), with any slices in front. The FFT is taken as unitary.
        mask: 1 at the measured samples, laid out as k-space is. The default is those that are not zero.
        coils: The sensitivities, in the shape of k-space. The default is ESPIRiT's, from the scan's centre.
        centred: Whether frequency zero and the image's origin are at size // 2, or else at index 0.
        real: Whether the image is known to be real.
        noise: √E|noise|² of a sample, the same for all coils. The default also finds how their noise is correlated.
        coil_axis: The axis that counts the coils, or "none".
        method: "prior", or "wavelet" for FISTA with an ℓ1 penalty on wavelets.
        lam: The wavelets' λ, in the image's scale. The default follows the noise.
        keep_samples: With ESPIRiT's maps or one undersampled coil, only fill in the missing samples, and give the
            coils' root sum of squares, as a scanner does. False also denoises the measured ones.
        checkpoint: As for `deblur`.

    Returns:
        The image of each slice, complex unless `real`. With ESPIRiT's maps, its smooth phase is taken out.

    Raises:
        InputError: There are several coils but no calibration region and no `coils`, or the shapes do not fit.

    Examples:
        >>> image = np.pad(np.ones((16, 16)), 8)
        >>> mask = np.random.default_rng(0).random(image.shape) < 0.5
        >>> mask[0, 0] = True
        >>> kspace = mask * np.fft.fft2(image, norm="ortho")
        >>> result = unfold.imaging.mri(kspace, mask, centred=False, real=True, noise=0)
        >>> bool(abs(result - image).mean() < 0.02)
        True
    """
    scan = Scan(kspace, mask, coils, centred, coil_axis, real)
    with on_device(device_for(kspace)):
        results = reconstructions(scan, real, noise, method, lam, keep_samples, checkpoint)
        images = np.stack([each.image for each in results])
    return in_kind_of(kspace, images.reshape(*scan.leading, *images.shape[1:]))


def reconstructions(
    scan: Scan,
    real: bool,
    noise: float | None,
    method: str,
    lam: float | None,
    keep_samples: bool,
    checkpoint: Checkpoint,
) -> Iterator[Reconstruction]:
    """One slice at a time."""
    check_choice("method", method, "prior", "wavelet")
    if lam is not None and method != "wavelet":
        raise InputError("the prior has no lam: leave it out, or add method=wavelet.")
    prior = prior_of(checkpoint) if method == "prior" else None
    is_noted = False
    for part in tqdm(
        scan.slices(), total=math.prod(scan.leading), unit=" slices", delay=PATIENCE, disable=not scan.leading
    ):
        image = part.kspace.new_zeros(part.mask.shape, dtype=torch.float32 if real else torch.complex64)
        residual = part.kspace
        if part.kspace.any():
            sigma = None if noise is None else check_positive("noise", noise, or_zero=True) / part.unit
            with torch.no_grad():
                scaled_lam = None if lam is None else lam / part.unit
                image, residual, sigma = _reconstructed(part, real, sigma, prior, scaled_lam, keep_samples)
            if not is_noted:
                scan.note(*[f"noise of {sigma * part.unit:.3g} (noise=)"] if noise is None and sigma else [])
                is_noted = True
        precision = scan.kspace.dtype.newbyteorder("=")
        yield Reconstruction(
            image=image.numpy().astype(np.finfo(precision).dtype if real else precision) * part.unit,
            residual=(scan.convention.users(residual.numpy()) * part.unit).astype(precision),
        )
    if not is_noted:
        raise InputError("the scan is all zeros: give one with measured samples.")


def _reconstructed(
    part: Slice, real: bool, noise: float | None, prior: ConvLFISTA | None, lam: float | None, keep_samples: bool
) -> tuple[Tensor, Tensor, float | None]:
    """The image, its residual, and the noise level that was taken."""
    has_found_coils = part.coils is None and len(part.kspace) > 1
    keeps = keep_samples and not real
    keeps_one_coil = keeps and prior is not None and part.coils is None and not has_found_coils and not _is_whole(part)
    if prior is not None and has_found_coils:
        image, predicted, noise = with_found_coils(prior, part.kspace, part.mask, real, noise)
    else:
        coils = coil_maps(part.kspace, part.mask) if has_found_coils else part.coils
        image, noise = _on_own_grid(part, coils, real, noise, prior, lam, KEPT_NOISE if keeps_one_coil else 1)
        predicted = torch.fft.fft2(image[None] if coils is None else coils * image, norm="ortho")
    residual = part.kspace - predicted * torch.tensor(part.mask)
    if keeps_one_coil:
        image = torch.fft.ifft2(predicted + residual, norm="ortho")[0]
    elif keeps and has_found_coils:
        # Estimated maps explain only most of the data, and nothing where they are zero. The rest is not thrown away.
        coil_images = torch.fft.ifft2(predicted + residual, norm="ortho")
        image = torch.polar(coil_images.abs().square().sum(0).sqrt(), image.angle())
    return image, residual, noise


def _on_own_grid(
    part: Slice,
    coils: Tensor | None,
    real: bool,
    noise: float | None,
    prior: ConvLFISTA | None,
    lam: float | None,
    noise_share: float,
) -> tuple[Tensor, float | None]:
    is_single = len(part.kspace) == 1
    if prior is not None and coils is not None and not is_single:
        return with_known_coils(prior, part.kspace, part.mask, coils, real, noise)
    if noise is None and not (real and prior):  # there, symmetry tells it better
        noise = noise_in_kspace(part.kspace.numpy(), part.mask)
    b = part.kspace[0] if coils is None else part.kspace
    operator = Fourier(part.mask, real, centred=False) if coils is None else coil_operator(part.mask, coils, real)
    if prior is None:
        image = _by_wavelets(operator, b, noise or 0.0, lam)
    elif coils is None and not real and _is_whole(part):
        image = _denoised(prior, part, noise or 0.0)
    elif noise is None:
        image, _ = restored_behind(prior, operator, b)
    else:
        image = through(prior, operator, b, noise_share * noise)
    return image if coils is None else image * coils.any(0), noise


def _is_whole(part: Slice) -> bool:
    return bool(part.mask.mean() > 0.95)


def _denoised(prior: ConvLFISTA, part: Slice, noise: float) -> Tensor:
    """A whole scan from one coil. Without its smooth phase, the imaginary part is little but noise."""
    phase = torch.exp(1j * low_resolution(part.kspace, calibration_shape(part.mask)).angle())
    image = torch.fft.ifft2(part.kspace, norm="ortho") * phase.conj()
    weights = next(prior.parameters())
    sigma = weights.new_full((1, 1, 1), noise / math.sqrt(2))
    return prior.denoise(image.to(weights.device), sigma)[0].cpu() * phase[0]


def _by_wavelets(operator: Any, b: Tensor, noise: float, lam: float | None) -> Tensor:
    zero_filled = operator.like(b).adjoint(b[None])[0]
    usual = max(LAM_BY_NOISE * noise * math.sqrt(operator.squared_norm()), LEAST_LAM * zero_filled.abs().max().item())
    penalty = TransformL1(Wavelet(operator.input_shape, "db4", 3))
    problem = Problem(operator, penalty=penalty, lam=usual if lam is None else lam)
    return solve(problem, b, "fista", tol=0, max_iter=WAVELET_ITERATIONS).x

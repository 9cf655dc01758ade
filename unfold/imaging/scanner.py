"""MRI: from a raw scan to images."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from unfold.errors import InputError, check_choice, check_positive
from unfold.forks import fork_safe
from unfold.imaging.espirit import calibration_shape, coil_maps, low_resolution
from unfold.imaging.noise import noise_in_kspace
from unfold.imaging.pixels import in_kind_of
from unfold.imaging.restoring import PATIENCE, Checkpoint, prior_of, through
from unfold.imaging.scans import Scan, Slice
from unfold.imaging.tasks import restored_behind
from unfold.networks.conv_lfista import ConvLFISTA
from unfold.problems import Fourier, MultiCoilFourier, Problem, TransformL1, Wavelet
from unfold.problems.restoration import RealPart
from unfold.solving import solve

WAVELET_ITERATIONS = 100
#: The wavelets' λ is this times the noise, and at least this share of the zero-filled image's peak.
LAM_BY_NOISE, LEAST_LAM = 0.5, 1e-3


class Reconstruction(NamedTuple):
    image: np.ndarray
    #: The measured k-space less the image's, (coils, rows, columns) in the user's convention.
    residual: np.ndarray


@fork_safe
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
        noise: √E|noise|² of a sample.
        coil_axis: The axis that counts the coils, or "none".
        method: "prior", or "wavelet" for FISTA with an ℓ1 penalty on wavelets.
        lam: The wavelets' λ, in the image's scale. The default follows the noise.
        keep_samples: With ESPIRiT's maps, only fill in the missing samples, and give the coils' root sum of squares, as
            a scanner does. False also denoises the measured ones.
        checkpoint: As for `denoise`.

    Returns:
        The image of each slice, complex unless `real`. With ESPIRiT's maps, its smooth phase is taken out.

    Raises:
        InputError: There are several coils but no calibration region and no `coils`, or the shapes do not fit.

    Example:
        >>> image = np.pad(np.ones((16, 16)), 8)
        >>> mask = np.random.default_rng(0).random(image.shape) < 0.5
        >>> mask[0, 0] = True
        >>> kspace = mask * np.fft.fft2(image, norm="ortho")
        >>> result = unfold.imaging.mri(kspace, mask, centred=False, real=True, noise=0)
        >>> bool(abs(result - image).mean() < 0.02)
        True
    """
    scan = Scan(kspace, mask, coils, centred, coil_axis, real)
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
            if sigma is None and not (real and len(part.kspace) == 1 and prior):  # there, symmetry tells it better
                sigma = noise_in_kspace(part.kspace.numpy(), part.mask)
            with torch.no_grad():
                scaled_lam = None if lam is None else lam / part.unit
                image, residual = _reconstructed(part, real, sigma, prior, scaled_lam, keep_samples)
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
) -> tuple[Tensor, Tensor]:
    """The image, and its residual."""
    coils = part.coils if part.coils is not None or len(part.kspace) == 1 else coil_maps(part.kspace, part.mask)
    b = part.kspace[0] if coils is None else part.kspace
    operator = Fourier(part.mask, real, centred=False) if coils is None else MultiCoilFourier(part.mask, coils, False)
    on_images = operator @ RealPart(part.mask.shape) if real and coils is not None else operator
    if prior is None:
        image = _by_wavelets(on_images, b, noise or 0.0, lam)
    elif coils is None and not real and part.mask.mean() > 0.95:
        image = _denoised(prior, part, noise or 0.0)
    else:
        image = restored_behind(prior, on_images, b, noise) if noise is None else through(prior, on_images, b, noise)
    image = image if coils is None else image * coils.any(0)
    residual = part.kspace - operator.like(b)(image[None])[0]
    if keep_samples and coils is not None and part.coils is None and not real:
        image = _with_samples_kept(image, coils, residual)
    return image, residual


def _with_samples_kept(image: Tensor, coils: Tensor, residual: Tensor) -> Tensor:
    """The root sum of squares of the coils' images, whose k-space is the measured one wherever there is one.

    Estimated maps explain only most of the data, and nothing where they are zero. The rest is not thrown away.
    """
    magnitude = (coils * image + torch.fft.ifft2(residual, norm="ortho")).abs().square().sum(0).sqrt()
    return torch.polar(magnitude, image.angle())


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

"""The coils of an array share some of their noise, and have unequal amounts. This finds the mix that undoes both."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfold.imaging.noise import noise_in_kspace
from unfold.problems import MultiCoilFourier
from unfold.tensors import energy, tiny

FIT_ITERATIONS = 12
#: A fit must leave this share of white noise in its residual. Otherwise that tells too little of the noise.
LEAST_REDUNDANCY = 0.5
#: This share of the mean eigenvalue is added to each, so that no direction is trusted without bound.
SHRINKAGE = 0.05


class Whitening(NamedTuple):
    """After `matrix` has mixed the coils, their noise is white, and of the level `noise` that it had on average."""

    matrix: Tensor
    noise: float

    def mixed(self, by_coil: Tensor) -> Tensor:
        return torch.tensordot(self.matrix, by_coil, 1)


def whitening_for(kspace: Tensor, mask: np.ndarray, coils: Tensor) -> Whitening | None:
    """From what a least-squares image leaves unexplained, which includes the errors of the coil maps.

    The fit absorbs more of the noise in some mixes of coils than in others. White noise goes through the same fit, to
    tell how much.
    """
    probe = torch.randn(kspace.shape, dtype=kspace.dtype, generator=torch.Generator().manual_seed(0))
    operator = MultiCoilFourier(mask, coils, centred=False).like(kspace)
    residuals = _residuals(operator, torch.stack([kspace, probe]) * torch.tensor(mask))
    samples = residuals[:, :, torch.tensor(mask)].to(torch.complex128)
    of_scan, of_probe = samples @ samples.mH / samples.shape[2]
    if of_probe.diagonal().real.mean() < LEAST_REDUNDANCY or not of_scan.any():
        return None
    restoring = _inverse_root(of_probe, 0.0)
    covariance = restoring @ of_scan @ restoring
    level = covariance.diagonal().real.mean().sqrt().item()
    whitening = Whitening((level * _inverse_root(covariance, SHRINKAGE)).to(kspace.dtype), level)
    # In a scan with next to no noise, the residual is what the fit has not yet reached.
    return whitening._replace(noise=min(level, noise_in_kspace(whitening.mixed(kspace).numpy(), mask)))


def _residuals(operator: MultiCoilFourier, b: Tensor) -> Tensor:
    """Conjugate gradients on the first signal's least squares. The others take the same steps: one linear filter."""
    residual = b
    gradient = direction = operator.adjoint(residual)
    for _ in range(FIT_ITERATIONS):
        steepness = energy(gradient)[0] + tiny(b)
        change = operator(direction)
        residual = residual - steepness / (energy(change)[0] + tiny(b)) * change
        gradient = operator.adjoint(residual)
        direction = gradient + energy(gradient)[0] / steepness * direction
    return residual


def _inverse_root(covariance: Tensor, shrinkage: float) -> Tensor:
    values, vectors = torch.linalg.eigh(covariance)
    values = (values + shrinkage * values.mean()).clamp(min=1e-3 * values.mean())
    return vectors * values.rsqrt() @ vectors.mH

"""White or photon noise in Fourier samples, as the floor under their falling spectrum."""

import math

import torch
from torch import Tensor

from unfold.imaging.noise_model import WHITE, Noise, of_line
from unfold.problems import Fourier

#: The samples beyond this many cycles a pixel are read, in rings that have equally many, and at least LEAST_SAMPLES.
LEAST_FREQUENCY, RINGS, LEAST_SAMPLES = 0.08, 12, 8
#: A scene's power falls as a power of the frequency between these.
SLOPES = (2.5, 6)
#: The variance of the logarithm of a ring's median power, times its samples.
SCATTER = 2.1
#: A floor must raise the log-likelihood by this.
DOUBT = 2.0
#: Noise grows with the light if it does so by this share of what photons alone would give, and these standard errors.
LEAST_GROWTH, STANDARD_ERRORS = 0.3, 4
#: A detector may add a level without noise. That is at most this share of the dark parts' light.
BLACK = 0.75


def frequencies(operator: Fourier) -> Tensor:
    """Each sample's distance from frequency zero, in cycles a pixel."""
    rows, columns = map(torch.fft.fftfreq, operator.mask.shape)
    distances = torch.hypot(rows[:, None], columns)
    return torch.fft.fftshift(distances) if operator.centred else distances


def outer_half(operator: Fourier, b: Tensor) -> Tensor:
    """Of the samples that were measured."""
    distances = frequencies(operator)
    return (b != 0) & (distances >= distances[b != 0].median())


def noise_in_spectrum(operator: Fourier, b: Tensor) -> Noise:
    """Of one signal."""
    operator = operator.like(b)
    variance = _floor(operator, b)
    if not variance:
        return Noise(WHITE, [0.0])
    light = operator.adjoint((b * (-(frequencies(operator) / LEAST_FREQUENCY).square()).exp())[None])[0].abs()
    growth = _growth(operator, b, light)
    mean = light.mean().item()
    return of_line(growth * variance / mean if growth else 0.0, (1 - growth) * variance, mean)


def _floor(operator: Fourier, b: Tensor) -> float:
    """Its variance, or 0."""
    distances = frequencies(operator)
    is_read = (b != 0) & (operator.mask.cpu() != 0) & (distances > LEAST_FREQUENCY)
    if is_read.sum() < RINGS * LEAST_SAMPLES:
        return 0.0
    distances, order = distances[is_read].sort()
    radii, powers = (_medians(each) for each in (distances, b[is_read][order].abs().double().square()))
    falls = (radii / radii[0]) ** -torch.linspace(*SLOPES, 8)[:, None]
    scenes = (powers[0] * torch.logspace(-2, 0.5, 60)[:, None, None] * falls).flatten(0, 1)
    floors = powers[-2:].mean() * torch.linspace(0, 1.2, 49).square()
    misfits = ((scenes + floors[:, None, None]) / powers).log().square().sum(2).amin(1)
    costs = misfits * len(order) / RINGS / SCATTER / 2 + DOUBT * (floors > 0)
    return floors[costs.argmin()].item() / math.log(2)


def _growth(operator: Fourier, b: Tensor, light: Tensor) -> float:
    """The share of the variance that is proportional to the light. Over a black level, that is more than all.

    The image of the outer samples is stronger where the noise is. Missing samples even that out, by as much as they do
    for simulated photon noise.
    """
    probes = light.sqrt() * torch.randn(4, *light.shape, dtype=light.dtype, generator=torch.Generator().manual_seed(0))
    is_outer = outer_half(operator, b)
    powers = operator.adjoint(torch.cat([b[None], operator(probes)]) * is_outer).abs().square().flatten(1)
    excess = light.flatten() - light.mean()
    rises = powers @ excess / powers.sum(1)
    if not rises[0] > STANDARD_ERRORS * excess.std() * math.sqrt(2 / is_outer.sum()):
        return 0.0
    growth = (rises[0] / rises[1:].mean()).item()
    dark = light.flatten().kthvalue(light.numel() // 20 + 1).values
    most = 1 / (1 - BLACK * dark / light.mean()).item()
    return min(growth, most) if growth > LEAST_GROWTH else 0.0


def _medians(values: Tensor) -> Tensor:
    """Unlike a mean, a median is not raised by the streaks that edges leave in a spectrum."""
    return torch.stack([ring.median() for ring in values.tensor_split(RINGS)])

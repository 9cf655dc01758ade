"""A convolutional LFISTA: a denoiser with learned filters, which is also the prox of a FISTA on any operator."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from unfold.errors import InputError, check_count
from unfold.networks.consistency import KINDS, Consistency, kind_of
from unfold.networks.network import Network
from unfold.priors.denoiser import GRID, Prior, mirrored
from unfold.priors.tiles import in_tiles
from unfold.problems import LeastSquares, Problem
from unfold.problems.restoration import Identity
from unfold.tensors import dot, energy, per_signal, rms, tiny

#: The iterations of the outer FISTA. A schedule has KNOTS values across them, and one more for the last data step.
ITERATIONS = {"blur": 16, "mask": 24, "blocks": 36, "fourier": 36, "coils": 12, "general": 24}
KNOTS = 5
#: Added to ρ, so that noiseless data amplify no rounding.
LEAST_RHO = 2e-4
#: Against an even image's contrast any noise is endless, and its square would overflow.
MOST_NOISE = 1e6
#: The thresholds' gains are many, and learn this much slower than the schedules.
GAIN_DAMPING = 4


class Step(NamedTuple):
    """One outer iteration's scalars. σ² is the sum of three parts, each with its factor here, as a logarithm."""

    of_contrast: Tensor
    #: The exponent of the operator's coverage in that first part.
    by_coverage: Tensor
    of_noise: Tensor
    of_correction: Tensor
    log_rho: Tensor
    momentum: Tensor
    log_step: Tensor
    onsager: Tensor


class ConvLFISTA(Network, name="conv_lfista"):
    """`Prior` on images of any size and scale, with `layers` layers. Behind an operator A, it is the prox of

        y = x + βₖ(x − x₋)
        z = γₖ(AᴴA + ρₖI)⁻¹Aᴴ(b − Ay) + oₖz₋,  ρₖ ∝ (noise / σₖ)²
        x₊ = prior(y + z; σₖ)

    σₖ follows the image's contrast, the noise level and the size of z₋. Each kind of operator has its own schedule of
    these scalars, and its own gains on the prior's thresholds. The image is turned and shifted differently each time.
    """

    usual_layers = 6
    general = True
    solves_lasso = False
    needs_problem = False

    def build(self, channels: int = 64, context: int = 32) -> None:
        channels = check_count("model.channels", channels, least=4)
        self.prior = Prior(self.layers, channels, check_count("model.context", context))
        self.schedules = nn.Parameter(torch.stack([_first_schedule(kind) for kind in KINDS]))
        self.log_gains = nn.Parameter(torch.zeros(len(KINDS), self.layers, channels))

    def check_problem(self, problem: Problem) -> None:
        if len(problem.code_shape) != 2 or type(problem.loss) is not LeastSquares:
            raise InputError(f"conv_lfista needs least squares on 2-D images, not {problem}: use data=images.")

    def matrices(self) -> list[nn.Parameter]:
        return []

    def filters(self) -> list[nn.Parameter]:
        return list(self.prior.parameters())

    def learned(self) -> dict[str, Tensor]:
        return {"momentum": torch.cat([layer.momentum for layer in self.prior.layers])}  # type: ignore[misc]

    @property
    def depth(self) -> int:
        operator = self.binding.problem.operator
        return self.layers if type(operator) is Identity else ITERATIONS[kind_of(operator)]

    def denoise(self, images: Tensor, sigma: Tensor, gains: Tensor | None = None) -> Tensor:
        """The prox. A complex image's real and imaginary parts each have noise of `sigma`."""
        if images.is_complex():
            parts = self.denoise(torch.cat([images.real, images.imag]), torch.cat([sigma, sigma]), gains)
            return torch.complex(*parts.chunk(2))
        return in_tiles(lambda tile: self.prior.denoise(tile, sigma, gains)[0], images)

    def unroll(self, problem: Problem, b: Tensor) -> Iterator[Tensor]:
        noise = torch.as_tensor(getattr(problem, "noise", 0.0)).to(b.real.dtype).to(b.device).expand(len(b))
        noise = noise.reshape(-1, 1, 1) / (math.sqrt(2) if b.is_complex() else 1)
        if type(problem.operator) is not Identity:
            return self._fista(problem, b, noise)
        if b.is_complex():
            parts = self.prior.denoise(torch.cat([b.real, b.imag]), torch.cat([noise, noise]), every_layer=True)
            return (torch.complex(*each.chunk(2)) for each in parts)
        return iter(self.prior.denoise(b, noise, every_layer=True))

    def _fista(self, problem: Problem, b: Tensor, noise: Tensor) -> Iterator[Tensor]:
        zeros = problem.zeros(b)
        data = Consistency.of(problem.operator, zeros)
        b, level, unit = _standardised(data, b, zeros)
        noise = (noise / unit / math.sqrt(data.power)).clamp(max=MOST_NOISE)
        x = x_before = data.start(b, zeros)
        contrast = rms(x)
        z = zeros
        row = KINDS.index(data.kind)
        gains = (self.log_gains[row] / GAIN_DAMPING).exp()
        *steps, last = _interpolated(self.schedules[row], ITERATIONS[data.kind])

        def scalars(step: Step) -> tuple[Tensor, Tensor]:
            parts = [
                contrast * (step.of_contrast + step.by_coverage * math.log(data.coverage / 0.25)).exp(),
                noise * step.of_noise.exp(),
                rms(z.detach()) * step.of_correction.exp(),
            ]
            variance = torch.stack(parts).square().sum(0) + 1e-12
            return variance.sqrt(), step.log_rho.exp() * noise**2 / variance + LEAST_RHO

        for k, step in enumerate(steps):
            sigma, rho = scalars(step)
            y = x + step.momentum * (x - x_before)
            z = step.log_step.exp() * data.correction(y, b, rho) + step.onsager * z
            x_before = x
            x = self._denoise_turned(y + z, sigma, gains, k)
            if k == len(steps) - 1:
                y = x + last.momentum * (x - x_before)
                x = y + last.log_step.exp() * data.correction(y, b, scalars(last)[1])
            yield level + unit * x

    def _denoise_turned(self, x: Tensor, sigma: Tensor, gains: Tensor, k: int) -> Tensor:
        """The prior's errors then differ from one iteration to the next, and average out."""
        flips = [axis for axis in (1, 2) if k & axis]
        down = (k // 2 + k // 8) % GRID
        across = (3 * k + k // 4) % GRID
        x = (x.mT if k & 4 else x).flip(flips)
        x = self.denoise(mirrored(x[:, None], (across, 0, down, 0))[:, 0], sigma, gains)[:, down:, across:].flip(flips)
        return x.mT if k & 4 else x


def _standardised(data: Consistency, b: Tensor, zeros: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The signals of (image − level) / unit, where level is the best constant and the rest is of about size 1."""
    peak = per_signal(b.abs().flatten(1).amax(1).clamp(min=tiny(b) ** 0.5), b)
    b = b / peak
    of_ones = data.operator(torch.ones_like(zeros))
    # An operator that is nearly blind to constants says nothing of them.
    level = dot(of_ones, b) / (energy(of_ones) + 1e-6 * data.squared_norm * zeros[0].numel())
    b = b - per_signal(level, b) * of_ones
    unit = (energy(b) / (data.squared_norm * zeros[0].numel())).sqrt().clamp(min=1e-6 / math.sqrt(data.squared_norm))
    peak = peak.flatten()
    return b / per_signal(unit, b), per_signal(peak * level, zeros), per_signal(peak * unit, zeros)


def _interpolated(schedule: Tensor, iterations: int) -> list[Step]:
    rows = functional.interpolate(schedule[:KNOTS].T[None], iterations, mode="linear", align_corners=True)[0].T
    return [Step(*row) for row in torch.cat([rows, schedule[KNOTS:]])]


def _first_schedule(kind: str) -> Tensor:
    """Where training starts: σ falls geometrically, towards the noise level where there is noise."""
    is_spread = kind == "blocks"  # the first estimate then has less contrast than the image
    first, last = (2, 0.1) if is_spread else (0.8, 0.04) if kind in ("blur", "mask") else (0.4, 0.03)
    falling = torch.linspace(math.log(first), math.log(last), KNOTS)

    def row(start: float, end: float | None = None) -> Tensor:
        return torch.tensor([start] * KNOTS + [start if end is None else end])

    step = Step(
        of_contrast=torch.cat([falling, falling[-1:]]),
        by_coverage=row(-0.7 if is_spread else -0.1),
        of_noise=row(0.4 if kind == "blur" else 0),
        of_correction=row(-1.5),
        log_rho=row(-1, 3),
        momentum=row({"blur": 0.0, "coils": 0.4}.get(kind, 0.6), -0.3),
        log_step=row(0.3 if kind == "blocks" else 0.0, 0),
        onsager=row(0.0),
    )
    return torch.stack(step, 1)

"""Interferometry with unknown gains: imaging by non-negative FISTA, in turn with calibration of the stations."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from scipy import ndimage
from tqdm import tqdm

from unfold.api.solve import solve
from unfold.errors import InputError, check_count, check_positive
from unfold.imaging.prior_solver import PATIENCE
from unfold.imaging.visibilities import Visibilities, closure_chi_squared, read_visibilities
from unfold.problems import L1, Problem
from unfold.shield import shielded

MICROARCSECOND = np.pi / 180 / 3600e6
#: Shorter baselines, in wavelengths across the field, see what lies far outside it.
SHORTEST = 0.07
#: What calibration cannot mend is added to σ: a share of the amplitude, and one of the flux.
SYSTEMATIC, NOISE_FLOOR = 0.05, 0.005 / 0.6
#: The sky is zero beyond this share of the field from its middle. ℓ1 weights grow as (radius / COMPACT)⁴.
SUPPORT, COMPACT = 45 / 144, 30 / 144
#: The weights of ½‖∇x‖² and of the ℓ1 norm, and the total's standard deviation, for a flux of 1 on 48×48 pixels.
SMOOTHNESS, COMPACTNESS, FLUX_SIGMA = 3.6e4, 180, 0.033
TURNS = 120
PHASE_TURNS = 30
RECENTRE_EVERY = 10
ITERATIONS = 30
#: The standard deviation of a gain's amplitude around 1, at an ordinary and at a loose station.
GAIN_SIGMA, LOOSE_GAIN_SIGMA = 0.05, 0.5


class Sky(NamedTuple):
    """What `interferometry` returns.

    Attributes:
        image: Jy in each pixel, with north in row 0 and east in column 0.
        field: Its side, in µas.
        chi_squared: That of the calibrated visibilities, for each real number in them.
        closure_chi_squared: That of the closure phases, which no gain can change.

    Examples:
        >>> float(unfold.imaging.Sky(np.ones((2, 2)), 144.0, 1.0, 1.0).image.sum())
        4.0
    """

    image: np.ndarray
    field: float
    chi_squared: float
    closure_chi_squared: float


@shielded
def interferometry(
    file: str | Path,
    field: float = 144.0,
    flux: float = 0.6,
    *,
    size: int = 48,
    loose: Sequence[str] = ("LM",),
    starts: int = 8,
    seed: int = 0,
) -> Sky:
    """Image a compact source from visibilities whose stations have unknown gains.

    Args:
        file: A CSV file of time in hours, two stations, u and v in wavelengths, amplitude, phase in degrees and σ.
        field: The image's side, in µas. The source must lie within its middle five eighths.
        flux: The source's compact flux, in the unit of the amplitudes.
        size: The image's side, in pixels.
        loose: The stations whose amplitudes may be far off. In the EHT's data of 2017, that is the LMT.
        starts: How many random smooth images to begin from. The best result is kept.
        seed: For those.

    Returns:
        A `Sky`.

    Raises:
        InputError: The file is not of that form, or its baselines do not suit the field.

    Examples:
        >>> lines = [f"{t},A,{s},{1e9 * k},{1e9 * t},0.6,0,0.01" for t in range(3) for k, s in enumerate("BCD", 1)]
        >>> _ = open("point.csv", "w").write("\\n".join(lines))
        >>> unfold.imaging.interferometry("point.csv", size=16, starts=1).image.shape
        (16, 16)
    """
    field = check_positive("field", field)
    flux = check_positive("flux", flux)
    if check_count("size", size, least=8) > 112:
        raise InputError(f"size is {size}: give at most 112 pixels, and enlarge the result if you need more.")
    data = _usable(read_visibilities(Path(file).expanduser()), field, flux, size)
    imager = Imager.of(data, field, size)
    gain_sigmas = np.array([LOOSE_GAIN_SIGMA if name in loose else GAIN_SIGMA for name in data.stations])
    rng = np.random.default_rng(check_count("seed", seed, least=0))
    x = imager.random_starts(rng, check_count("starts", starts))
    corrections = np.ones((len(x), data.scan.max() + 1, len(data.stations)), complex)
    for turn in tqdm(range(TURNS), desc="Imaging", unit=" turns", delay=PATIENCE, leave=False):
        if turn % RECENTRE_EVERY == 0:
            x = imager.recentred(x)
        _calibrate(corrections, data, imager.visibilities(x), None if turn < PHASE_TURNS else gain_sigmas)
        b = imager.signals(_corrected(data, corrections))
        x = solve(imager.problem, b, "fista", tol=0, max_iter=ITERATIONS, x0=x).x
    objectives = imager.problem.objective(torch.from_numpy(x), torch.from_numpy(b)).numpy()
    best = np.argmin(objectives + (((abs(corrections) - 1) / gain_sigmas) ** 2).sum((1, 2)) / 2)
    model = imager.visibilities(x)[best]
    chi_squared = np.mean(abs((_corrected(data, corrections)[best] - model) / data.sigma) ** 2) / 2
    return Sky(flux * imager.images(x)[best], field, float(chi_squared), closure_chi_squared(data, model))


def _usable(data: Visibilities, field: float, flux: float, size: int) -> Visibilities:
    """The baselines that see the field, for a flux of 1, with the systematic error in σ."""
    fringes = np.hypot(data.u, data.v) * field * MICROARCSECOND
    if (fringes > SHORTEST).sum() < 3 or fringes.max() > size / 2:
        raise InputError(
            f"the longest baseline has {fringes.max():.3g} fringes across the field, and 1 to {size // 2} would suit: "
            "change field= or size=, and give u and v in wavelengths."
        )
    data = data.select(fringes > SHORTEST)
    values = data.values / flux
    return data._replace(
        values=values, sigma=np.sqrt((data.sigma / flux) ** 2 + abs(SYSTEMATIC * values) ** 2 + NOISE_FLOOR**2)
    )


@dataclass(frozen=True)
class Imager:
    """½χ², the smoothness and the total flux as one least-squares term, in the pixels of the support."""

    support: np.ndarray
    #: From those pixels to visibilities: V = Σ x·exp(2πi(u·east + v·north)).
    fourier: np.ndarray
    sigma: np.ndarray
    problem: Problem

    @classmethod
    def of(cls, data: Visibilities, field: float, size: int) -> "Imager":
        north, east = ((size - 1) / 2 - np.indices((size, size))) / size
        radius = np.hypot(north, east)
        support = radius <= SUPPORT
        turns = (np.outer(data.u, east[support]) + np.outer(data.v, north[support])) * field * MICROARCSECOND
        fourier = np.exp(2j * np.pi * turns)
        pixels = np.zeros((size, size, support.sum()))
        pixels[support] = np.eye(support.sum())
        differences = np.concatenate([np.diff(pixels, axis=axis).reshape(-1, support.sum()) for axis in (0, 1)])
        roughness = np.linalg.cholesky(differences.T @ differences).T  # the same norm, in half the rows
        whitened = fourier / data.sigma[:, None]
        total = np.full((1, support.sum()), 1 / FLUX_SIGMA)
        matrix = np.vstack([whitened.real, whitened.imag, total, SMOOTHNESS**0.5 * (size / 48) ** 2 * roughness])
        penalty = L1((radius[support] / COMPACT) ** 4 + 1e-6, nonnegative=True)
        return cls(support, fourier, data.sigma, Problem(matrix, penalty=penalty, lam=COMPACTNESS))

    def signals(self, visibilities: np.ndarray) -> np.ndarray:
        whitened = visibilities / self.sigma
        count = len(whitened)
        return np.hstack(
            [whitened.real, whitened.imag, np.full((count, 1), 1 / FLUX_SIGMA), np.zeros((count, self.support.sum()))]
        )

    def visibilities(self, x: np.ndarray) -> np.ndarray:
        return (torch.from_numpy(x + 0j) @ torch.from_numpy(self.fourier).T).numpy()

    def images(self, x: np.ndarray) -> np.ndarray:
        images = np.zeros((len(x), *self.support.shape))
        images[:, self.support] = x
        return images

    def random_starts(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Gaussian blobs, brightest in the middle, with smooth random ripples."""
        size = len(self.support)
        radius = np.hypot(*(np.indices((size, size)) - (size - 1) / 2)) / size
        ripples = ndimage.gaussian_filter(rng.normal(size=(count, size, size)), (0, size / 16, size / 16))
        widths = rng.uniform(0.1, 0.18, (count, 1, 1))
        x = np.exp(0.4 * ripples / ripples.std() - (radius / widths) ** 2 / 2)[:, self.support]
        return x / x.sum(1, keepdims=True)

    def recentred(self, x: np.ndarray) -> np.ndarray:
        """Gains hide where the source is, so it is kept in the middle."""
        middle = (len(self.support) - 1) / 2
        images = [
            np.roll(image, np.round(middle - np.array(ndimage.center_of_mass(image + 1e-30))).astype(int), (0, 1))
            for image in self.images(x)
        ]
        return np.stack(images)[:, self.support]


def _corrected(data: Visibilities, corrections: np.ndarray) -> np.ndarray:
    return data.values * corrections[:, data.scan, data.first] * corrections[:, data.scan, data.second].conj()


def _calibrate(corrections: np.ndarray, data: Visibilities, model: np.ndarray, sigmas: np.ndarray | None) -> None:
    """Fit each station's inverse gain in each scan, given the others'. Without `sigmas`, only its phase."""
    in_scan = data.scan[:, None] == np.arange(corrections.shape[1])
    for station in range(len(data.stations)):
        corrections[:, :, station] = 1
        rows = (data.first == station) | (data.second == station)
        seen = _corrected(data, corrections)[:, rows]
        weights = in_scan[rows] / data.sigma[rows, None] ** 2
        products = model[:, rows] * seen.conj()
        pull = np.einsum("br,rs->bs", np.where(data.first[rows] == station, products, products.conj()), weights)
        corrections[:, :, station] = np.exp(1j * np.angle(pull))
        if sigmas is not None:
            stiffness = np.einsum("br,rs->bs", abs(seen) ** 2, weights)
            corrections[:, :, station] *= (abs(pull) + sigmas[station] ** -2) / (stiffness + sigmas[station] ** -2)

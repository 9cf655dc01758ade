"""Simulated plaster, grass, stone and cloth. Filling a picture, they are what a denoiser most takes for noise."""

from collections.abc import Callable

import numpy as np
from PIL import Image, ImageDraw
from scipy import fft, ndimage

from unfold.datasets.source import from_range


def _standardised(field: np.ndarray) -> np.ndarray:
    return (field - field.mean()) / (field.std() + 1e-9)


def _field(rng: np.random.Generator, side: int, slopes: tuple[float, float], longest: float = 1.5) -> np.ndarray:
    """Gaussian, with amplitudes that fall as frequency^−slope, and drawn out by up to `longest` in one direction."""
    waves = (fft.fftfreq(side)[:, None] + 1j * fft.rfftfreq(side)) * np.exp(1j * rng.uniform(0, np.pi))
    frequency = np.hypot(waves.real * from_range(rng, (1, longest)), waves.imag)
    knee, cutoff = from_range(rng, (0.01, 0.15)), from_range(rng, (0.15, 0.9))
    amplitudes = (frequency + knee) ** -rng.uniform(*slopes) / (1 + (frequency / cutoff) ** 2)
    return _standardised(fft.irfft2(fft.rfft2(rng.normal(size=(side, side))) * amplitudes, (side, side)))


def _relief(rng: np.random.Generator, side: int) -> np.ndarray:
    """Plaster, bark or gravel, lit from one side, with dark hollows."""
    height = _field(rng, side, (1, 2.6), 6 if rng.random() < 0.2 else 1.5)
    bend = (np.positive, np.abs, np.tanh, np.exp)[rng.integers(4)]
    height = rng.choice([-1, 1]) * bend(rng.uniform(0.5, 2) * height + rng.normal(0, 0.6))
    down, right = np.gradient(height)
    slope = _standardised(down * rng.normal() + right * rng.normal())
    hollows = _standardised(height - ndimage.gaussian_filter(height, from_range(rng, (1, 5))))
    light = slope + rng.uniform(0, 1.5) * hollows
    return np.tanh(light * from_range(rng, (0.1, 0.8)) + rng.uniform(0, 0.8))


def _litter(rng: np.random.Generator, side: int) -> np.ndarray:
    """Blades or pebbles that cover each other, the deeper ones in shade."""
    width = from_range(rng, (1.2, 7))
    length = width * from_range(rng, (1, 12))
    count = int(min(2500, rng.uniform(4, 12) * side**2 / (width * length)))
    sizes = rng.lognormal(0, rng.uniform(0.1, 0.6), count)
    angles = rng.uniform(0, np.pi) + rng.normal(0, from_range(rng, (0.2, 4)), count)
    reaches = np.stack([np.cos(angles), np.sin(angles)], 1) * (length / 2 * sizes[:, None])
    centres = rng.uniform(-5, 2 * side + 5, (count, 2))
    ends = np.hstack([centres - reaches, centres + reaches]).tolist()
    greys = rng.lognormal(0, rng.uniform(0.15, 0.6), count) * np.linspace(rng.uniform(0.1, 1), 1, count)
    canvas = Image.new("F", (2 * side, 2 * side), rng.uniform(0, 0.8))
    pen = ImageDraw.Draw(canvas)
    for line, grey, size in zip(ends, greys.tolist(), sizes.tolist(), strict=True):
        pen.line(line, grey, max(1, round(width * size)))
    return np.asarray(canvas.reduce(2))


def _specks(rng: np.random.Generator, side: int) -> np.ndarray:
    """Grains or pores, as in concrete and granite."""
    layers = (_field(rng, side, (0.2, 1.3)) - rng.uniform(0.3, 2.2) for _ in range(2))
    grains = np.sum([rng.normal() * (rng.uniform(1, 3) * layer).clip(0, 1.5) for layer in layers], 0)
    return _standardised(grains) + from_range(rng, (0.1, 1)) * _field(rng, side, (0.5, 1.4))


def _mottle(rng: np.random.Generator, side: int) -> np.ndarray:
    """Grass or sand from so far that many pieces share a pixel, which makes it nearly Gaussian."""
    field = _field(rng, side, (0.3, 1.4), 2)
    return field + rng.normal(0, 0.12) * field**2


def _fibres(rng: np.random.Generator, side: int) -> np.ndarray:
    """Wood, hair or brushed metal."""
    return np.exp(rng.uniform(-0.6, 0.6) * _field(rng, side, (0.3, 1.3), 20))


def weave(rng: np.random.Generator, side: int) -> np.ndarray:
    """Cloth, mesh or print: two sets of threads that are not quite even."""
    places = (np.arange(side)[:, None] + 1j * np.arange(side)) * np.exp(1j * rng.uniform(0, np.pi))
    pace, wobble = 2 * np.pi / from_range(rng, (2.8, 14)), from_range(rng, (0.1, 1.5))
    warp, weft = (
        np.cos(pace * rng.uniform(0.8, 1.2) * axis + wobble * _field(rng, side, (1.5, 2.5)))
        for axis in (places.real, places.imag)
    )
    threads = np.maximum(warp, weft * rng.uniform(0, 1.3)) + rng.uniform(0, 1) * warp * weft
    return _standardised(threads) + from_range(rng, (0.1, 0.8)) * _field(rng, side, (0.3, 1), 4)


PATTERNS = {_relief: 0.27, _mottle: 0.25, _litter: 0.2, _specks: 0.15, _fibres: 0.06, weave: 0.07}
#: Of the patterns, this share comes from photographs.
PHOTOGRAPHED_SHARE = 0.3

#: Gives a grey crop of a photograph, of this side.
Photographed = Callable[[int], np.ndarray]


def surface(rng: np.random.Generator, side: int, photographed: Photographed, zoom: float) -> np.ndarray:
    """(side, side, 3) from 0 to 1. A `zoom` under 1 skips pixels, which makes it nearly as white as noise."""
    scene = _painted(rng, round(side / zoom), photographed)
    resampling = Image.Resampling.BICUBIC if zoom > 1 else Image.Resampling.NEAREST
    planes = (Image.fromarray(plane).resize((side, side), resampling) for plane in scene.T)
    return np.dstack([*map(np.asarray, planes)]).clip(0, 1)


def _painted(rng: np.random.Generator, side: int, photographed: Photographed) -> np.ndarray:
    def pattern() -> np.ndarray:
        if rng.random() < PHOTOGRAPHED_SHARE:
            return _standardised(_detail(max((photographed(side) for _ in range(3)), key=roughness)))
        make = list(PATTERNS)[rng.choice(len(PATTERNS), p=list(PATTERNS.values()))]
        return _standardised(make(rng, side))

    main, second = pattern(), pattern()
    if rng.random() < 0.3:  # as by a strong unsharp mask
        main = _standardised(main - rng.uniform(0.4, 0.95) * ndimage.gaussian_filter(main, rng.uniform(0.6, 1.5)))
    stains = _field(rng, side, (1, 2))
    hues = from_range(rng, (0.15, 0.8)) * (rng.random() < 0.3) * (np.eye(3) - 1 / 3) @ rng.normal(size=3)
    # Shade scales all colours alike, whereas another material has another hue.
    layers = [(main, 1.0, 0.2), (second, from_range(rng, (0.1, 0.9)), 0.6), (stains, from_range(rng, (0.05, 0.6)), 0.5)]
    shade = sum(
        layer[:, :, None] * weight * (1 + rng.normal(0, hue * rng.uniform(0, 1.2) ** 2, 3))
        for layer, weight, hue in layers
    )
    shade += second[:, :, None] * hues
    shade *= np.exp(rng.uniform(0, 0.3) * _field(rng, side, (2, 3)))[:, :, None]
    colour = rng.uniform(0.15, 0.75) * np.exp(rng.normal(0, from_range(rng, (0.04, 1)), 3).clip(max=0.3))
    contrast = from_range(rng, (5, 42)) / 255 / shade.std()
    return (colour + contrast * shade * (colour / colour.mean()) ** rng.uniform(0, 1)).clip(0, 1).astype(np.float32)


def _detail(image: np.ndarray) -> np.ndarray:
    return image - ndimage.uniform_filter(image, 15)


def roughness(image: np.ndarray) -> float:
    """That of a grey image's plainer parts."""
    return float(np.quantile(abs(np.diff(image[::2], axis=1)), 0.3))


def gritty(rng: np.random.Generator, scene: np.ndarray) -> np.ndarray:
    """With pieces under a pixel. They differ from white noise only in that they shade all colours alike."""
    grit = rng.normal(size=(*scene.shape[:2], 1))
    grit -= rng.uniform(0, 0.7) * ndimage.gaussian_filter(grit, 0.8)
    grit = _standardised(grit + rng.normal(0, 0.1) * grit**2)
    tint = (scene / (scene.mean() + 1e-3)) ** rng.uniform(0, 1) * rng.lognormal(0, rng.uniform(0, 0.15), 3)
    return (scene + from_range(rng, (5, 28)) / 255 * grit * tint).clip(0, 1)

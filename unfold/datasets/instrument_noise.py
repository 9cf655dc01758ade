"""Simulated noise of cameras and microscopes, on images of (rows, columns, 3) from 0 to 1."""

import io

import numpy as np
from PIL import Image
from scipy import fft, ndimage

from unfold.datasets.source import from_range
from unfold.imaging.pixels import OPPONENT


def random_fields(rng: np.random.Generator, side: int, count: int, slope: float, cutoff: float) -> np.ndarray:
    """Fields of variance 1 whose amplitudes fall as frequency^−slope, and fast beyond `cutoff` cycles a pixel."""
    frequency = np.hypot(fft.fftfreq(side)[:, None] * rng.uniform(0.9, 1.1), fft.rfftfreq(side)).astype(np.float32)
    amplitudes = (frequency + 0.01) ** -slope * (1 + (frequency / cutoff) ** 2 / 2) ** -rng.uniform(1, 3)
    fields = fft.irfft2(fft.rfft2(rng.standard_normal((count, side, side), np.float32)) * amplitudes, (side, side))
    return np.moveaxis(fields / fields.std(), 0, 2).astype(np.float32)


def brightness_of(image: np.ndarray) -> np.ndarray:
    return image @ np.full((3, 1), 1 / 3, np.float32)  # NumPy's mean is slow along so short an axis


def _by_light(rng: np.random.Generator, clean: np.ndarray) -> np.ndarray:
    """A factor on the noise. A tone curve makes it fall with the light, and photons make it rise."""
    light = clean if rng.random() < 0.4 else brightness_of(clean)
    curve = np.exp(rng.normal(0, 0.3, 4) + rng.uniform(-0.5, 0.25) * np.arange(4) + [-0.2, 0, 0, 0])
    factor = np.interp(light, [0, 0.2, 0.6, 1], curve).astype(np.float32)
    return factor / np.sqrt(np.mean(factor**2))


def at_edges(rng: np.random.Generator, clean: np.ndarray) -> np.ndarray:
    """Fine noise of a variance of up to 1, where a camera's own denoiser spares the detail and the noise with it."""
    steepness = ndimage.gaussian_filter(np.hypot(*np.gradient(brightness_of(clean)[:, :, 0])), rng.uniform(0.7, 2))[
        :, :, None
    ]
    fields = random_fields(rng, len(clean), 3, rng.uniform(0, 0.2), from_range(rng, (0.25, 0.8)))
    colour = from_range(rng, (0.1, 0.5))
    noise = (fields * np.array([1, colour, colour], np.float32)) @ OPPONENT
    return noise / noise.std() * steepness / (steepness + from_range(rng, (3, 20)) / 255)


def developed_noise(rng: np.random.Generator, clean: np.ndarray) -> np.ndarray:
    """A sensor's white noise behind a Bayer filter, after demosaicing, a colour matrix and the gamma curve."""
    side = len(clean)
    light = (clean + 0.055) ** 2.2
    sites = np.roll(np.tile([[0, 1], [1, 2]], (side, side))[:side, :side], rng.integers(2, size=2), (0, 1))
    bayer = sites[:, :, None] == np.arange(3)
    gains = np.array([rng.uniform(1.2, 2.4), 1, rng.uniform(1.2, 2.4)], np.float32)
    variances = gains * light + gains**2 * from_range(rng, (0.002, 0.1))
    raw = rng.standard_normal((side, side, 1), np.float32) * np.sqrt(variances) * bayer
    smooth = ndimage.convolve1d(ndimage.convolve1d(raw, [0.5, 1, 0.5], 0), [0.5, 1, 0.5], 1) * [1, 0.5, 1]
    shared_detail = rng.uniform(0.4, 1) * (raw - smooth * bayer).sum(2, keepdims=True)
    brightness, *colours = np.moveaxis((smooth + shared_detail) @ OPPONENT.T, 2, 0)
    blurred = ndimage.gaussian_filter(brightness, from_range(rng, (0.3, 1)))
    brightness = blurred + rng.uniform(0, 1) * (blurred - ndimage.gaussian_filter(blurred, 1.5))
    width = from_range(rng, (0.3, 3))
    colours = [rng.uniform(1, 1.7) * ndimage.gaussian_filter(each, width) for each in colours]
    noise = np.stack([brightness, *colours], 2) @ OPPONENT
    noise *= from_range(rng, (2, 20)) / 255 / (noise * (clean + 0.055) / (2.2 * light)).std()
    return (light + noise).clip(0.055**2.2) ** (1 / 2.2) - 0.055 - clean


def camera_noise(rng: np.random.Generator, clean: np.ndarray, is_grey: bool) -> np.ndarray:
    """Smooth from demosaicing and from the camera's own filters, and smoother still in the colours."""
    side = len(clean)
    level = from_range(rng, (1.6, 10) if rng.random() < 0.85 else (8, 18)) / 255
    is_white = rng.random() < 0.06
    slope, cutoff = (0, 9) if is_white else (rng.uniform(0, 0.5), from_range(rng, (0.13, 0.7)))
    brightness = random_fields(rng, side, 1, slope, cutoff)
    if is_grey:
        return 0.8 * level * _by_light(rng, clean) * brightness
    if is_white or rng.random() < 0.12:  # the channels are alike, and independent
        colours = random_fields(rng, side, 2, slope, cutoff)
    else:
        colours = random_fields(rng, side, 2, rng.uniform(0.1, 0.6), from_range(rng, (0.06, 0.35)))
        colours *= from_range(rng, (0.2 if level < 7 / 255 else 0.5, 0.9))  # strong noise is never free of colour
    noise = np.concatenate([brightness, colours], 2) @ OPPONENT
    noise *= np.exp(rng.normal(0, 0.1, 3)).astype(np.float32) / noise.std()
    if rng.random() < 0.3:  # a camera's own denoiser leaves specks
        noise *= np.exp(rng.uniform(0.1, 0.35) * random_fields(rng, side, 1, 0, 0.3))
    if not is_white and rng.random() < 0.55:
        noise += min(from_range(rng, (0.7, 3)), 16 / 255 / level) * at_edges(rng, clean)
    return level * _by_light(rng, clean) * noise


def photon_noise(rng: np.random.Generator, clean: np.ndarray, is_grey: bool) -> np.ndarray:
    """From 12 to 1,000 photons at white, with an amplifier's spread and a little noise of reading."""
    light = clean[:, :, :1] if is_grey else clean
    photons = from_range(rng, (12, 150) if rng.random() < 0.8 else (150, 1000))
    counts = rng.poisson(light * photons).astype(np.float32)
    spread = np.sqrt(counts * rng.uniform(0, 0.5) ** 2 + rng.uniform(0, 0.5) ** 2)
    noise = (counts + spread * rng.standard_normal(counts.shape, np.float32)) / photons - light
    return noise + rng.uniform(0, 0.1) * np.roll(noise, 1, int(rng.integers(2)))  # a scan smears along its lines


def as_jpeg(image: np.ndarray, quality: int, subsampling: int, cut: tuple[int, int] = (0, 0)) -> np.ndarray:
    """As if `cut` rows and columns had been cropped from the file's top and left, which moves its grid of blocks."""
    top, left = cut
    pixels = np.pad(np.rint(255 * image.clip(0, 1)).astype(np.uint8), ((top, 0), (left, 0), (0, 0)), "symmetric")
    content = io.BytesIO()
    Image.fromarray(pixels).save(content, "JPEG", quality=quality, subsampling=subsampling)
    return np.asarray(Image.open(content), np.float32)[top:, left:] / 255

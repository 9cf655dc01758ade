"""Simulated clean scenes that photographs of nature lack, as (rows, columns, channels) from 0 to 1."""

import numpy as np
from PIL import Image, ImageDraw
from scipy import ndimage

from unfold.datasets.instrument_noise import brightness_of, random_fields
from unfold.datasets.source import from_range
from unfold.imaging.pixels import OPPONENT

Range = tuple[float, float]


def texture(rng: np.random.Generator, side: int) -> np.ndarray:
    """Like grass or sand: as fine and random as noise, but stronger than any camera's."""
    field = random_fields(rng, side, 1, rng.uniform(0.1, 0.9), from_range(rng, (0.15, 0.8)))
    ridges = abs(random_fields(rng, side, 1, rng.uniform(0, 0.6), from_range(rng, (0.08, 0.4))))
    field += rng.uniform(-3, 3) * (ridges - ridges.mean())
    return field * np.float32(from_range(rng, (22, 50)) / 255 / field.std())


def cells(rng: np.random.Generator, side: int) -> np.ndarray:
    """Stained fibres, spots and haze, through a lens: grey, with a peak of 1."""
    canvas = Image.new("F", (2 * side, 2 * side))
    pen = ImageDraw.Draw(canvas)
    heading, spread, bend = rng.uniform(0, np.pi), from_range(rng, (0.1, 2)), from_range(rng, (0.01, 0.4))
    length = from_range(rng, (0.5, 25))
    for _ in range(round(from_range(rng, (5, 80)))):
        angles = heading + rng.normal(0, spread) + rng.normal(0, bend, 8).cumsum()
        steps = np.stack([np.cos(angles), np.sin(angles)], 1) * length * rng.uniform(0.5, 1.5)
        path = steps.cumsum(0) - steps.sum(0) / 2 + rng.uniform(0, 2 * side, 2)
        pen.line(path.ravel().tolist(), rng.lognormal(0, 0.6), round(from_range(rng, (1, 6))))
    stained = np.asarray(canvas.reduce(2))
    haze = from_range(rng, (0.2, 3)) * ndimage.gaussian_filter(stained, rng.uniform(2, 6))
    body = from_range(rng, (0.02, 0.8)) * (2 * random_fields(rng, side, 1, 1, 0.03)[:, :, 0] + rng.normal()).clip(0, 1)
    grain = np.exp(rng.uniform(0.05, 0.4) * random_fields(rng, side, 1, rng.uniform(0.2, 0.8), 0.3)[:, :, 0])
    image = ndimage.gaussian_filter((stained + haze + body) * grain, from_range(rng, (0.5, 1.5)))
    return (image / (image.max() + 1e-6))[:, :, None].repeat(3, 2)


def bars(rng: np.random.Generator, side: int) -> np.ndarray:
    """The long edges and curves of made things, with the halo of a camera's sharpening: grey."""
    canvas = Image.new("L", (3 * side, 3 * side), int(rng.integers(256)))
    pen = ImageDraw.Draw(canvas)
    heading = rng.uniform(0, np.pi) if rng.random() < 0.5 else rng.normal(0, 0.05)
    for _ in range(round(from_range(rng, (2, 30)))):
        angle = heading + rng.choice([0, np.pi / 2, rng.uniform(0, np.pi)], p=[0.55, 0.25, 0.2]) + rng.normal(0, 0.02)
        centre = rng.uniform(0, 3 * side, 2)
        reach = np.array([np.cos(angle), np.sin(angle)]) * from_range(rng, (20, 1500))
        grey = int(rng.integers(256))
        if rng.random() < 0.8:
            pen.line([*(centre - reach), *(centre + reach)], grey, round(from_range(rng, (2, 120))))
        else:
            box = [*(centre - abs(reach) / 3), *(centre + abs(reach) / 3)]
            pen.ellipse(box, grey if rng.random() < 0.5 else None, grey, round(from_range(rng, (2, 20))))
    image = ndimage.gaussian_filter(np.asarray(canvas.reduce(3), np.float32) / 255, from_range(rng, (0.6, 2.5)))
    image += rng.uniform(0, 1) * (image - ndimage.gaussian_filter(image, 1.3))
    return image.clip(0, 1)[:, :, None]


def recoloured(
    rng: np.random.Generator, scene: np.ndarray, saturations: tuple[float, float] = (0.6, 1.7)
) -> np.ndarray:
    """In another hue and saturation, so that a few photographs give colours of all kinds."""
    angle = rng.uniform(0, 2 * np.pi) if rng.random() < 0.6 else 0
    cosine, sine = from_range(rng, saturations) * np.array([np.cos(angle), np.sin(angle)])
    turn = OPPONENT.T @ np.array([[1, 0, 0], [0, cosine, sine], [0, -sine, cosine]]) @ OPPONENT
    return (scene @ (turn * np.exp(rng.normal(0, 0.15, 3))).astype(np.float32)).clip(0, 1)


def with_contrast(rng: np.random.Generator, scene: np.ndarray) -> np.ndarray:
    """Of another strength, about another mean."""
    mean = scene.mean((0, 1))
    gain = min(from_range(rng, (0.6, 3)), 0.18 / ((scene - mean).std() + 1e-6))
    return (mean * rng.uniform(0.25, 0.7) / (mean.max() + 1e-3) + gain * (scene - mean)).clip(0, 1)


def dyed(rng: np.random.Generator, scene: np.ndarray, other: np.ndarray) -> np.ndarray:
    """With a hue that follows its own brightness, and another that follows the `other`'s: as of moss, rust or print."""
    for source in (scene, other):
        pattern = brightness_of(source) - source.mean()
        strength = from_range(rng, (0.1, 0.9)) * min(brightness_of(scene).std(), 0.08) / (pattern.std() + 1e-3)
        scene = scene + strength * pattern * (rng.normal(0, 1, 2) @ OPPONENT[1:]).astype(np.float32)
    return scene.clip(0, 1)


def through_lens(
    rng: np.random.Generator, scene: np.ndarray, widths: Range = (0.5, 1.6), further: Range = (0.5, 2.5)
) -> np.ndarray:
    """Soft, and `further` so in the colours, which a camera samples at every second pixel."""
    width = from_range(rng, widths)
    colour_width = np.hypot(width, from_range(rng, further))
    planes = np.moveaxis(scene @ OPPONENT.T, 2, 0)
    return (np.stack([*map(ndimage.gaussian_filter, planes, (width, colour_width, colour_width))], 2) @ OPPONENT).clip(
        0, 1
    )


def sharpened(rng: np.random.Generator, scene: np.ndarray) -> np.ndarray:
    """By a camera's unsharp mask, on the brightness."""
    brightness = brightness_of(scene)
    detail = brightness - ndimage.gaussian_filter(brightness, (*[rng.uniform(0.7, 1.6)] * 2, 0))
    return (scene + rng.uniform(0.2, 1.2) * detail).clip(0, 1)


def shaken(rng: np.random.Generator, scene: np.ndarray) -> np.ndarray:
    """As the mean of many shots is, which differ by up to about half a pixel."""
    for axis in (0, 1):
        share = rng.uniform(0, 0.16)
        scene = ndimage.convolve1d(scene, [share, 1 - 2 * share, share], axis)
    return scene

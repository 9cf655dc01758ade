"""Makes training pairs whose noise looks as the prior leaves it behind blocks or Fourier samples: in short strokes."""

import numpy as np
from scipy import fft, ndimage

from unfold.datasets.instrument_noise import random_fields
from unfold.datasets.shots import DEFAULT_JPEG, Pair, any_camera_noise, as_grey, saved, shaken
from unfold.datasets.source import from_range

#: The directions that a stroke may have.
DIRECTIONS = 8


def restored_shot(rng: np.random.Generator, scene: np.ndarray) -> Pair:
    """Without these, a network takes such noise for fur. The prior itself would be too slow to make them."""
    noisy, clean = (scene + any_camera_noise(rng, scene, is_grey=False)).clip(0, 1), scene
    if rng.random() < 0.5:
        noisy, clean = saved(rng, noisy, shaken(rng, clean), *DEFAULT_JPEG)
    noise = in_strokes(rng, as_grey(noisy - clean)[:, :, 0])
    return as_grey(clean) + noise[:, :, None], as_grey(clean)


def in_strokes(rng: np.random.Generator, noise: np.ndarray) -> np.ndarray:
    """Each along the direction in which the noise happens to be most even."""
    rows, columns = fft.fftfreq(len(noise))[:, None], fft.rfftfreq(len(noise))
    angles = np.pi * (np.arange(DIRECTIONS) + rng.random())[:, None, None] / DIRECTIONS
    along = np.cos(angles) * rows + np.sin(angles) * columns
    length, reach = from_range(rng, (1, 3.5)), rng.uniform(0.8, 2.5)
    # Only what is finer than the strokes can show their direction.
    fine = noise - ndimage.gaussian_filter(noise, rng.uniform(1.2, 3))
    smeared = fft.irfft2(fft.rfft2(fine) * np.exp(-2 * (np.pi * length * along) ** 2), noise.shape)
    powers = ndimage.gaussian_filter(smeared**2, reach, axes=(1, 2))
    weights = (powers / (powers.max(0) + 1e-20)) ** rng.uniform(2, 8)
    strokes = (weights * smeared).sum(0) / (weights.sum(0) + 1e-20)
    strokes *= np.exp(rng.uniform(0, 0.4) * random_fields(rng, len(noise), 1, 0.5, 0.08)[:, :, 0])
    strokes *= rng.uniform(0.6, 1.1) * fine.std() / (strokes.std() + 1e-20)
    return noise + (1 - rng.uniform(0, 0.6) ** 2) * (strokes - fine)

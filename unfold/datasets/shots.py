"""Makes training pairs of a clean scene: as cameras and microscopes would take it, and as it should come out."""

import numpy as np
from scipy import ndimage

from unfold.datasets.instrument_noise import as_jpeg, brightness_of, camera_noise, developed_noise, photon_noise
from unfold.datasets.scenes import cells, shaken, sharpened, texture, through_lens
from unfold.datasets.source import from_range

#: A crop's error counts as a share of its noise's variance, or of this level's if it is clean.
LEAST_LEVEL = 2.5 / 255
#: Of the JPEGs, this share is off its grid. Without them a network knows noise only by its place in the blocks.
CROPPED_SHARE = 0.2
DEFAULT_JPEG = 75, 2
#: Of the shots through a good lens, this share has no noise. Without them a soft texture would pass for it.
CLEAN_SHARE = 0.22

#: An image with its noise, and without.
Pair = tuple[np.ndarray, np.ndarray]


def as_grey(image: np.ndarray) -> np.ndarray:
    return brightness_of(image).repeat(3, 2)


def _usual_jpeg(rng: np.random.Generator) -> tuple[int, int]:
    """The quality and the subsampling: those of most programs, or any that is in use."""
    if rng.random() < 0.35:
        return DEFAULT_JPEG
    return int(rng.choice([rng.integers(65, 86), rng.integers(86, 100)])), int(rng.integers(3))


def saved(rng: np.random.Generator, noisy: np.ndarray, clean: np.ndarray, quality: int, subsampling: int) -> Pair:
    """The target's colours are as coarse as the file's, since a denoiser should not make up detail."""
    top, left = rng.integers(16, size=2) * (rng.random() < CROPPED_SHARE)
    target = as_jpeg(clean, 100, subsampling, (top, left)) if subsampling else clean
    return as_jpeg(noisy, quality, subsampling, (top, left)), target


def perhaps_saved(rng: np.random.Generator, clean: np.ndarray) -> Pair:
    """A clean JPEG is left as it is."""
    if rng.random() < 0.5:
        clean, _ = saved(rng, clean, clean, *_usual_jpeg(rng))
    return clean, clean


def shot(rng: np.random.Generator, clean: np.ndarray, is_grey: bool, is_sharp: bool) -> Pair:
    is_developed = not is_grey and rng.random() < 0.25
    noisy = (clean + (developed_noise(rng, clean) if is_developed else camera_noise(rng, clean, is_grey))).clip(0, 1)
    if rng.random() < 0.35:
        return noisy, clean
    target = clean if is_sharp or (noisy - clean).std() < LEAST_LEVEL else shaken(rng, clean)
    return saved(rng, noisy, target, *_usual_jpeg(rng))


def micrograph(rng: np.random.Generator, scene: np.ndarray, is_grey: bool) -> Pair:
    """Fluorescence: something bright on the dark."""
    glow = abs(scene - np.quantile(scene, rng.uniform(0, 0.7))) if rng.random() < 0.3 else scene
    glow = (glow - np.quantile(glow, rng.uniform(0, 0.7))).clip(0)
    glow = (glow / (glow.max() + 1e-3)) ** rng.uniform(1, 2)
    glow = cells(rng, len(scene)) if rng.random() < 0.5 else glow
    clean = glow * from_range(rng, (0.1, 0.95)) + from_range(rng, (0.002, 0.04))
    noisy = clean + photon_noise(rng, clean, is_grey)
    floor = rng.uniform(0, 0.03)
    return (noisy + floor).clip(0, 1), (clean + floor).clip(0, 1)


def stained(rng: np.random.Generator, scenes: list[np.ndarray]) -> Pair:
    """A micrograph of each scene, laid over each other in their stains' colours."""
    pair = np.zeros((2, *scenes[0].shape), np.float32)
    for scene, channel in zip(scenes, rng.permutation(3), strict=False):
        colour = rng.random(3) * (rng.random(3) < 0.7 / len(scenes))
        colour[channel] = 1
        # A viewer is often set to show dim parts, at the cost of the brightest.
        pair += from_range(rng, (0.9, 2)) * colour * soft_micrograph(rng, scene)
    noisy, clean = pair.clip(0, 1)
    return saved(rng, noisy, clean, *_usual_jpeg(rng)) if len(scenes) == 1 or rng.random() < 0.5 else (noisy, clean)


def tinted(rng: np.random.Generator, scene: np.ndarray) -> Pair:
    """A grey picture that is lit throughout, shown in one colour. Its noise has that colour too, as grit would."""
    clean = through_lens(rng, as_grey(scene), (0.4, 1.2)) * rng.uniform(0.4, 1)
    colour = rng.permutation([rng.uniform(0, 0.6) * rng.integers(2), rng.random(), 1])
    noisy = (clean + photon_noise(rng, clean, is_grey=True)).clip(0, 1)
    return saved(rng, noisy * colour, clean * colour, *_usual_jpeg(rng))


def without_noise(rng: np.random.Generator, scene: np.ndarray) -> Pair:
    """As sharp and as rough as a clean photograph gets."""
    if rng.random() < 0.35:
        scene = (0.25 + scene / 2 + texture(rng, len(scene))).clip(0, 1)
    elif rng.random() < 0.6:
        scene = sharpened(rng, scene)
    scene = (as_grey(scene) if rng.random() < 0.5 else scene) ** from_range(rng, (0.8, 1.8)) * rng.uniform(0.6, 1)
    return scene, scene


def soft_micrograph(rng: np.random.Generator, scene: np.ndarray) -> Pair:
    """Resampling or a detector's spread may have smoothed its noise."""
    noisy, clean = micrograph(rng, through_lens(rng, as_grey(scene), (0.4, 1.2)), is_grey=True)
    width = rng.uniform(0.35, 0.9) * (rng.random() < 0.4)
    return clean + ndimage.gaussian_filter(noisy - clean, (width, width, 0)), clean


def any_camera_noise(rng: np.random.Generator, clean: np.ndarray, is_grey: bool) -> np.ndarray:
    if is_grey:
        return from_range(rng, (1, 2)) * camera_noise(rng, clean, is_grey)
    return developed_noise(rng, clean) if rng.random() < 0.5 else camera_noise(rng, clean, is_grey)


def fine_shot(rng: np.random.Generator, scene: np.ndarray) -> Pair:
    """Through a good lens."""
    is_clean = rng.random() < CLEAN_SHARE
    is_grey = rng.random() < (0.6 if is_clean else 0.25)
    clean = through_lens(rng, scene, (0.3, 1.1), (0.2, 1.5)) if rng.random() < 0.85 else scene
    clean = sharpened(rng, clean) if rng.random() < 0.4 else clean
    clean = (as_grey(clean) if is_grey else clean) ** from_range(rng, (0.7, 1.5)) * rng.uniform(0.6, 1)
    if is_clean:
        return perhaps_saved(rng, clean)
    strength = rng.uniform(0.25, 0.7) if is_grey and rng.random() < 0.4 else 1
    noisy = (clean + strength * any_camera_noise(rng, clean, is_grey)).clip(0, 1)
    if rng.random() < 0.25:
        return saved(rng, noisy, shaken(rng, clean), *DEFAULT_JPEG)
    if rng.random() < 0.7:
        return saved(rng, noisy, clean, int(rng.integers(80, 101)), int(rng.integers(3)))
    return noisy, clean


def with_white_noise(rng: np.random.Generator, clean: np.ndarray, is_grey: bool) -> Pair:
    noise = rng.standard_normal((*clean.shape[:2], 1 if is_grey else 3), np.float32)
    return clean + from_range(rng, (3, 30)) / 255 * noise, clean


def white_shot(rng: np.random.Generator, scene: np.ndarray) -> Pair:
    """Without these, white noise on a sharp and busy scene would pass for more of its texture."""
    is_grey = rng.random() < 0.65
    return with_white_noise(rng, as_grey(scene) if is_grey else scene, is_grey)


def white_jpeg(rng: np.random.Generator, scene: np.ndarray) -> Pair:
    """The file keeps the noise in the brightness, and loses most of that in the colours, which would give it away."""
    return saved(rng, *with_white_noise(rng, through_lens(rng, scene, (0.3, 0.9)), is_grey=False), *_usual_jpeg(rng))


def white_or_clean(rng: np.random.Generator, scene: np.ndarray) -> Pair:
    """Only such pairs teach to tell a rough surface from white noise on a smoother one."""
    is_grey = rng.random() < 0.35
    clean = sharpened(rng, scene) if rng.random() < 0.5 else scene
    clean = as_grey(clean) if is_grey else clean
    return with_white_noise(rng, clean, is_grey) if rng.random() < 0.35 else perhaps_saved(rng, clean)

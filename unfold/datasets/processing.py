"""Makes training pairs whose noise has been reshaped after the sensor: by a scanner, an editor or a coarse file."""

import numpy as np
from PIL import Image
from scipy import ndimage

from unfold.datasets.instrument_noise import photon_noise, random_fields
from unfold.datasets.shots import DEFAULT_JPEG, Pair, any_camera_noise, as_grey, micrograph, saved, with_white_noise
from unfold.datasets.source import from_range

#: The qualities of JPEG at which strong noise survives as a few frequencies in each block.
COARSE_QUALITIES = 45, 92
#: This share of all pairs is turned to grey at the end.
GREYED_SHARE = 0.16
#: This share is cut out, and set on an even background.
CUT_OUT_SHARE = 0.05


def processed_shot(rng: np.random.Generator, scene: np.ndarray) -> Pair:
    """Without these, a network takes any noise but a camera's own for texture."""
    is_grey = rng.random() < 0.6
    pair = _from_sensor(rng, as_grey(scene) if is_grey else scene, is_grey)
    if rng.random() < 0.2:
        pair = _toned(rng, pair)
    reshape = (_smeared, _filled_in, _enlarged, _coarsely_saved)[rng.choice(4, p=[0.28, 0.15, 0.23, 0.34])]
    pair = reshape(rng, pair)
    return _coarsely_saved(rng, pair) if reshape is not _coarsely_saved and rng.random() < 0.15 else pair


def perhaps_greyed(rng: np.random.Generator, pair: Pair) -> Pair:
    """A colour camera's noise in a black-and-white picture, where no colours give it away."""
    return (as_grey(pair[0]), as_grey(pair[1])) if rng.random() < GREYED_SHARE else pair


def perhaps_cut_out(rng: np.random.Generator, pair: Pair) -> Pair:
    """Without these, a network takes a clean background for proof that the rest is clean too."""
    if rng.random() >= CUT_OUT_SHARE:
        return pair
    side = len(pair[0])
    if rng.random() < 0.5:
        field = random_fields(rng, side, 1, 2, 0.03)
    else:
        field = np.rot90(np.indices((side, side, 1))[0], int(rng.integers(4)))
    is_kept = field > np.quantile(field, rng.uniform(0.1, 0.7))
    background = rng.choice([0, 1, rng.random()])
    return np.where(is_kept, pair[0], background), np.where(is_kept, pair[1], background)


def _from_sensor(rng: np.random.Generator, clean: np.ndarray, is_grey: bool) -> Pair:
    kind = rng.choice(
        ["white", "bright field", "fluorescence", "camera"], p=[0.3, 0.2, 0.3 * is_grey, 0.5 - 0.3 * is_grey]
    )
    if kind == "fluorescence":
        return micrograph(rng, clean, is_grey)
    if kind == "white":
        noisy, _ = with_white_noise(rng, clean, is_grey)
    elif kind == "bright field":
        noisy = clean + photon_noise(rng, clean, is_grey)
    else:
        noisy = clean + any_camera_noise(rng, clean, is_grey)
    return noisy.clip(0, 1), clean


def _toned(rng: np.random.Generator, pair: Pair) -> Pair:
    """With lifted shadows, or as a negative."""
    power = rng.uniform(0.5, 0.9) if rng.random() < 0.6 else 1
    noisy, clean = ((each.clip(0) + 0.01) ** power / 1.01**power for each in pair)
    return (1 - noisy, 1 - clean) if power == 1 else (noisy, clean)


def _smeared(rng: np.random.Generator, pair: Pair) -> Pair:
    """Along a scanner's lines: by interpolation, or by a detector that lags."""
    noisy, clean = pair
    side = rng.uniform(0.06, 0.33)
    kernel = np.array([side, 1 - 2 * side, side]) if rng.random() < 0.6 else (2 * side) ** np.arange(6)
    noise = ndimage.convolve1d(noisy - clean, kernel / kernel.sum(), int(rng.integers(2)))
    return (clean + noise).clip(0, 1), clean


def _filled_in(rng: np.random.Generator, pair: Pair) -> Pair:
    """As where single pixels were missing, and have been restored."""
    noisy, clean = saved(rng, *pair, *DEFAULT_JPEG) if rng.random() < 0.4 else pair
    is_known = rng.random((*clean.shape[:2], 1)) < rng.uniform(0.25, 0.8)
    width = rng.uniform(0.5, 1)
    sums, counts = (ndimage.gaussian_filter(is_known * each, width, axes=(0, 1)) for each in (noisy - clean, 1.0))
    return np.where(is_known, noisy, clean + sums / (counts + 1e-3)).clip(0, 1), clean


def _enlarged(rng: np.random.Generator, pair: Pair) -> Pair:
    side = len(pair[0])
    seen = side / from_range(rng, (1.1, 2.4))
    method = Image.Resampling.BILINEAR if rng.random() < 0.5 else Image.Resampling.BICUBIC

    def resized(image: np.ndarray) -> np.ndarray:
        channels = (Image.fromarray(channel) for channel in np.moveaxis(image, 2, 0).astype(np.float32))
        enlarged = [np.asarray(each.resize((side, side), method, (0, 0, seen, seen))) for each in channels]
        return np.stack(enlarged, 2).clip(0, 1)

    return resized(pair[0]), resized(pair[1])


def _coarsely_saved(rng: np.random.Generator, pair: Pair) -> Pair:
    return saved(rng, *pair, int(rng.integers(*COARSE_QUALITIES)), int(rng.choice([0, 1, 2], p=[0.2, 0.2, 0.6])))

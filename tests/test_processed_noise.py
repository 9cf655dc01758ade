"""Noise that a scanner, an editor or a coarse file has reshaped. The scene is none that the denoiser was trained on."""

import numpy as np
import pytest
from scipy import ndimage
from skimage import data

from helpers import psnr
from unfold import imaging
from unfold.datasets.instrument_noise import as_jpeg
from unfold.datasets.processing import processed_shot


def smeared(noisy, clean):
    return clean + ndimage.convolve1d(noisy - clean, [0.2, 0.6, 0.2]), clean


def enlarged(noisy, clean):
    return [ndimage.zoom(each[32:96, 32:96], 2, order=1) for each in (noisy, clean)]


def coarsely_saved(noisy, clean):
    return 255 * as_jpeg(np.dstack([noisy] * 3) / 255, 75, 0)[:, :, 0], clean


@pytest.mark.parametrize("reshape", [smeared, enlarged, coarsely_saved])
def test_reshaped_photon_noise_goes_about_as_with_a_level_by_hand(rng, reshape):
    light = 0.7 * data.cell()[300:428, 330:458] + 30
    noisy, clean = reshape(rng.poisson(light).astype(float), light)
    by_hand = max(psnr(imaging.denoise(noisy, level), clean) for level in (8, 12, 18))
    assert psnr(imaging.denoise(noisy), clean) > by_hand - 1


def test_simulated_pairs_are_in_range_and_differ_by_noise(rng):
    scene = ndimage.gaussian_filter(data.astronaut()[30:94, 160:224] / np.float32(255), (1, 1, 0))
    for _ in range(40):
        noisy, clean = processed_shot(rng, scene)
        assert noisy.shape == clean.shape == scene.shape
        assert 0 <= noisy.min() <= noisy.max() <= 1
        error = noisy - clean
        assert abs(error.mean()) < error.std()

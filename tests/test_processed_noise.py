"""Noise that a scanner, an editor or a coarse file has reshaped. The scene is none that the denoiser was trained on."""

import re

import numpy as np
import pytest
import torch
from scipy import ndimage
from skimage import data

from helpers import psnr
from unfold import imaging
from unfold.datasets.instrument_noise import as_jpeg
from unfold.datasets.processing import processed_shot
from unfold.imaging.dark_field import line_over_dark_field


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


def slightly_smeared(noise, axes):
    for axis in axes:
        noise = ndimage.convolve1d(noise, [0.07, 0.86, 0.07], axis)
    return noise


@pytest.mark.parametrize("axes", [(0,), (1,), (0, 1)])
def test_slightly_correlated_noise_is_read_at_its_level_in_the_low_frequencies(rng, caplog, axes):
    """The filter's weights sum to 1, so that level is the 20 from before it."""
    clean = data.moon()[:192, :192]
    noisy = clean + slightly_smeared(rng.normal(0, 20, clean.shape), axes)
    with caplog.at_level("INFO", "unfold"):
        blind = imaging.denoise(noisy)
    assert "slightly correlated" in caplog.text
    assert float(re.search(r"estimated at (\d+\.?\d*)", caplog.text)[1]) == pytest.approx(20, rel=0.12)
    assert psnr(blind, clean) > psnr(imaging.denoise(noisy, 20), clean) - 0.5


def test_smeared_photon_noise_in_three_stains_goes_as_if_it_were_not_smeared(rng):
    light = np.dstack([data.cell()[top : top + 160, 330:490] for top in (260, 300, 340)]) * [0.9, 0.6, 0.3] + 5
    noise = 2 * rng.poisson(light / 2) - light
    smeared, plain = (psnr(imaging.denoise(light + each), light) for each in (slightly_smeared(noise, (0, 1)), noise))
    assert smeared > plain - 0.3


def test_the_grain_of_wood_is_no_smear(rng):
    clean = 128 + 100 * ndimage.gaussian_filter(rng.normal(size=(160, 160)), (10, 0.5))
    noisy = clean + rng.normal(0, 15, clean.shape)
    assert psnr(imaging.denoise(noisy), clean) > psnr(imaging.denoise(noisy, 15), clean) - 0.4


def test_white_noise_on_fine_stripes_is_found(rng):
    clean = 128 + np.tile(rng.normal(0, 12, 160), (160, 1))
    noisy = clean + rng.normal(0, 5, clean.shape)
    assert psnr(imaging.denoise(noisy), clean) > psnr(imaging.denoise(noisy, 5), clean) - 1


def test_photon_noise_on_an_uneven_field_has_its_own_line():
    light = 0.7 * data.cell()[200:488, 150:438]
    found = (line_over_dark_field(torch.tensor(4.0 * np.random.default_rng(k).poisson(light / 4))) for k in range(6))
    variances = [gain * np.median(light) + offset for gain, offset in filter(None, found)]
    assert np.mean(variances) == pytest.approx(4 * np.median(light), rel=0.06)


@pytest.mark.parametrize("is_grey", [True, False])
def test_noise_that_grows_towards_the_corners_goes_better_than_with_any_one_level(rng, caplog, is_grey):
    """A camera brightens the corners that its lens has darkened, and their noise with them."""
    clean = (data.moon() if is_grey else data.astronaut())[20:180, 140:300]
    levels = 7 + 7 * np.square(np.mgrid[-1:1:160j, -1:1:160j]).sum(0)
    noisy = clean + rng.normal(size=clean.shape) * (levels if is_grey else levels[:, :, None])
    with caplog.at_level("INFO", "unfold"):
        blind = imaging.denoise(noisy)
    assert "uneven" in caplog.text
    assert psnr(blind, clean) > max(psnr(imaging.denoise(noisy, level), clean) for level in (11, 14, 17, 20))


def test_even_noise_on_a_busy_scene_is_not_called_uneven(rng, caplog):
    with caplog.at_level("INFO", "unfold"):
        imaging.denoise(data.coins()[:192, :192] + rng.normal(0, 10, (192, 192)))
    assert "the noise is white" in caplog.text


def test_a_hot_pixel_in_16_bits_does_not_change_how_photon_noise_goes(rng):
    light = 4 * (255 - data.immunohistochemistry()[:160, :160].mean(2))
    noisy = 4.0 * rng.poisson(light / 4)
    with_hot = noisy.copy()
    with_hot[150, 150] = 60_000
    errors = [(imaging.denoise(each) - light)[:128].std() for each in (noisy, with_hot)]
    assert errors[1] < 1.05 * errors[0]


def test_very_strong_correlated_noise_is_not_taken_for_texture(rng):
    clean = data.camera()[::4, ::4].astype(float)
    noise = ndimage.gaussian_filter(rng.normal(size=clean.shape), 0.8)
    noisy = (clean + 45 * noise / noise.std()).clip(0, 255)
    by_hand = max(psnr(imaging.denoise(noisy, level), clean) for level in (70, 90, 120))
    assert psnr(imaging.denoise(noisy), clean) > by_hand - 0.2


def test_a_coarse_grey_jpeg_of_white_noise_does_as_well_as_by_hand(rng):
    clean = ndimage.gaussian_filter(data.camera()[:160, 100:260].astype(float), 2) * 0.7 + 40
    noisy = 255 * as_jpeg(rng.normal(clean, 15)[..., None].repeat(3, 2) / 255, 40, 0)[..., 0]
    by_hand = max(psnr(imaging.denoise(noisy, level), clean) for level in (14, 17, 20))
    assert psnr(imaging.denoise(noisy), clean) > by_hand - 0.2

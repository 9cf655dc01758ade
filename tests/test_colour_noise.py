"""Noise on a picture so rough that only its colour differences show it."""

import re

import numpy as np
import pytest
from scipy import ndimage
from skimage import data

from helpers import psnr
from unfold import imaging
from unfold.datasets.instrument_noise import as_jpeg
from unfold.datasets.scenes import cells


@pytest.fixture
def fur():
    return data.chelsea()[:128, 130:258].astype(float)


@pytest.fixture
def lawn():
    return 30 + data.grass()[:128, :128, None] * np.array([0.6, 0.75, 0.4])


@pytest.mark.parametrize("scene", ["fur", "lawn"])
def test_faint_white_noise_is_read_at_its_level(rng, caplog, request, scene):
    clean = request.getfixturevalue(scene)
    noisy = clean + rng.normal(0, 5, clean.shape)
    with caplog.at_level("INFO", "unfold"):
        blind = imaging.denoise(noisy)
    level = float(re.search(r"is white, and is estimated at ([\d.]+)", caplog.text)[1])
    assert level == pytest.approx(5, rel=0.1)
    assert psnr(blind, clean) > psnr(imaging.denoise(noisy, 5), clean) - 0.15


def test_slightly_smeared_noise_goes_as_with_a_level_by_hand(rng, lawn):
    noisy = lawn + ndimage.convolve1d(rng.normal(0, 10, lawn.shape), [0.08, 0.84, 0.08], 1)
    by_hand = max(psnr(imaging.denoise(noisy, level), lawn) for level in (8, 10, 12))
    assert psnr(imaging.denoise(noisy), lawn) > by_hand - 0.2


def test_uneven_noise_goes_better_than_with_any_one_level(rng, lawn):
    noisy = lawn + rng.normal(size=lawn.shape) * np.linspace(3, 15, 128)[:, None]
    by_hand = max(psnr(imaging.denoise(noisy, level), lawn) for level in (8, 10, 12, 15))
    assert psnr(imaging.denoise(noisy), lawn) > by_hand


def test_a_clean_texture_in_one_tint_is_kept(lawn):
    assert psnr(imaging.denoise(lawn), lawn) > 40


def test_a_tinted_micrograph_is_not_judged_by_its_colours(rng, caplog):
    light = 0.7 * data.cell()[300:492, 330:522]
    tinted = 4 * rng.poisson(light / 4)[:, :, None] * np.array([0, 0.7, 1])
    with caplog.at_level("INFO", "unfold"):
        imaging.denoise(255 * as_jpeg(tinted.clip(0, 255) / 255, 98, 2))
    assert "grows with the light" in caplog.text


def test_a_coarse_jpeg_of_a_tinted_micrograph_is_denoised(rng):
    light, tint = 0.6 * data.moon()[200:328, 200:328, None], np.array([1, 0.3, 0])
    noisy = 255 * as_jpeg(4 * rng.poisson(light / 4) * tint / 255, 92, 2)
    assert psnr(imaging.denoise(noisy), light * tint) > psnr(noisy, light * tint) + 6


def test_a_jpeg_of_two_stains_is_denoised_as_well_as_by_hand():
    rng = np.random.default_rng(1)
    light = np.concatenate([200 * cells(rng, 128)[:, :, :1] ** 2 + 1 for _ in range(2)], 2)
    colours = np.array([[1, 0, 1], [0, 1, 0]])
    noisy, clean = 255 * as_jpeg(4 * rng.poisson(light / 4) @ colours / 255, 95, 0), light @ colours
    by_hand = max(psnr(imaging.denoise(noisy, level), clean) for level in (8, 12, 17, 24))
    assert psnr(imaging.denoise(noisy), clean) > by_hand - 0.2


@pytest.mark.parametrize("own", [0, 4, 15], ids=["alone", "with_faint", "with_equal"])
def test_noise_that_the_channels_share_is_removed(rng, own):
    clean = 40 + 0.7 * data.coffee()[::2, ::2][:128, 80:208]
    noisy = clean + rng.normal(0, 15, (128, 128, 1)) + rng.normal(0, own, clean.shape)
    by_hand = max(psnr(imaging.denoise(noisy, level), clean) for level in (20, 25, 30))
    assert psnr(imaging.denoise(noisy), clean) > by_hand + 0.3


@pytest.mark.parametrize("smear", [0, 0.5])
def test_noise_that_the_channels_share_in_part_goes_from_a_plain_wall(rng, smear):
    clean = ndimage.gaussian_filter(data.coffee()[:128, :128].astype(float), 6, axes=(0, 1)) / 6 + 100
    own = rng.normal(size=clean.shape)
    noise = ndimage.gaussian_filter(own + own[..., :1], smear, axes=(0, 1))
    noisy = clean + 8 * noise / noise.std()
    by_hand = max(psnr(imaging.denoise(noisy, level), clean) for level in (8, 12, 16))
    assert psnr(imaging.denoise(noisy), clean) > by_hand - 1

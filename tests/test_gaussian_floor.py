"""Steady noise of spectra that the blind denoiser was not trained on."""

import numpy as np
import pytest
import torch
from scipy import ndimage, signal
from skimage import data, transform

from helpers import psnr
from unfold import imaging
from unfold.imaging.gaussian_floor import gaussian_floor

SHAPE = (128, 128)


def floor_of(picture):
    return gaussian_floor(torch.tensor(picture, dtype=torch.float32), torch.tensor(picture == 0))


def of_a_ct_slice(rng):
    return transform.iradon(rng.normal(size=(182, 120)), circle=False, output_size=128)


def of_a_ramp_filter(rng):
    radius = np.hypot(*np.meshgrid(*[np.fft.fftfreq(128)] * 2))
    return np.fft.ifft2(np.fft.fft2(rng.normal(size=SHAPE)) * radius**0.5 * (radius < 0.5)).real


def along_a_diagonal(rng):
    return ndimage.convolve(rng.normal(size=SHAPE), np.diag([1.0, 3, 4, 3, 1]), mode="wrap")


@pytest.mark.parametrize("noise_from", [of_a_ct_slice, of_a_ramp_filter, along_a_diagonal])
def test_it_goes_within_a_decibel_of_a_level_by_hand(rng, noise_from):
    clean, noise = data.moon()[200:328, 200:328].astype(float), noise_from(rng)
    noisy = clean + 15 * noise / noise.std()
    blind = psnr(imaging.denoise(noisy), clean)
    assert blind > max(psnr(imaging.denoise(noisy, level), clean) for level in (15, 20, 26, 34)) - 1


def test_the_note_says_that_it_is_correlated(rng, caplog):
    with caplog.at_level("INFO", "unfold"):
        imaging.denoise(100 + 2 * along_a_diagonal(rng))
    assert "is correlated, and its white equivalent" in caplog.text


def test_noise_in_a_quarter_of_the_frequencies_counts_by_its_level_there(rng):
    noise = signal.resample(signal.resample(rng.normal(size=(96, 96)), 192), 192, axis=1)
    floor = floor_of(noise)
    assert floor.is_noise and 2 < floor.level < 2.4


def test_a_clipped_part_is_left_out(rng):
    picture = (np.linspace(-40, 150, 192) + rng.normal(0, 8, (192, 192))).clip(0)
    assert floor_of(picture).is_noise
    assert floor_of(picture[:, :40]) is None


@pytest.mark.parametrize("widths", [2, (8, 0)])
def test_a_soft_field_and_the_grain_of_wood_are_texture(rng, widths):
    assert not floor_of(ndimage.gaussian_filter(rng.normal(size=(192, 192)), widths)).is_noise


def test_under_white_noise_a_gaussian_texture_has_no_gap(rng):
    texture = 3 * along_a_diagonal(rng)
    assert floor_of(texture).has_gap and not floor_of(rng.normal(texture, 16)).has_gap


def test_clean_colours_show_that_it_is_texture(rng):
    stain = np.multiply.outer(data.moon()[:128, :128] / 4, [0.7, 0.9, 1])
    clean = stain + np.multiply.outer(100 + 3 * along_a_diagonal(rng), [1, 0.9, 0.7])
    assert psnr(imaging.denoise(clean), clean) > 40


def test_neither_texture_nor_a_mesh_is_noise(rng):
    mesh = 20 * np.cos(np.arange(192.0)) * np.cos(np.arange(192.0))[:, None] + rng.normal(size=(192, 192))
    textures = [each[:192, :192] + 1.0 for each in (data.grass(), data.gravel(), data.brick())]
    assert not any(floor_of(each).is_noise for each in [mesh, *textures, ndimage.gaussian_filter(textures[0], 1)])

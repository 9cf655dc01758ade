"""Noise in pictures that have too few patches of their own to tell its kind."""

import numpy as np
import pytest
from scipy.ndimage import convolve, gaussian_filter
from skimage import data

from helpers import grain, psnr
from unfold import imaging

shapes = pytest.mark.parametrize("shape", [(16, 16), (33, 40), (20, 150)])


@shapes
@pytest.mark.parametrize("in_colour", [False, True])
def test_a_cameras_noise_is_removed(rng, shape, in_colour):
    clean = (data.rocket() if in_colour else data.camera())[: shape[0], : shape[1]].astype(float)
    noisy = clean + grain(rng, clean.shape) / 2
    assert psnr(imaging.denoise(noisy), clean) > psnr(noisy, clean) + 4


@shapes
def test_texture_is_not_taken_for_noise(shape):
    grass = data.grass()[: shape[0], : shape[1]].astype(float)
    assert psnr(imaging.denoise(grass), grass) > 40


def test_deblurring_does_not_blow_up_correlated_noise(rng):
    clean, kernel = data.camera()[100:132, 200:232].astype(float), gaussian_filter(np.pad([[1.0]], 3), 1)
    blurred = convolve(clean, kernel) + grain(rng, clean.shape)
    assert psnr(imaging.deblur(blurred, kernel), clean) > psnr(blurred, clean)


def test_noise_is_removed_behind_a_mask(rng):
    clean = data.camera()[:32, :32].astype(float)
    noisy, known = clean + grain(rng, clean.shape) / 2, rng.random(clean.shape) < 0.6
    assert psnr(imaging.inpaint(noisy, known), clean) > psnr(imaging.inpaint(noisy, known, 0), clean) + 4

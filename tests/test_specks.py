"""White noise that is not Gaussian."""

import numpy as np
import pytest
from skimage import data

from helpers import psnr
from unfold import imaging


@pytest.fixture
def dusk():
    return data.rocket()[:192, 110:302].astype(float)


def test_photon_noise_through_a_gamma_leaves_no_specks(rng, dusk):
    counts = rng.poisson(100 * (dusk / 255) ** 2.2) + rng.normal(size=dusk.shape)
    noisy = 255 * (counts.clip(0) / 100) ** (1 / 2.2)
    by_hand = max(psnr(imaging.denoise(noisy, level), dusk) for level in (20, 25, 31))
    assert psnr(imaging.denoise(noisy), dusk) > by_hand - 0.5


def test_long_tails_leave_no_specks(rng):
    clean = np.linspace([20, 40, 60], [230, 200, 160], 128) * np.ones((128, 1, 1))
    noisy = clean + rng.laplace(0, 11, clean.shape)
    assert psnr(imaging.denoise(noisy), clean) > psnr(imaging.denoise(noisy, np.std(noisy - clean)), clean) - 1


def test_gaussian_noise_is_left_to_the_prior(rng, dusk):
    noisy = dusk + rng.normal(0, 15, dusk.shape)
    assert psnr(imaging.denoise(noisy), dusk) > psnr(imaging.denoise(noisy, 15), dusk) - 0.1


def test_speckle_that_a_line_reads_too_low_is_mended(rng, monkeypatch):
    clean = np.linspace(60, 190, 192)[:, None, None] * np.ones((192, 3))
    noisy = (clean * rng.normal(1, 0.15, clean.shape)).clip(0, 255)
    mended = imaging.denoise(noisy)
    monkeypatch.setattr("unfold.imaging.specks.LEAST_SHARE", 2)
    assert psnr(mended, clean) > psnr(imaging.denoise(noisy), clean) + 1

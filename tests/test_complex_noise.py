"""Correlated noise in complex images."""

import numpy as np
import pytest
from scipy.ndimage import convolve, gaussian_filter
from skimage import data

from helpers import grain, nmse_db
from unfold import imaging
from unfold.problems import Fourier

SKY = data.camera()[:48, :48].astype(float)
PHASE = np.exp(1j * np.linspace(2, 3, 48))


def with_grain(rng, image):
    return image + (grain(rng, image.shape) + 1j * grain(rng, image.shape)) / 2


@pytest.mark.parametrize("checkpoint", [None, "blind_denoiser"])
def test_it_is_removed_from_both_parts(rng, checkpoint):
    noisy = with_grain(rng, clean := SKY * PHASE)
    assert nmse_db(imaging.denoise(noisy, checkpoint=checkpoint), clean) < nmse_db(noisy, clean) - 5


def test_texture_is_not_taken_for_it():
    grass = data.grass()[:48, :48] * PHASE
    assert nmse_db(imaging.denoise(grass), grass) < -35


def test_deblurring_does_not_blow_it_up(rng):
    clean, kernel = SKY * PHASE, gaussian_filter(np.pad([[1.0]], 3), 1)
    blurred = with_grain(rng, convolve(clean, kernel))
    assert nmse_db(imaging.deblur(blurred, kernel), clean) < nmse_db(blurred, clean)


def test_it_is_removed_behind_fourier_samples_that_may_be_of_a_complex_image(rng):
    mask = rng.random(SKY.shape) * np.hypot(*np.meshgrid(*[np.fft.fftfreq(48)] * 2)) < 0.15
    b = mask * np.fft.fft2(SKY + grain(rng, SKY.shape) / 2, norm="ortho")
    blind, exact = (imaging.reconstruct(b, Fourier(mask, centred=False), level) for level in (None, 0))
    assert nmse_db(blind, SKY) < nmse_db(exact, SKY) - 4

"""Smooth noise in what an operator does not measure."""

import numpy as np
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.ndimage import gaussian_filter, zoom
from skimage import data

from helpers import grain, psnr
from unfold import imaging
from unfold.datasets.degradations import random_frequencies
from unfold.imaging.kriging import NUGGET, WIDTH, kriged
from unfold.problems import Dense, Fourier
from unfold.problems.restoration import Flatten


@settings(max_examples=10)
@given(st.integers(0, 2**16), st.integers(-6, 6))
def test_it_is_the_conditional_mean_for_a_matrix_of_any_size(seed, exponent):
    rng = np.random.default_rng(seed)
    matrix, field = 10.0**exponent * rng.normal(size=(12, 64)), rng.normal(size=(8, 8))
    covariance = gaussian_filter(np.eye(64).reshape(64, 8, 8), WIDTH, axes=(1, 2)).reshape(64, 64) + NUGGET * np.eye(64)
    mean = covariance @ matrix.T @ np.linalg.solve(matrix @ covariance @ matrix.T, matrix @ field.ravel())
    result = kriged(torch.tensor(field).float(), Dense(matrix) @ Flatten((8, 8))).numpy().ravel()
    assert np.linalg.norm(result - mean) < 0.02 * np.linalg.norm(mean)


def test_smooth_noise_behind_spokes_goes_as_with_a_level_by_hand(rng):
    clean = gaussian_filter(data.camera()[20:84, 170:234].astype(float), 1)
    spokes = random_frequencies(rng, clean.shape, 0.2, "radial")
    operator = Fourier(spokes, real=True, centred=False)
    b = spokes * np.fft.fft2(clean + grain(rng, clean.shape), norm="ortho")
    blind, exact, by_hand = (imaging.reconstruct(b, operator, level).real for level in (None, 0, 25))
    assert psnr(blind, clean) > max(psnr(by_hand, clean) - 0.5, psnr(exact, clean) + 2)


def test_a_quiet_sky_shows_that_a_soft_lawn_is_no_noise(rng):
    photograph = data.camera().astype(float)
    clean = zoom(np.vstack([photograph[:32, 380:444], photograph[-32:, 380:444]]), 2)
    known = rng.random(clean.shape) < 0.5
    blind, exact = (psnr(imaging.inpaint(clean, known, level), clean) for level in (None, 0))
    assert blind > exact - 1

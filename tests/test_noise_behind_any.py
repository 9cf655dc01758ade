"""Noise behind operators whose signals are neither pictures, blocks nor spectra."""

import numpy as np
import pytest
import torch
from scipy.fft import dctn
from skimage import data, transform

from helpers import notes, psnr
from unfold import imaging
from unfold.imaging.noise import noise_in_weak_directions
from unfold.imaging.prior_solver import consistency_of
from unfold.problems import DCT, Mask, Radon

pytestmark = pytest.mark.usefixtures("with_notes")


def sinogram_of(image, angles):
    operator, x = Radon(len(image), angles), torch.tensor(image, dtype=torch.float32)[None]
    return operator, operator.like(x)(x)[0]


def test_noise_is_found_behind_a_matrix_that_mixes_all_pixels(rng, caplog):
    clean = data.camera()[60:100, 200:240].astype(float)
    matrix = rng.normal(size=(700, 1600)).astype("f") / 40
    noisy = rng.normal(matrix @ clean.ravel(), 10)
    blind, exact, by_hand = (psnr(imaging.reconstruct(noisy, matrix, noise), clean) for noise in (None, 0, 10))
    assert blind > max(exact + 1, by_hand - 0.4)
    assert float(notes(caplog)[0].split()[-1].rstrip(".")) == pytest.approx(10, rel=0.4)


def test_coefficients_that_do_not_predict_each_other_are_not_taken_for_noise(rng):
    clean = data.camera()[40:104, 170:234].astype(float)
    is_kept = (np.indices(clean.shape).sum(0) < 8) | (rng.random(clean.shape) < 0.5)
    operator, b = Mask(is_kept) @ DCT(clean.shape), is_kept * dctn(clean, norm="ortho")
    blind, exact = (psnr(imaging.reconstruct(b, operator, noise), clean) for noise in (None, 0))
    assert blind > exact - 0.3


def test_a_sinogram_gets_the_level_of_its_noisy_rays(rng):
    operator, clean = sinogram_of(transform.resize(data.camera(), (48, 48)), 40)
    levels = 0.5 * (2 * clean / clean.max()).exp()
    noisy = clean + levels * torch.tensor(rng.normal(size=clean.shape), dtype=torch.float32)
    spectrum = consistency_of(operator, noisy)
    found = noise_in_weak_directions(operator, noisy, spectrum.squared_norm, spectrum.coverage)
    assert levels.square().mean().sqrt() < found < levels.max()


def test_a_large_sinogram_has_weak_directions_too(rng):
    operator, clean = sinogram_of(transform.resize(data.moon(), (192, 192)), 30)
    noisy = clean + torch.tensor(rng.normal(size=clean.shape), dtype=torch.float32)
    spectrum = consistency_of(operator, noisy)
    found = noise_in_weak_directions(operator, noisy, spectrum.squared_norm, spectrum.coverage)
    assert found == pytest.approx(1, rel=0.15)

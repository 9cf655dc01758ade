"""Noise that was in the scene before blocks or Fourier samples of it were measured."""

import numpy as np
import pytest
import torch
from scipy.ndimage import gaussian_filter
from skimage import data

from helpers import nmse_db
from unfold import imaging
from unfold.imaging.block_noise import noise_in_blocks
from unfold.imaging.spectrum_noise import noise_in_spectrum
from unfold.problems import Fourier
from unfold.problems.restoration import BlockSensing

SIDE = 96


def spectrum_of(rng, image, real=True, centred=False):
    frequency = np.hypot(*np.meshgrid(*map(np.fft.fftfreq, image.shape), indexing="ij"))
    mask = rng.random(image.shape) * frequency < 0.12
    operator = Fourier(np.fft.fftshift(mask) if centred else mask, real, centred)
    b = torch.tensor(image)[None].to(torch.complex64)
    return operator.like(b)(b)[0], operator


def blocks_of(rng, image):
    operator = BlockSensing(rng.normal(size=(80, 256)) / 16, [side // 16 for side in image.shape])
    x = torch.tensor(image)[None].float()
    return operator.like(x)(x)[0], operator


def restored(rng, measure, image, *levels):
    b, operator = measure(rng, image)
    if measure is blocks_of:
        return [imaging.image_cs(b.numpy(), operator.dense.matrix, level) for level in levels]
    return [imaging.reconstruct(b.numpy(), operator, level).real for level in levels]


def cells(rng, side=SIDE):
    field = gaussian_filter(rng.normal(size=(side, side)), 8, mode="wrap")
    return 4 + 80 * np.maximum(field / field.std(), 0)


both = pytest.mark.parametrize("measure", [spectrum_of, blocks_of])


@pytest.mark.parametrize(("measure", "find"), [(spectrum_of, noise_in_spectrum), (blocks_of, noise_in_blocks)])
def test_the_level_of_white_noise_and_the_gain_of_photons_are_read(rng, measure, find):
    clean = cells(rng, 192)
    white, photon = (
        find(*measure(rng, noisy)[::-1])
        for noisy in (clean + rng.normal(0, 8, clean.shape), 3 * rng.poisson(clean / 3))
    )
    assert white.kind == "white" and white.levels[0] == pytest.approx(8, rel=0.15)
    assert photon.kind == "photon" and photon.lines[0][0] == pytest.approx(3, rel=0.3)


@both
def test_photon_noise_goes_as_with_a_level_by_hand(rng, measure):
    clean = cells(rng)
    blind, exact, by_hand = restored(rng, measure, 3.0 * rng.poisson(clean / 3), None, 0, 14)
    assert nmse_db(blind, clean) < nmse_db(by_hand, clean) + 1 < nmse_db(exact, clean) - 3


@both
def test_points_are_not_taken_for_noise(rng, measure):
    stars = 200.0 * (rng.random((SIDE, SIDE)) < 0.01)
    blind, exact = restored(rng, measure, stars, None, 0)
    assert nmse_db(blind, stars) < nmse_db(exact, stars) + 1 < -15


@both
def test_smooth_noise_that_the_prior_sharpens_is_removed(rng, measure):
    clean = 40 + 0.1 * gaussian_filter(data.camera()[60:156, 180:276].astype(float), 3)
    grain = gaussian_filter(rng.normal(size=clean.shape), 1)
    blind, exact = restored(rng, measure, clean + 3 * grain / grain.std(), None, 0)
    assert nmse_db(blind, clean) < nmse_db(exact, clean) - 2


def test_faint_smooth_noise_on_a_busy_scene_is_not_taken_for_exact_blocks(rng):
    clean = gaussian_filter(data.coins()[100:196, 100:196].astype(float), 1.5)
    grain = gaussian_filter(rng.normal(size=clean.shape), 0.6)
    blind, exact = restored(rng, blocks_of, clean + 2 * grain / grain.std(), None, 0)
    assert nmse_db(blind, clean) < nmse_db(exact, clean) - 1


@pytest.mark.parametrize("shape", [(63, 64), (64, 65)])
@pytest.mark.parametrize("real", [False, True])
def test_a_centred_spectrum_of_any_shape_shows_its_noise(rng, shape, real):
    clean = cells(rng)[: shape[0], : shape[1]]
    b, operator = spectrum_of(rng, clean + rng.normal(0, 12, shape), real, centred=True)
    assert np.std(imaging.reconstruct(b.numpy(), operator).real - clean) < 5


def test_clipped_blocks_do_not_hide_the_noise_of_the_others(rng):
    noisy = cells(rng) + rng.normal(0, 8, (SIDE, SIDE))
    noisy[:24] = 255
    assert noise_in_blocks(*blocks_of(rng, noisy)[::-1]).levels[0] == pytest.approx(8, rel=0.2)


@both
@pytest.mark.parametrize("value", [0.0, 7.0])
def test_an_even_image_comes_back(rng, measure, value):
    (image,) = restored(rng, measure, np.full((48, 48), value), None)
    np.testing.assert_allclose(image, value, atol=0.02)

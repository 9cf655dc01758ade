"""A few bright cells on a dark field, also behind operators. Their noise is many times the field's."""

import numpy as np
import pytest
import torch
from scipy import ndimage
from skimage import data
from test_noise_floor import blocks_of, spectrum_of

from helpers import nmse_db
from unfold import imaging
from unfold.imaging.block_noise import noise_in_blocks
from unfold.imaging.dark_field import line_over_dark_field
from unfold.imaging.spectrum_noise import noise_in_spectrum

SIDE, GAIN, BLACK = 96, 4, 4
KERNEL = ndimage.gaussian_filter(np.pad([[1.0]], 4), 1.6)


def nucleus(rng, side=SIDE, centre=(30, 60), radius=11):
    rows, columns = np.mgrid[:side, :side]
    grain = ndimage.gaussian_filter(rng.normal(size=(side, side)), 2)
    disc = np.hypot(rows - centre[0], columns - centre[1]) < radius
    return ndimage.gaussian_filter(100 * disc * np.exp(grain / grain.std() / 5), 1.2)


def shot(rng, light):
    return BLACK + GAIN * rng.poisson(light / GAIN) + rng.normal(0, 0.5, light.shape)


@pytest.mark.parametrize("kind", ["read noise", "counts", "blue", "grey as colour", "smeared"])
def test_a_cell_on_a_field_without_light_is_denoised(rng, kind):
    light = nucleus(rng, 128, radius=24 if kind == "smeared" else 11)
    noise = GAIN * rng.poisson(light / GAIN) - light + (kind != "counts") * rng.normal(0, 1, light.shape)
    noisy = light + (ndimage.convolve1d(noise, [0.2, 0.8, 0.2]) if kind == "smeared" else noise)
    if tint := {"blue": [0, 0, 1], "grey as colour": [1, 1, 1]}.get(kind):
        light, noisy = light[:, :, None] * tint, noisy[:, :, None] * tint
    blind, by_hand = (nmse_db(imaging.denoise(noisy, level), light) for level in (None, 20))
    assert blind < by_hand + 0.5 < nmse_db(noisy, light) - 6


@pytest.mark.parametrize("gain", [0.5, 4, 12])
def test_the_gain_is_read_in_the_lit_patches(rng, gain):
    light = nucleus(rng, 128, radius=20)
    noisy = 10 + gain * rng.poisson(light / gain) + rng.normal(0, 1, light.shape)
    found, offset = line_over_dark_field(torch.tensor(noisy))
    assert found == pytest.approx(gain, rel=0.2) and 10 * found + offset == pytest.approx(1, abs=0.2 + gain / 10)


@pytest.mark.parametrize("thing", ["cell", "grass", "gravel", "stars"])
def test_detail_on_a_noisy_dark_field_is_not_taken_for_photons(rng, thing):
    light = nucleus(rng, 192, (90, 90), 40)
    if thing == "stars":
        light = (rng.random(light.shape) < 1e-3) * rng.uniform(20, 250, light.shape)
    elif thing != "cell":
        light *= getattr(data, thing)()[:192, :192] / 128
    assert line_over_dark_field(torch.tensor(light + rng.normal(0, 1, light.shape))) is None


def test_a_spectrum_shows_the_gain_over_a_black_level(rng):
    b, operator = spectrum_of(rng, shot(rng, 0.5 + nucleus(rng, 192, (90, 70), 24)))
    assert noise_in_spectrum(operator, b).lines[0][0] == pytest.approx(GAIN, rel=0.35)


def test_blocks_show_that_the_noise_grows(rng):
    b, operator = blocks_of(rng, shot(rng, 0.5 + nucleus(rng, 192, (90, 70), 24)))
    assert noise_in_blocks(operator, b).kind == "photon"


def test_deblurring_suits_the_cell_and_not_the_field(rng):
    light = nucleus(rng, 144)
    blurred = shot(rng, ndimage.convolve(light, KERNEL))
    blind, by_hand = (nmse_db(imaging.deblur(blurred, KERNEL, level), BLACK + light) for level in (None, 16))
    assert blind < by_hand + 0.5


@pytest.mark.parametrize(("field", "margin"), [(0, 0.5), (0.5, -0.5)])
def test_inpainting_goes_as_with_a_level_by_hand_or_better(rng, field, margin):
    light = field + nucleus(rng)
    noisy, known = shot(rng, light), rng.random(light.shape) < 0.5
    blind, by_hand = (nmse_db(imaging.inpaint(noisy, known, level), BLACK + light) for level in (None, 16))
    assert blind < by_hand + margin


@pytest.mark.parametrize("kind", ["saturated", "inverted", "hot pixel"])
def test_deblurring_blows_up_no_noisy_part(rng, kind):
    light = nucleus(rng, radius=16) * (3 if kind == "saturated" else 1)
    blurred, clean = shot(rng, ndimage.convolve(light, KERNEL)).clip(0, 255), (BLACK + light).clip(0, 255)
    blurred[70, 20] += 250 * (kind == "hot pixel")
    blurred, clean = (255 - each if kind == "inverted" else each for each in (blurred, clean))
    assert nmse_db(imaging.deblur(blurred, KERNEL), clean) < nmse_db(blurred, clean) - 1


def test_inpainting_keeps_a_rare_colour(rng):
    red, blue = 0.5 + nucleus(rng, radius=28), 0.5 + nucleus(rng, centre=(75, 20), radius=3)
    noisy = shot(rng, np.stack([red, 0 * red + 0.5, blue], 2))
    spot = imaging.inpaint(noisy, rng.random(red.shape) < 0.6)[74:77, 19:22].mean((0, 1))
    assert spot[2] - spot[0] > 0.7 * blue[74:77, 19:22].mean()

"""White and photon noise in the pixels that a mask keeps."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage
from skimage import data

from helpers import psnr
from unfold import imaging
from unfold.imaging.pixel_noise import noise_in_pixels

SHAPE = (80, 80)
CLEAN = data.camera()[40:120, 130:210].astype(float)


def mask(rng, kind):
    if kind == "holes":
        field = ndimage.gaussian_filter(rng.normal(size=SHAPE), 2.5)
        return field < np.quantile(field, 0.6)
    if kind == "grid":
        return np.kron(np.ones((40, 40)), [[1, 0], [0, 0]]) > 0
    return rng.random(SHAPE) < kind


def read(image, known):
    return noise_in_pixels(torch.tensor(image * known), torch.tensor(known))


@pytest.mark.parametrize("kind", [0.15, 0.5, 1.0, "holes", "grid"])
def test_the_level_does_not_depend_on_the_mask(rng, kind):
    found = read(rng.normal(CLEAN, 15), mask(rng, kind))
    assert found.kind == "white" and found.levels[0] == pytest.approx(15, rel=0.12)


def test_complex_noise_has_the_level_of_both_parts(rng):
    noisy = CLEAN * np.exp(0.7j) + rng.normal(0, 9, SHAPE) + 1j * rng.normal(0, 12, SHAPE)
    assert read(noisy, mask(rng, 0.5)).levels[0] == pytest.approx(15, rel=0.12)


def test_the_gain_of_a_few_cells_is_read_in_a_large_dark_field(rng):
    rows, columns = np.ogrid[:400, :400]
    light = 0.5 + 200 * np.exp(-((rows - 90) ** 2 + (columns - 250) ** 2) / 200)
    ((gain, _),) = read(3.0 * rng.poisson(light / 3), rng.random(light.shape) < 0.4).lines
    assert gain == pytest.approx(3, rel=0.25)


def test_exact_points_and_edges_have_no_noise(rng):
    for scene in 255.0 * (rng.random(SHAPE) < 0.01), 200 * np.tri(80) + 30, np.ones(SHAPE):
        assert read(scene, mask(rng, 0.6)).levels[0] < 1


@settings(max_examples=5)
@given(st.floats(1e-6, 1e6), st.floats(-100, 100))
def test_the_level_follows_the_scale_and_ignores_an_offset(scale, offset):
    rng = np.random.default_rng(0)
    noisy, known = rng.normal(CLEAN, 10), mask(rng, 0.2)
    assert read(scale * (noisy + offset), known).levels[0] == pytest.approx(scale * read(noisy, known).levels[0], 0.01)


@pytest.mark.parametrize("kind", [0.15, "holes"])
def test_what_is_filled_in_does_not_hide_strong_noise(rng, kind):
    noisy, known = rng.normal(CLEAN, 25), mask(rng, kind)
    assert psnr(imaging.inpaint(noisy, known), CLEAN) > psnr(imaging.inpaint(noisy, known, 25), CLEAN) - 0.3

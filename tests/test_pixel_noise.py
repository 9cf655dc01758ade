"""White and photon noise in the pixels that a mask keeps."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage, sparse
from skimage import data

from helpers import grain, psnr
from unfold import imaging
from unfold.imaging.masks import as_mask
from unfold.imaging.pixel_noise import noise_in_pixels
from unfold.problems import Convolution, Dense, Mask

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


def test_strong_smooth_noise_on_a_plain_scene_is_not_taken_for_exact(rng):
    plain = np.linspace(90, 130, 80) * np.ones(SHAPE)
    noisy, known = plain + 80 * ndimage.gaussian_filter(rng.normal(size=SHAPE), 1.1), mask(rng, 0.5)
    assert psnr(imaging.inpaint(noisy, known), plain) > psnr(imaging.inpaint(noisy, known, 0), plain) + 6


def test_noise_is_found_in_a_picture_that_is_smaller_than_a_group(rng):
    noisy = rng.normal(100, 10, (6, 6))
    assert imaging.inpaint(noisy, np.ones((6, 6))).std() < noisy.std() / 2


def test_rows_of_the_identity_are_a_mask_in_any_order(rng):
    noisy, known = rng.normal(CLEAN, 25), mask(rng, "holes")
    rows = sparse.eye(known.size, format="csr")[rng.permutation(np.flatnonzero(known))]
    by_rows = imaging.reconstruct(rows @ noisy.ravel(), rows, shape=SHAPE)
    np.testing.assert_allclose(by_rows, imaging.reconstruct(noisy * known, Mask(known)), atol=0.01)


def test_a_mask_as_an_operator_is_cleaned_as_by_inpaint(rng):
    noisy, known = ndimage.gaussian_filter(CLEAN, 1) + grain(rng, SHAPE), mask(rng, 0.7)
    assert psnr(imaging.reconstruct(noisy * known, Mask(known)), imaging.inpaint(noisy, known)) > 50


def test_noise_is_found_behind_a_blur_that_lets_little_through(rng):
    kernel = ndimage.gaussian_filter(np.pad([[1.0]], 14), 5, mode="constant")
    blurred = rng.normal(ndimage.convolve(CLEAN, kernel, mode="wrap"), 3)
    assert psnr(imaging.reconstruct(blurred, Convolution(kernel, SHAPE)), CLEAN) > psnr(blurred, CLEAN) + 1


def test_other_matrices_are_no_mask(rng):
    identity = np.eye(16)
    for matrix in 2 * identity[:8], identity[[0, 0, 1]], (identity[:8] + identity[8:]) / 2:
        operator = Dense(matrix, (4, 4))
        assert as_mask(operator, torch.ones(len(matrix)))[0] is operator

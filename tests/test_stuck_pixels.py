"""Hot and dead pixels, and salt and pepper."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage
from skimage import data

from helpers import psnr
from unfold import imaging
from unfold.imaging.stuck_pixels import stuck_in

KERNEL = np.outer([1, 2, 1], [1, 2, 1]) / 16


@pytest.fixture
def cat():
    return data.chelsea()[60:188, 120:248].astype(float)


def salted(rng, image, share):
    return np.where(rng.random(image.shape) < share, 255 * rng.integers(2, size=image.shape), image)


@given(share=st.floats(0.005, 0.4), seed=st.integers(0, 99))
@settings(max_examples=10)
def test_just_the_stuck_pixels_are_found_at_any_density(share, seed):
    clean = data.coins()[:128, :192]
    noisy = salted(np.random.default_rng(seed), clean, share)
    numbers, _ = stuck_in(noisy)
    assert (noisy != clean).flat[numbers].all()
    assert len(numbers) > 0.97 * np.sum(noisy != clean)


@pytest.mark.parametrize("share", [0.01, 0.2])
def test_salt_and_pepper_goes_better_than_by_a_median_filter(rng, caplog, cat, share):
    noisy = salted(rng, cat, share).astype("u1")
    before = noisy.copy()
    with caplog.at_level("INFO", "unfold"):
        result = imaging.denoise(noisy)
    assert psnr(result, cat) > psnr(ndimage.median_filter(noisy, (3, 3, 1)), cat) + 5
    assert len(caplog.records) == 1 and "stuck values were replaced" in caplog.text
    assert np.array_equal(noisy, before)


@pytest.mark.parametrize("task", ["denoise", "deblur", "inpaint"])
def test_they_cost_little_beside_other_noise(rng, cat, task):
    clean, known = cat.mean(2), rng.random(cat.shape[:2]) < 0.6
    restore = {
        "denoise": imaging.denoise,
        "deblur": lambda image: imaging.deblur(image, KERNEL),
        "inpaint": lambda image: imaging.inpaint(np.where(known, image, np.nan), known),
    }[task]
    noisy = rng.normal(ndimage.convolve(clean, KERNEL) if task == "deblur" else clean, 6).clip(0, 255)
    assert psnr(restore(salted(rng, noisy, 0.02)), clean) > psnr(restore(noisy), clean) - 0.6


def test_a_given_level_leaves_them(rng, cat):
    noisy = salted(rng, cat, 0.02)
    assert psnr(imaging.denoise(noisy, 0), noisy) > 40


def test_lettering_beside_them_stays(rng, cat):
    marked = cat[..., 2].copy()
    marked[20, 10:100] = marked[60:66, 10:100] = 255
    numbers, _ = stuck_in(salted(rng, marked, 0.004))
    assert len(numbers) > 40
    assert np.sum(marked.flat[numbers] == 255) <= 2


@pytest.mark.parametrize("kind", ["saturated stars", "points", "dots", "photons", "gamma", "clipped"])
def test_scenes_and_other_noise_have_none(rng, cat, kind):
    points = rng.uniform(0, 300, (128, 128)) * (rng.random((128, 128)) < 0.01)
    sky = rng.normal(20, 3, points.shape)
    image = {
        "saturated stars": sky + ndimage.gaussian_filter(4 * points, 0.5),
        "points": sky + points,
        "dots": np.where(points, 255, 100 * np.tri(128) + 20),
        "photons": rng.poisson(cat[..., 1] / 500),
        "gamma": 255 * (rng.poisson(20 * (cat[..., 1] / 255) ** 2.2) / 20) ** (1 / 2.2),
        "clipped": rng.normal(cat[..., 1], 50),
    }[kind]
    assert not len(stuck_in(image.clip(0, 255))[0])


def test_a_nan_among_them_is_still_refused(rng, cat):
    noisy = salted(rng, cat, 0.2)
    noisy[5, 5] = np.nan
    with pytest.raises(ValueError, match="NaN or infinite"):
        imaging.denoise(noisy)


@pytest.mark.parametrize("kept", [1, 0.5])
@pytest.mark.parametrize("line", [np.eye(128, dtype=bool), np.s_[20::30]], ids=["slanted", "level"])
def test_thin_lines_are_not_stuck_even_behind_a_mask(rng, cat, line, kept):
    marked = cat[..., 2].copy()
    marked[line] = 255
    assert not len(stuck_in(marked, rng.random(marked.shape) < kept)[0])

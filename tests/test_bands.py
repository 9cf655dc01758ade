"""Offsets of whole rows or columns."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage
from skimage import data

from helpers import psnr
from unfold import imaging
from unfold.imaging.bands import offsets_in, remove_bands
from unfold.imaging.pixels import Pixels

KERNEL = np.outer([1, 2, 1], [1, 2, 1]) / 16


@pytest.fixture
def cup():
    return data.coffee()[40:168, 200:392].astype(float)


def evened(image):
    remove_bands(pixels := Pixels(image))
    return pixels.restored(), pixels.repairs


@given(noise=st.floats(1, 20), level=st.floats(6, 10), seed=st.integers(0, 99))
@settings(max_examples=10)
def test_most_of_the_offsets_is_found(noise, level, seed):
    rng = np.random.default_rng(seed)
    offsets = rng.normal(0, level, 256)
    found = offsets_in(rng.normal(data.camera()[None, :256] + offsets[:, None], noise))
    assert np.var(found - offsets) < 0.3 * np.var(offsets)


@pytest.mark.parametrize(("task", "gain"), [("denoise", 2), ("deblur", 2), ("inpaint", 1)])
def test_the_blind_call_beats_the_true_level(rng, caplog, cup, task, gain):
    clean, known = cup.mean(2), rng.random(cup.shape[:2]) < 0.7
    restore = {
        "denoise": imaging.denoise,
        "deblur": lambda image, *noise: imaging.deblur(image, KERNEL, *noise),
        "inpaint": lambda image, *noise: imaging.inpaint(np.where(known, image, np.nan), known, *noise),
    }[task]
    noisy = rng.normal(ndimage.convolve(clean, KERNEL) if task == "deblur" else clean, 6) + rng.normal(0, 6, (128, 1))
    with caplog.at_level("INFO", "unfold"):
        blind, by_hand = restore(noisy), restore(noisy, np.hypot(6, 6))
    assert psnr(blind, clean) > psnr(by_hand, clean) + gain
    assert len(caplog.records) == 1 and "banding in the rows was removed" in caplog.text


def test_rows_and_columns_of_each_colour(rng, cup):
    noisy = rng.normal(cup, 4)
    banded = noisy + rng.normal(0, 4, (128, 1, 3)) + rng.normal(0, 4, (192, 3))
    result, repairs = evened(banded)
    assert psnr(result, noisy) > psnr(banded, noisy) + 5
    assert repairs == {"rows": 1, "columns": 1}


def test_each_image_of_a_stack_has_its_own(rng, cup):
    stack = rng.normal(np.stack([cup[..., 1]] * 2), 4)
    banded = stack + [[[0]], [[4]]] * rng.normal(size=(128, 1))
    result, _ = evened(banded)
    assert np.allclose(result[0], stack[0], atol=1e-3)
    assert psnr(result[1], stack[1]) > psnr(banded[1], stack[1]) + 5


def test_what_is_clipped_gets_no_lines(rng, cup):
    banded = (rng.normal(1.4 * cup[..., 1], 5) + rng.normal(0, 5, (128, 1))).clip(0, 255).astype("u1")
    result, repairs = evened(banded)
    assert repairs and np.mean(banded == 255) > 0.05
    assert (result[banded == 255] == 255).all()


@pytest.mark.parametrize("kind", ["bricks", "print", "grating", "mosaic", "planks", "horizon", "ramp", "black"])
@pytest.mark.parametrize("noise", [0, 5])
def test_a_scene_keeps_its_own_lines(rng, cup, kind, noise):
    rows, columns = np.indices(cup.shape[:2])
    image = {
        "bricks": data.brick(),
        "print": data.page(),
        "grating": cup[..., 1] + 5 * np.sin(1.9 * rows),
        "mosaic": np.choose(rows % 2 + columns % 2, np.moveaxis(cup, 2, 0)),
        "planks": 100 + 30 * rng.normal(size=(128, 1)) + 0.1 * cup[..., 1],
        "horizon": cup[..., 1] + 40 * (rows > 50),
        "ramp": 0.7 * rows + 0.3 * columns,
        "black": 0 * rows,
    }[kind]
    assert not evened(rng.normal(image, noise))[1]

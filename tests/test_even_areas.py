"""Frames, filled backgrounds and drawings, whose even areas say nothing of the noise."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image, ImageDraw
from scipy.ndimage import gaussian_filter
from skimage import data

from helpers import grain, psnr
from unfold import imaging
from unfold.imaging.even_areas import background, filled, without_frame


@given(st.tuples(*[st.integers(0, 9)] * 4), st.booleans())
def test_bars_of_any_width_are_cut_off(widths, is_turned):
    picture = np.random.default_rng(0).random((3, 12, 10))
    framed = np.pad(picture, ((0, 0), widths[:2], (0, 0)), constant_values=0.5)
    framed = np.pad(framed, ((0, 0), (0, 0), widths[2:]), constant_values=1)
    framed, picture = (torch.tensor(each).mT if is_turned else torch.tensor(each) for each in (framed, picture))
    assert torch.equal(without_frame(framed, 8), picture)


def test_smooth_noise_goes_as_well_in_a_wide_frame(rng):
    clean = gaussian_filter(data.astronaut()[30:126, 160:256] * 0.8 + 25, (1, 1, 0))
    noisy = clean + grain(rng, clean.shape)
    framed = imaging.denoise(np.pad(noisy, ((0, 0), (300, 300), (0, 0)), constant_values=255))
    assert psnr(framed[:, 308:-308], clean[:, 8:-8]) > psnr(imaging.denoise(noisy)[:, 8:-8], clean[:, 8:-8]) - 0.3


def coloured_lines(rng):
    image = Image.new("RGB", (256, 256), "white")
    for width in rng.integers(1, 4, 14).tolist():
        ImageDraw.Draw(image).line(rng.integers(256, size=4).tolist(), tuple(rng.integers(200, size=3).tolist()), width)
    return np.asarray(image, "f")


@pytest.mark.parametrize("draw", [coloured_lines, lambda _: 255 * data.horse().astype("f")], ids=["lines", "horse"])
def test_the_edges_of_a_drawing_are_not_noise(rng, draw):
    clean = draw(rng)
    assert np.std(imaging.denoise(clean) - clean) < 1


def islands(rng, scale):
    field = gaussian_filter(rng.normal(size=(256, 256)), scale)
    field = (field - np.quantile(field, 0.88)).clip(0)
    return 200 * field / field.max()


def test_few_photons_on_black_are_no_drawing(rng):
    clean = islands(rng, 4)
    noisy = 100.0 * rng.poisson(clean / 100)
    assert psnr(imaging.denoise(noisy), clean) > psnr(noisy, clean) + 4


def test_white_noise_is_found_in_a_cut_out(rng):
    light = islands(rng, 12)
    clean = np.where(light > 0, light + 40, 0)
    noisy = clean + (light > 0) * rng.normal(0, 6, clean.shape)
    assert psnr(imaging.denoise(noisy), clean) > psnr(noisy, clean) + 3


def disc(side, radius):
    return np.hypot(*np.indices((side, side)) - side / 2) < radius


@pytest.mark.parametrize("radius", [52, 58])
def test_clean_grit_that_is_cut_out_on_black_is_no_micrograph(radius):
    clean = disc(128, radius) * data.grass()[:256:2, :256:2].astype(float)
    assert psnr(imaging.denoise(clean), clean) > 40


def test_a_background_is_filled_from_the_rest_with_its_inlets(rng):
    is_kept = disc(96, 38)
    is_kept[44:50, :48] = False
    planes = torch.from_numpy(np.where(is_kept, rng.random((3, 96, 96)), 2))
    planes = torch.nn.functional.pad(planes, (16,) * 4, value=2)
    result = filled(planes, background(planes))
    assert torch.equal(result[planes < 2], planes[planes < 2])
    assert (result == 2).float().mean() < 0.005

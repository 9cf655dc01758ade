"""Micrographs as a viewer exports them: in a colour, as a negative, or through a gamma."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import convolve, gaussian_filter

from helpers import notes, psnr
from unfold import imaging
from unfold.datasets.instrument_noise import as_jpeg
from unfold.imaging.pixels import Pixels

pytestmark = pytest.mark.usefixtures("with_notes")
CYAN = np.array([0, 0.7, 1])


@pytest.fixture
def clean(rng):
    field = gaussian_filter(rng.normal(size=(160, 160)), 6)
    return 1 + 50 * np.maximum(field / field.std(), 0)


@pytest.fixture
def noisy(rng, clean):
    return 3.0 * rng.poisson(clean / 3)


def test_a_negative_is_denoised_as_its_positive(noisy, clean, caplog):
    result = 255 - imaging.denoise(255 - noisy)
    assert "as in a negative" in notes(caplog)[0]
    assert psnr(result, clean) > psnr(imaging.denoise(noisy), clean) - 0.1 > psnr(noisy, clean) + 8


def test_a_negative_is_deblurred_as_its_positive(rng, clean):
    kernel = np.outer([1, 2, 1], [1, 2, 1]) / 16
    noisy = 3.0 * rng.poisson(convolve(clean, kernel) / 3)
    assert psnr(255 - imaging.deblur(255 - noisy, kernel), clean) > psnr(imaging.deblur(noisy, kernel), clean) - 0.1


def test_photon_noise_is_found_through_a_gamma(rng):
    field = gaussian_filter(rng.normal(size=(256, 256)), 8)
    scene = 3 + 100 / (1 + np.exp(5 - 4 * field / field.std()))
    noisy, target = (255 * ((each + 20) / 255) ** 0.45 for each in (2 * rng.poisson(scene / 2), scene))
    by_hand = max(psnr(imaging.denoise(noisy, level), target) for level in (8, 12, 18))
    assert psnr(imaging.denoise(noisy), target) > by_hand


@pytest.mark.parametrize("task", ["denoise", "deblur", "inpaint"])
def test_a_tinted_channel_is_restored_as_grey(noisy, rng, task):
    given = {"denoise": [], "deblur": [np.ones((3, 3)) / 4], "inpaint": [rng.random((64, 64)) < 0.7]}[task]
    grey, tinted = (getattr(imaging, task)(each[:64, :64], *given, 5) for each in (noisy, noisy[..., None] * CYAN))
    np.testing.assert_allclose(tinted, grey[..., None] * CYAN, atol=1e-3)


def test_a_tinted_jpeg_goes_about_as_with_a_level_by_hand(noisy, clean):
    saved, target = 255 * as_jpeg(noisy[..., None] * CYAN / 255, 98, 2), clean[..., None] * CYAN
    by_hand = max(psnr(imaging.denoise(saved, level), target) for level in (8, 12, 18))
    assert psnr(imaging.denoise(saved), target) > by_hand - 0.7


colours = st.tuples(*[st.integers(0, 255)] * 3).map(np.array)


@given(colours, colours, st.sampled_from([1, 255]))
def test_colours_between_any_two_come_back_but_for_their_rounding(dark, bright, scale):
    image = np.rint(dark + np.linspace(0, 1, 900).reshape(30, 30, 1) * (bright - dark)) / scale
    pixels = Pixels(image)
    np.testing.assert_allclose(pixels.restored(), image, atol=1.3 / scale)
    assert pixels.colours == 1 or abs(bright - dark)[bright != dark].min() < 12


@pytest.mark.parametrize("peak", [1, 30])
def test_a_faint_second_stain_is_not_taken_for_a_tint(noisy, peak):
    image = np.dstack([200 * noisy, 0 * noisy, 0 * noisy]).astype(np.uint16)
    image[7, 9, 1] = peak
    np.testing.assert_array_equal(Pixels(image).restored(), image)


def test_dark_specks_are_not_the_photons_of_a_negative(rng):
    specks = 240 - 200.0 * (rng.random((160, 160)) < 0.03) + rng.normal(0, 0.3, (160, 160))
    assert psnr(imaging.denoise(specks), specks) > 40


def test_grey_with_a_coloured_scale_bar_is_denoised_nearly_as_without(noisy, clean):
    marked = np.dstack([noisy] * 3)
    marked[150:154, 100:150] = [255, 255, 0]
    plain, beside = (
        psnr(each[:130], clean[:130]) for each in (imaging.denoise(noisy), imaging.denoise(marked)[..., 2])
    )
    assert beside > plain - 1.5

"""Raw pictures, as a colour sensor gives them."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from skimage import data

from helpers import grain, psnr
from unfold import imaging
from unfold.errors import InputError
from unfold.imaging.mosaics import by_sites, is_mosaic


def raw(colours):
    sites = np.array([[0, 1], [1, 2]])[tuple(np.indices(colours.shape[:2]) % 2)]
    return np.take_along_axis(colours, sites[:, :, None], 2)[:, :, 0]


def test_the_noise_goes_and_the_mosaic_stays(rng, caplog):
    clean = raw(data.astronaut()[40:137, 160:256] * [0.5, 0.9, 0.6])
    noisy = torch.tensor(rng.normal(clean, 10))
    with caplog.at_level("INFO", "unfold"):
        restored = imaging.denoise(noisy)
    for site in np.s_[::2, ::2], np.s_[1::2, ::2]:
        by_hand = imaging.denoise(noisy[site].numpy(), 10)
        assert psnr(restored[site].numpy(), clean[site]) > psnr(by_hand, clean[site]) - 0.5
    assert "mosaic" in caplog.text


@pytest.mark.parametrize("start", [0, 1])
def test_colours_show_it_also_where_green_is_their_mean(rng, start):
    assert is_mosaic(rng.normal(raw(np.full((66, 66, 3), [140, 100, 60])), 10)[start:])


def test_other_pictures_are_not_taken_for_one(rng):
    ramp, white = np.arange(128.0) * np.ones((128, 1)), rng.normal(size=(129, 128))
    odd_rows = data.camera() + 20.0 * (np.arange(512) % 2)[:, None]
    pictures = [ramp + ramp.T, 0 * ramp, white, np.diff(white, axis=0), grain(rng, (64, 64)), data.grass(), odd_rows]
    assert not any(map(is_mosaic, pictures))


def test_an_infinite_pixel_is_refused():
    picture = raw(data.astronaut()[:64, :64] * [0.5, 0.9, 0.6])
    picture[30:33, 30] = np.inf
    with pytest.raises(InputError, match="infinite"):
        imaging.denoise(picture)


@given(st.integers(5, 8), st.integers(5, 8), st.sampled_from([((), ()), ((2,), ()), ((), (1,))]))
def test_each_site_goes_back_to_its_place(rows, columns, layout):
    before, after = layout
    picture = np.arange(np.prod(shape := (*before, rows, columns, *after))).reshape(shape)
    assert np.array_equal(by_sites(lambda sites: sites + 1, picture), picture + 1)

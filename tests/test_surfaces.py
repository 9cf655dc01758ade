"""The rough surfaces that the blind denoiser trains on."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from skimage import data

from unfold.datasets.surfaces import roughness, surface


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.integers(0, 2**32), st.integers(16, 64), st.floats(0.5, 2.2))
def test_a_surface_is_an_image_with_contrast(seed, side, zoom):
    image = surface(np.random.default_rng(seed), side, lambda size: data.gravel()[:size, :size] / 255, zoom)
    assert image.shape == (side, side, 3)
    assert 0 <= image.min() < image.max() <= 1
    assert image.std((0, 1)).max() > 1 / 255


def test_one_flat_half_makes_an_image_plain():
    grass = data.grass() / 255
    assert roughness(grass) > 10 * roughness(np.where(np.arange(512) < 256, grass, 0.5))

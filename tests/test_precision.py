"""Large pictures, which are filtered in bfloat16 where the CPU has it."""

import numpy as np
import pytest
from skimage import data

from helpers import grain, psnr
from unfold import imaging
from unfold.priors.precision import has_bfloat16


@pytest.fixture
def as_small_and_as_large(monkeypatch):
    def both(*arguments):
        small = imaging.denoise(*arguments)
        monkeypatch.setattr("unfold.imaging.denoising.LARGE", 0)
        return small, imaging.denoise(*arguments)

    return both


@pytest.mark.skipif(not has_bfloat16(), reason="this CPU has no bfloat16")
@pytest.mark.parametrize("kind", ["faint", "photon", "correlated"])
def test_it_costs_next_to_nothing(rng, as_small_and_as_large, kind):
    clean = data.camera()[40:168, 150:278].astype(float)
    noisy = {
        "faint": rng.normal(clean, 2),
        "photon": 3.0 * rng.poisson(clean / 3),
        "correlated": clean + grain(rng, clean.shape),
    }[kind]
    small, large = as_small_and_as_large(noisy)
    assert not np.array_equal(small, large)
    assert psnr(large, clean) > psnr(small, clean) - 0.03


def test_a_drawing_stays_as_it_is(as_small_and_as_large):
    drawing = 200 * np.tri(96)
    assert np.allclose(as_small_and_as_large(drawing)[1], drawing, atol=0.5)


def test_a_given_level_keeps_single_precision(rng, as_small_and_as_large):
    assert np.array_equal(*as_small_and_as_large(rng.normal(100, 10, (64, 64)), 10))

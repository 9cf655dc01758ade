"""Periodic texture under correlated noise."""

import numpy as np
import pytest
import torch
from scipy.ndimage import gaussian_filter
from scipy.signal import resample
from skimage import data

from helpers import grain, nmse_db
from unfold import imaging
from unfold.imaging.patterns import patterns_in


def weave(shape):
    rows, columns = np.indices(shape)
    return np.cos(1.2 * rows + 0.35 * columns) + np.cos(1.2 * columns - 0.35 * rows)


@pytest.mark.parametrize("shape", [(128, 128), (101, 700)])
def test_a_wave_is_taken_out_of_smooth_noise_and_little_else(rng, shape):
    noise = grain(rng, shape)
    assert patterns_in(torch.tensor(noise)).std() < 0.05 * noise.std()
    assert nmse_db(patterns_in(torch.tensor(noise + 4 * weave(shape))), 4 * weave(shape)) < -10


def test_the_edge_of_a_band_of_noise_is_no_pattern(rng):
    noise = resample(resample(rng.normal(size=(64, 64)), 128), 128, axis=1)
    assert patterns_in(torch.tensor(noise)).std() < 0.1 * noise.std()


def test_a_faint_weave_outlasts_the_noise(rng):
    cloth = 2 * weave((128, 128))[:, :, None]
    scene = gaussian_filter(data.astronaut()[30:158, 160:288] * 0.8 + 25, (3, 3, 0))
    noise = grain(rng, scene.shape)
    restored = imaging.denoise(scene + cloth + noise)
    assert np.mean((restored - scene) * cloth) > 0.65 * np.mean(cloth**2)
    assert np.std(restored - scene - cloth) < noise.std() / 2

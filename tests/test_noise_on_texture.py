"""Pictures in which fine texture and faint noise look alike."""

import numpy as np
import pytest
import torch
from scipy import ndimage
from skimage import data

from helpers import grain, psnr
from unfold import imaging
from unfold.imaging.flat_patches import FlatPatches
from unfold.imaging.quiet_parts import keep_texture


def test_a_few_rough_patches_do_not_make_noise_gritty(rng):
    """Only its weakest patches tell, since no texture can take from the noise."""
    is_rough = ndimage.maximum_filter(rng.random((160, 160)) < 0.001, 9)
    strength = 20 * is_rough * ndimage.gaussian_filter(rng.normal(size=is_rough.shape), 2)
    checks = strength * (-1) ** np.indices(is_rough.shape).sum(0)
    assert FlatPatches(torch.tensor(rng.normal(size=is_rough.shape) + checks)).grit < 0.2


@pytest.mark.parametrize(("name", "level"), [("coins", 3), ("gravel", 5)])
def test_faint_white_noise_on_a_busy_scene_is_removed(rng, name, level):
    clean = getattr(data, name)()[40:296, 130:386]
    noisy = rng.normal(clean, level)
    assert psnr(imaging.denoise(noisy), clean) > psnr(imaging.denoise(noisy, level), clean) - 0.3


def test_a_lawn_under_a_quiet_sky_is_kept():
    clean = data.camera()
    assert psnr(imaging.denoise(clean), clean) > 45


def test_an_enlarged_lawn_is_kept_too():
    clean = ndimage.zoom(np.vstack([data.camera()[:64, 380:476], data.camera()[-64:, 380:476]]), 1.6)
    assert psnr(imaging.denoise(clean), clean) > 45


@pytest.mark.parametrize("rise", [1, 2.5])
def test_noise_that_the_quiet_parts_share_is_not_put_back(rng, rise):
    clean = torch.tensor(data.grass()[None, :128, :128] / 255)
    clean[:, :64] = 0.6
    noisy = clean + torch.tensor(grain(rng, (128, 128)) * np.linspace(1, rise, 128)[:, None] / 255)
    result = clean.clone()
    keep_texture(noisy, result)
    assert result.dist(clean) < 0.01 * noisy.dist(clean)


def test_a_dark_field_does_not_speak_for_the_cells(rng):
    clean = torch.full((1, 128, 128), 0.05, dtype=torch.float64)
    clean[:, 64:] = torch.tensor(data.grass()[:64, :128] / 400 + 0.2)
    noisy = clean + torch.tensor(rng.normal(size=clean.shape)) * torch.where(clean > 0.1, 0.03, 0.001)
    result = clean.clone()
    keep_texture(noisy, result)
    assert result[:, 72:].dist(clean[:, 72:]) < 0.01 * noisy.dist(clean)


def test_grit_in_the_shade_is_not_the_noise_of_a_negative(rng):
    light = ndimage.gaussian_filter(data.gravel()[:192, :192].astype(float), 3)
    light = 120 + 35 * (light - light.mean()) / light.std()
    grit = ndimage.gaussian_filter(rng.laplace(size=light.shape), 0.4)
    clean = (light + (24 - light / 10) * grit / grit.std())[..., None] * [1, 0.9, 0.75]
    noisy = rng.normal(clean, 6)
    assert psnr(imaging.denoise(noisy), clean) > psnr(imaging.denoise(noisy, 6), clean) - 0.5


def test_noise_that_rises_towards_the_corners_is_not_grit(rng):
    clean = data.immunohistochemistry()[100:292, 150:342].mean(2)
    across = np.linspace(-1, 1, 192)
    noisy = rng.normal(clean, 12 + 8 * (across**2 + across[:, None] ** 2))
    assert psnr(imaging.denoise(noisy), clean) > psnr(imaging.denoise(noisy, 18), clean) - 0.3


def test_photon_noise_that_is_weak_in_the_dark_is_not_grit(rng):
    light = np.where(np.tri(128, k=-60), 10, np.linspace(60, 200, 128))
    assert FlatPatches(torch.tensor(rng.normal(light, np.sqrt(light)))).grit < 0.25

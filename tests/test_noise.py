"""Blind denoising under the noise of instruments."""

import re

import numpy as np
import pytest
import torch
from scipy import ndimage
from scipy.ndimage import gaussian_filter
from skimage import data

import unfold
from helpers import grain, notes, psnr
from unfold import imaging
from unfold.datasets.instrument_noise import as_jpeg
from unfold.imaging import noise_model
from unfold.imaging.flat_patches import FlatPatches
from unfold.imaging.grouped_wiener import filtered_in_groups
from unfold.imaging.noise_kinds import noise_of
from unfold.imaging.removed_noise import equivalent_line
from unfold.imaging.wiener import wiener_filtered

pytestmark = pytest.mark.usefixtures("with_notes")


def test_correlated_noise_goes_about_as_with_a_level_by_hand(rng, caplog):
    clean = data.astronaut()[30:158, 160:288] * 0.8 + 25
    noisy = clean + grain(rng, clean.shape)
    assert psnr(imaging.denoise(noisy), clean) > psnr(imaging.denoise(noisy, 15), clean) - 0.7
    (note,) = notes(caplog)
    assert "correlated" in note


def test_a_jpeg_is_denoised_as_well_after_cropping(rng):
    clean = gaussian_filter(data.astronaut()[30:190, 160:320] * 0.8 + 25, (1, 1, 0))
    noisy = 255 * as_jpeg((clean + grain(rng, clean.shape) / 2) / 255, 75, 2)
    part = np.s_[4:-2, 3:-4]
    whole, cropped = imaging.denoise(noisy)[part], imaging.denoise(noisy[part])
    assert psnr(cropped, clean[part]) > psnr(whole, clean[part]) - 0.1 > psnr(noisy, clean) + 1


def test_photon_noise_goes_as_through_anscombes_transform(rng, caplog):
    field = gaussian_filter(rng.normal(size=(192, 192)), 6)
    clean = 0.5 + 20 * np.maximum(field / field.std(), 0)
    counts = rng.poisson(clean).astype(float)
    by_hand = imaging.denoise(2 * np.sqrt(counts + 3 / 8), 1.0) ** 2 / 4 - 1 / 8
    assert psnr(imaging.denoise(counts), clean) > psnr(by_hand, clean) - 1
    assert "grows with the light" in notes(caplog)[0]


def test_photon_noise_is_found_where_one_colour_is_even(rng):
    clean = data.astronaut()[30:158, 160:288] * [0.8, 0.8, 0] + [2, 2, 40]
    counts = rng.poisson(clean / 2).astype(float)
    by_hand = imaging.denoise(2 * np.sqrt(counts + 3 / 8), 1.0) ** 2 / 4 - 1 / 8
    assert psnr(2 * imaging.denoise(counts), clean) > psnr(2 * by_hand, clean) - 0.3


def test_a_constant_colour_does_not_spoil_the_others(rng):
    clean = data.astronaut()[30:126, 160:256] * [0.8, 0.8, 0] + [2, 2, 40]
    noisy = np.dstack([2.0 * rng.poisson(clean[..., :2] / 2), clean[..., 2]])
    assert psnr(imaging.denoise(noisy), clean) > psnr(noisy, clean) + 6


def test_white_noise_is_not_read_where_a_colour_is_clipped(rng):
    clean = data.astronaut()[30:158, 160:288] * 0.5 + 64
    clean[:64, :, :2] = 0, 255
    noisy = (clean + rng.normal(0, 20, clean.shape)).clip(0, 255)
    assert psnr(imaging.denoise(noisy), clean) > psnr(imaging.denoise(noisy, 20), clean) - 0.1


def test_white_noise_goes_as_with_its_true_level(rng, caplog):
    clean = data.camera()[100:228, 200:328]
    noisy = clean + rng.normal(0, 25, clean.shape)
    assert psnr(imaging.denoise(noisy), clean) > psnr(imaging.denoise(noisy, 25), clean) - 0.1
    assert "is white" in notes(caplog)[0]


def test_noise_is_found_around_a_middle_that_is_all_texture(rng):
    clean = np.full((192, 1280), 0.5)
    clean[:, 384:896] = data.grass()[:192] / 255
    noisy = torch.tensor(clean + grain(rng, clean.shape) / 255)[None].float()
    found = noise_of(noisy, 0.0)
    assert found.trusts == (1,) and 12 < 255 * found.levels[0] < 60


@pytest.mark.parametrize("corner", [0, 300])
@pytest.mark.parametrize("name", ["grass", "gravel", "brick"])
def test_texture_is_not_noise(name, corner):
    clean = getattr(data, name)()[corner : corner + 192, :192]
    assert psnr(imaging.denoise(clean.astype(float)), clean) > 40


@pytest.mark.parametrize("tint", [1, (0.9, 1, 0.8)])
def test_grit_that_fades_into_shade_is_not_photon_noise(tint):
    clean = np.multiply.outer(data.grass()[:480:3, :480:3] * np.linspace(0.3, 1, 160), tint)
    assert psnr(imaging.denoise(clean), clean) > 40


def test_photon_noise_on_dense_texture_is_not_taken_for_correlated(rng):
    light = np.linspace(0.1, 1, 160) ** 2
    fibres = gaussian_filter(rng.normal(size=(160, 160)), (4, 1))
    counts = rng.poisson(100 * light * np.exp(0.4 * fibres / fibres.std())).astype("f")
    found = noise_of(torch.tensor(counts / counts.max())[None], 0.0).scaled(counts.max())
    assert found.kind == noise_model.PHOTON and found.lines[0][0] == pytest.approx(1, rel=0.25)


def test_the_blind_denoiser_takes_no_level():
    with pytest.raises(unfold.InputError, match="takes no level"):
        imaging.denoise(np.eye(16), 1, checkpoint="blind_denoiser")


def test_correlated_noise_that_grows_with_the_light_is_found_so(rng):
    clean = data.camera()[60:220, 150:310] / 512
    noise = ndimage.gaussian_filter(rng.poisson(50 * clean) / 50 - clean, 0.7)
    found = noise_of(torch.tensor(clean + noise)[None].float(), 0.0)
    assert found.kind == noise_model.CORRELATED and found.lines[0][0] > 0
    assert np.std(imaging.denoise(clean + noise) - clean) < 0.8 * noise.std()


@pytest.mark.parametrize(("filtered", "most"), [(wiener_filtered, 0.2), (filtered_in_groups, 0.4)])
def test_a_wiener_filter_keeps_a_wave_that_its_pilot_has_and_little_of_the_noise(rng, filtered, most):
    wave = torch.tensor(np.cos(0.3 * np.arange(101))[:, None] * np.ones(530))[None]
    noisy = 5 + 3 * wave + torch.tensor(rng.normal(size=wave.shape))
    assert (filtered(noisy, 5 + wave) - 5 - 3 * wave).std() < most


@pytest.mark.parametrize("tint", [1, [1.1, 1, 0.8]], ids=["grey", "colour"])
@pytest.mark.parametrize("contrast", [0.4, 1])
def test_texture_as_fine_as_the_pixels_is_not_white_noise(tint, contrast):
    grass = data.grass()[:384:3, :384:3].astype(float)
    clean = np.multiply.outer(100 + contrast * (grass - 100), tint)
    assert psnr(imaging.denoise(clean), clean) > 40


@pytest.mark.parametrize("seed", [1, 3])
def test_noise_in_the_colours_is_found_on_a_rough_surface(seed):
    rng = np.random.default_rng(seed)
    height = gaussian_filter(rng.normal(size=(129, 128)), 1 + seed / 4)
    slope = np.diff(abs(height), axis=0)
    clean = np.multiply.outer(130 + 9 * slope / slope.std(), [1.1, 1, 0.8])
    noisy = 255 * as_jpeg((clean + grain(rng, clean.shape) / 2) / 255, 90, 1)
    assert psnr(imaging.denoise(noisy), clean) > psnr(noisy, clean) + 0.8


@pytest.mark.parametrize("name", ["grass", "gravel"])
def test_a_rough_surface_under_noise_is_not_smoothed_away(rng, name):
    soft = gaussian_filter(getattr(data, name)()[:256:2, :256:2].astype(float), 0.6)
    clean = np.multiply.outer(100 + 0.3 * soft, [1.1, 1, 0.8])
    noisy = 255 * as_jpeg((clean + 0.7 * grain(rng, clean.shape)) / 255, 90, 1)
    assert psnr(imaging.denoise(noisy), clean) > max(psnr(imaging.denoise(noisy, s), clean) for s in (4, 8, 12))


def test_slightly_smoothed_noise_is_not_taken_for_white(rng):
    noisy = np.linspace(0.2, 0.8, 128) + gaussian_filter(rng.normal(0, 0.06, (128, 128)), 0.48)
    found = noise_of(torch.tensor(noisy)[None].float(), 0.0)
    assert "correlated" in found.described()
    assert found.levels[0] == pytest.approx(0.06, rel=0.15)  # the low frequencies keep their level


@pytest.mark.parametrize("white", [1, 255, 65535])
@pytest.mark.parametrize("is_grey", [False, True], ids=["colour", "grey"])
def test_a_dark_photograph_is_denoised_as_well_as_beside_a_lamp(rng, white, is_grey):
    clean = 12 + 0.1 * gaussian_filter(data.astronaut()[30:126, 160:256].astype(float), (2, 2, 0))
    clean = clean.mean(2) if is_grey else clean
    dark = clean + grain(rng, clean.shape) / 2
    lit = dark.copy()
    lit[:2, :2] = 255
    alone, beside = (imaging.denoise(image * white / 255)[8:] * 255 / white for image in (dark, lit))
    assert psnr(alone, clean[8:]) > psnr(beside, clean[8:]) - 0.7 > psnr(dark, clean) + 2


@pytest.mark.parametrize(("size", "grows"), [(1e-2, True), (1e-11, False)])
def test_a_trace_of_noise_gets_no_line_that_would_overflow(size, grows):
    clean = torch.linspace(0, 1, 96).expand(1, 96, 96)
    removed = size * clean.sqrt() * torch.randn(1, 96, 96, generator=torch.Generator().manual_seed(0))
    assert bool(equivalent_line(removed, clean)) == grows


def test_white_noise_in_a_jpeg_is_not_estimated_at_twice_its_level(rng, caplog):
    clean = data.astronaut()[30:158, 160:288].mean(2, keepdims=True).repeat(3, 2) * [0.8, 0.7, 0.6] + 30
    imaging.denoise(255 * as_jpeg((clean + rng.normal(0, 15, clean.shape)) / 255, 85, 2))
    brightness = re.search(r"white equivalent is estimated at ([\d.]+)", notes(caplog)[0])[1]
    assert 12 < float(brightness) < 22


@pytest.mark.parametrize("place", [np.s_[120, 9], np.s_[118:122, 9:60]], ids=["hot pixel", "scale bar"])
def test_what_dwarfs_a_scene_in_16_bits_hardly_changes_its_denoising(rng, place):
    clean = 16 * (data.astronaut()[30:158, 160:288] * 0.8 + 25)
    noisy = clean + 8 * grain(rng, clean.shape)
    marked = noisy.copy()
    marked[place] = 65535
    plain, beside = (psnr(imaging.denoise(each)[:96], clean[:96]) for each in (noisy, marked))
    assert beside > plain - 0.6


def test_grit_is_told_from_white_noise_by_its_uneven_strength(rng):
    field = gaussian_filter(rng.normal(size=(160, 160)), 3)
    noise = torch.tensor(rng.normal(size=field.shape))
    assert FlatPatches(noise).grit == 0
    assert FlatPatches(noise * torch.tensor(np.exp(0.5 * field / field.std()))).grit == 1


def test_noise_that_clipping_makes_uneven_is_not_grit(rng):
    clean = torch.linspace(-2, 3, 160).expand(160, 160)
    assert FlatPatches((clean + torch.tensor(rng.normal(size=clean.shape))).clamp(min=0)).grit == 0


def test_photon_noise_on_a_huge_scale_is_described():
    noise = noise_model.of_line(0.5, 0.1, 1).scaled(1e200)
    assert "by 5e+199 a level" in noise.described()

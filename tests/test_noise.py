"""The blind call on the noise of instruments."""

import logging

import numpy as np
import pytest
import torch
from PIL import Image
from scipy import ndimage
from scipy.ndimage import convolve, gaussian_filter
from skimage import data
from tqdm import tqdm

import unfold
from helpers import nmse_db, quick_train
from unfold import imaging
from unfold.applications import source_from
from unfold.datasets.instrument_noise import as_jpeg
from unfold.datasets.photo_files import colour_photographs
from unfold.imaging import noise_model
from unfold.imaging.excess_noise import SAFE, excess_level
from unfold.imaging.grouped_wiener import filtered_in_groups
from unfold.imaging.wiener import wiener_filtered
from unfold.problems import Convolution, Fourier


def psnr(image, clean):
    return 10 * np.log10(255**2 / np.mean((image - clean.astype(float)) ** 2))


def grain(rng, shape):
    smooth = gaussian_filter(rng.normal(size=shape), 0.8, axes=(0, 1))
    return 8 * smooth / smooth.std()


def notes(caplog):
    return [record.getMessage() for record in caplog.records if record.name == "unfold"]


@pytest.fixture(autouse=True)
def _with_notes(caplog):
    caplog.set_level(logging.INFO, "unfold")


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
    found = noise_model.noise_of(noisy, 0.0)
    assert found.trusts == (1,) and 12 < 255 * found.levels[0] < 60


@pytest.mark.parametrize("corner", [0, 300])
@pytest.mark.parametrize("name", ["grass", "gravel", "brick"])
def test_texture_is_not_noise(name, corner):
    clean = getattr(data, name)()[corner : corner + 192, :192]
    assert psnr(imaging.denoise(clean.astype(float)), clean) > 40


def test_deblurring_does_not_blow_up_correlated_noise(rng):
    clean = data.camera()[100:196, 200:296].astype(float)
    kernel = gaussian_filter(np.pad([[1.0]], 4), 1.6)
    blurred = convolve(clean, kernel) + grain(rng, clean.shape)
    assert psnr(imaging.deblur(blurred, kernel), clean) > psnr(blurred, clean)


@pytest.mark.parametrize(("as_operator", "most_lost"), [(False, 0.3), (True, 1)])
def test_deblurring_under_correlated_noise_goes_about_as_with_a_level_by_hand(rng, as_operator, most_lost):
    clean = data.camera()[100:196, 200:296].astype(float)
    kernel = gaussian_filter(np.pad([[1.0]], 4), 1.6)
    blurred = convolve(clean, kernel, mode="wrap" if as_operator else "reflect") + grain(rng, clean.shape) / 2
    restore, blur = (imaging.reconstruct, Convolution(kernel, clean.shape)) if as_operator else (imaging.deblur, kernel)
    assert psnr(restore(blurred, blur), clean) > psnr(restore(blurred, blur, 6), clean) - most_lost


def test_faint_noise_behind_a_mask_is_found_and_noted(rng, caplog):
    clean = data.camera()[40:104, 150:214].astype(float)
    noisy = clean + rng.normal(0, 0.04 * clean.std(), clean.shape)
    known = rng.random(clean.shape) < 0.9
    blind, exact = (psnr(imaging.inpaint(noisy, known, level), clean) for level in (None, 0))
    assert blind > exact + 1
    (note,) = notes(caplog)
    assert float(note.split()[-1].rstrip(".")) == pytest.approx(0.04 * clean.std(), rel=0.3)


def test_a_noisy_spectrum_gives_nearly_what_denoising_all_of_it_would(rng):
    clean = data.camera()[100:164, 200:264].astype(float)
    frequency = np.hypot(*np.meshgrid(*[np.fft.fftfreq(64)] * 2))
    mask = rng.random(clean.shape) * frequency < 0.25
    noise = rng.normal(0, 20, (2, *clean.shape))
    b = mask * np.fft.fft2(clean + noise[0] + 1j * noise[1], norm="ortho")
    image = imaging.reconstruct(b, Fourier(mask, real=True, centred=False), 20 * np.sqrt(2))
    assert psnr(image.real, clean) > psnr(imaging.denoise(clean + noise[0], 20), clean) - 1


def test_photon_noise_on_dense_texture_is_not_taken_for_correlated(rng):
    light = np.linspace(0.1, 1, 160) ** 2
    fibres = gaussian_filter(rng.normal(size=(160, 160)), (4, 1))
    counts = rng.poisson(100 * light * np.exp(0.4 * fibres / fibres.std())).astype("f")
    found = noise_model.noise_of(torch.tensor(counts / counts.max())[None], 0.0).scaled(counts.max())
    assert found.kind == noise_model.PHOTON and found.lines[0][0] == pytest.approx(1, rel=0.25)


def test_the_blind_denoiser_takes_no_level():
    with pytest.raises(unfold.InputError, match="takes no level"):
        imaging.denoise(np.eye(16), 1, checkpoint="blind_denoiser")


def test_correlated_noise_that_grows_with_the_light_is_found_so(rng):
    clean = data.camera()[60:220, 150:310] / 512
    noise = ndimage.gaussian_filter(rng.poisson(50 * clean) / 50 - clean, 0.7)
    found = noise_model.noise_of(torch.tensor(clean + noise)[None].float(), 0.0)
    assert found.kind == noise_model.CORRELATED and found.lines[0][0] > 0
    assert np.std(imaging.denoise(clean + noise) - clean) < 0.8 * noise.std()


@pytest.mark.parametrize("kept", [0.3, 0.5])
def test_correlated_noise_is_found_behind_a_mask_and_a_clean_image_is_taken_as_exact(rng, kept):
    clean = gaussian_filter(data.camera()[60:156, 180:276].astype(float), 1.2)
    noisy = clean + grain(rng, clean.shape)
    known = rng.random(clean.shape) < kept
    assert psnr(imaging.inpaint(noisy, known), clean) > psnr(imaging.inpaint(noisy, known, 0), clean) + 0.5
    np.testing.assert_allclose(imaging.inpaint(clean, known), imaging.inpaint(clean, known, 0))


def test_colour_photographs_add_textured_crops_that_a_deeper_denoiser_learns_from(tmp_path):
    Image.fromarray(data.chelsea()).save("cat.png")
    source = source_from({"kind": "camera", "colour_images": tmp_path, "size": 32, "validation_size": 2})
    options = {"layers": 1, "channels": 8, "extra_blocks": 1, "training": {"filter_learning_rate": 0.02}}
    network = quick_train(source, "blind_denoiser", steps=150, **options).network
    case = source.case(source.problem(1), "test", source.rng("test"), 24)
    b, truth = case.samples.b, case.samples.truth
    assert nmse_db(network.on(case.problem).encode(b), truth) < nmse_db(b, truth) - 0.15
    assert network.pyramid.before_up[0][0].second.weight.any()


@pytest.mark.parametrize(("files", "words"), [([], "no folder of pictures"), (["grey.png"], "grey.png is grey")])
def test_a_folder_without_colour_photographs_is_refused(tmp_path, files, words):
    for name in files:
        Image.fromarray(data.camera()).save(name)
    with pytest.raises(unfold.InputError, match=words):
        colour_photographs(tmp_path)


@pytest.mark.parametrize(("filtered", "most"), [(wiener_filtered, 0.2), (filtered_in_groups, 0.4)])
def test_a_wiener_filter_keeps_a_wave_that_its_pilot_has_and_little_of_the_noise(rng, filtered, most):
    wave = torch.tensor(np.cos(0.3 * np.arange(101))[:, None] * np.ones(530))[None]
    noisy = 5 + 3 * wave + torch.tensor(rng.normal(size=wave.shape))
    assert (filtered(noisy, 5 + wave) - 5 - 3 * wave).std() < most


def test_a_blur_as_an_operator_gets_the_note_that_deblur_gives(rng, caplog):
    kernel = gaussian_filter(np.pad([[1.0]], 4), 1.6)
    blurred = convolve(data.camera()[100:164, 200:264].astype(float), kernel, mode="wrap") + grain(rng, (64, 64))
    imaging.deblur(blurred, kernel)
    imaging.reconstruct(blurred, Convolution(kernel, blurred.shape))
    first, second = (float(note.split()[-1].rstrip(".")) for note in notes(caplog))
    assert first == pytest.approx(second, rel=0.2)


def test_the_bar_is_not_full_before_the_second_reconstruction(rng, monkeypatch):
    shares = []
    monkeypatch.setattr(tqdm, "update", lambda bar, pixels: shares.append(pixels / bar.total))
    imaging.inpaint(data.camera()[40:88, 150:198] + rng.normal(0, 10, (48, 48)), rng.random((48, 48)) < 0.9)
    assert 0.9 < sum(shares) < 1.2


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
    assert noise_model.noise_of(torch.tensor(noisy)[None].float(), 0.0).kind == noise_model.CORRELATED


@pytest.mark.parametrize("kind", ["white", "grey", "colour", "photon"])
def test_the_bar_fills_only_with_the_last_pass(rng, monkeypatch, kind):
    clean = np.tile(np.linspace(10, 200, 128), (128, 1))
    noisy = {
        "white": clean + rng.normal(0, 8, clean.shape),
        "grey": clean + grain(rng, clean.shape),
        "colour": clean[..., None] + grain(rng, (128, 128, 3)),
        "photon": rng.poisson(clean).astype(float),
    }[kind]
    shares = []
    monkeypatch.setattr(tqdm, "update", lambda bar, pixels: shares.append(pixels / bar.total))
    imaging.denoise(noisy)
    assert sum(shares) == pytest.approx(1)


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("level", [0, 12])
def test_white_noise_is_read_in_large_sensed_blocks(rng, caplog, binary, level):
    matrix = rng.normal(size=(150, 1024)) / 32
    matrix = (matrix > 0) / 16 if binary else matrix
    blocks = data.camera()[40:136, 130:226].reshape(3, 32, 3, 32).swapaxes(1, 2).reshape(3, 3, 1024)
    imaging.image_cs(blocks @ matrix.T + rng.normal(0, level, (3, 3, 150)), matrix)
    (note,) = notes(caplog)
    found = 0 if "no noise" in note else float(note.split()[-1].rstrip("."))
    assert found == pytest.approx(level, rel=0.25, abs=1)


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


@pytest.mark.parametrize(
    "kernel", [np.ones((1, 9)) / 9, gaussian_filter(np.pad([[1.0]], 3), 0.8)], ids=["line", "mild"]
)
def test_white_noise_on_texture_that_a_blur_spares_is_not_missed(rng, kernel):
    clean = data.gravel()[:96, :96].astype(float)
    blurred = convolve(clean, kernel) + rng.normal(0, 2.5, clean.shape)
    assert psnr(imaging.deblur(blurred, kernel), clean) > psnr(imaging.deblur(blurred, kernel, 2.5), clean) - 1


@pytest.mark.parametrize("as_operator", [False, True])
def test_deblurring_does_not_blow_up_photon_noise_in_bright_cells(rng, as_operator):
    field = gaussian_filter(rng.normal(size=(128, 128)), 6, mode="wrap")
    clean = 1 + 100 * np.maximum(field / field.std() - 0.7, 0)
    kernel = gaussian_filter(np.pad([[1.0]], 4), 1.6)
    blurred = 3.0 * rng.poisson(convolve(clean, kernel, mode="wrap") / 3)
    restore, blur = (imaging.reconstruct, Convolution(kernel, clean.shape)) if as_operator else (imaging.deblur, kernel)
    assert psnr(restore(blurred, blur), clean) > psnr(blurred, clean) + 6


def test_correlated_noise_is_removed_behind_fourier_samples(rng, caplog):
    clean = gaussian_filter(data.camera()[60:156, 180:276].astype(float), 1.2)
    mask = rng.random(clean.shape) * np.hypot(*np.meshgrid(*[np.fft.fftfreq(96)] * 2)) < 0.1
    b = mask * np.fft.fft2(clean + grain(rng, clean.shape), norm="ortho")
    blind, exact = (imaging.reconstruct(b, Fourier(mask, real=True, centred=False), s).real for s in (None, 0))
    assert psnr(blind, clean) > psnr(exact, clean) + 1
    (note,) = notes(caplog)
    assert "in the restored image, the noise is correlated" in note


@pytest.mark.parametrize("own_masks", [False, True])
def test_inpainting_removes_a_cameras_noise_from_all_colours(rng, own_masks):
    clean = gaussian_filter(data.astronaut()[30:94, 160:224] * 0.8 + 25, (1.2, 1.2, 0))
    noisy = clean + grain(rng, clean.shape) / 2
    known = rng.random(clean.shape[: 2 + own_masks]) < 0.8
    assert psnr(imaging.inpaint(noisy, known), clean) > psnr(imaging.denoise(noisy), clean) - 1 > psnr(noisy, clean)


def test_photon_noise_is_found_behind_a_mask(rng, caplog):
    fibres = gaussian_filter(rng.normal(size=(96, 96)), (4, 1))
    clean = 100 * np.linspace(0.2, 1, 96) ** 2 * np.exp(0.4 * fibres / fibres.std())
    noisy, known = 4.0 * rng.poisson(clean / 4), rng.random(clean.shape) < 0.5
    assert psnr(imaging.inpaint(noisy, known), clean) > psnr(imaging.inpaint(noisy, known, 14), clean) - 0.5
    assert "the noise grows with the light" in notes(caplog)[0]


@pytest.mark.parametrize("as_operator", [False, True])
def test_smooth_noise_on_blurred_texture_is_not_amplified(rng, as_operator):
    clean = data.gravel()[:96, :96].astype(float)
    kernel = gaussian_filter(np.pad([[1.0]], 8), 2.2)
    blurred = convolve(clean, kernel, mode="wrap") + grain(rng, clean.shape) / 4
    restore, blur = (imaging.reconstruct, Convolution(kernel, clean.shape)) if as_operator else (imaging.deblur, kernel)
    assert psnr(restore(blurred, blur), clean) > psnr(blurred, clean) + 1


def test_the_power_that_a_blur_cannot_let_through_is_the_noises(rng):
    kernel = gaussian_filter(np.pad([[1.0]], 6), 1.6)
    stars = convolve(200.0 * (rng.random((128, 128)) < 0.05), kernel)
    exact, noisy = (
        excess_level(torch.tensor(stars + rng.normal(0, level, stars.shape)), torch.tensor(kernel), SAFE)
        for level in (0, 3)
    )
    assert exact < 0.1 and noisy == pytest.approx(3, rel=0.15)

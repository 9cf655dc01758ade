"""The noise of instruments behind blurs, masks, blocks and Fourier samples."""

import numpy as np
import pytest
import torch
from scipy.ndimage import convolve, gaussian_filter
from skimage import data

from helpers import grain, notes, psnr
from unfold import imaging
from unfold.imaging.excess_noise import SAFE, excess_level
from unfold.problems import Convolution, Fourier

pytestmark = pytest.mark.usefixtures("with_notes")


@pytest.mark.parametrize("level", [0, 8])
def test_the_middle_of_k_space_alone_goes_as_with_its_level(rng, level):
    clean, frequencies = data.camera()[70:134, 190:254].astype(float), np.fft.fftfreq(64)
    mask = np.hypot(frequencies[:, None], frequencies) < 0.15
    b = mask * np.fft.fft2(rng.normal(clean, level), norm="ortho")
    blind, given = (psnr(imaging.reconstruct(b, Fourier(mask), noise).real, clean) for noise in (None, level))
    assert blind > given - 0.5


def test_a_slight_blur_as_an_operator_does_not_amplify_faint_noise(rng):
    clean, kernel = data.camera()[100:164, 220:284].astype(float), gaussian_filter(np.pad([[1.0]], 3), 0.7)
    blurred = rng.normal(convolve(clean, kernel, mode="wrap"), 1)
    blur = Convolution(kernel, clean.shape)
    default, older = (imaging.reconstruct(blurred, blur, 1, checkpoint=each) for each in (None, "image_prior"))
    assert psnr(default, clean) > psnr(older, clean)


def test_deblurring_does_not_blow_up_correlated_noise(rng):
    clean = data.camera()[100:196, 200:296].astype(float)
    kernel = gaussian_filter(np.pad([[1.0]], 4), 1.6)
    blurred = convolve(clean, kernel) + grain(rng, clean.shape)
    assert psnr(imaging.deblur(blurred, kernel), clean) > psnr(blurred, clean)


def test_removing_correlated_noise_first_beats_any_one_level_on_a_sky(rng):
    clean = data.camera()[:64, :64].astype(float)
    kernel = gaussian_filter(np.pad([[1.0]], 4), 0.7)
    blurred = convolve(clean, kernel) + grain(rng, clean.shape)
    blind, *by_hand = (psnr(imaging.deblur(blurred, kernel, noise), clean) for noise in (None, 20, 40, 80))
    assert blind > max(by_hand) + 1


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


@pytest.mark.parametrize("kept", [0.3, 0.5])
def test_correlated_noise_is_found_behind_a_mask_and_a_clean_image_is_taken_as_exact(rng, kept):
    clean = gaussian_filter(data.camera()[60:156, 180:276].astype(float), 1.2)
    noisy = clean + grain(rng, clean.shape)
    known = rng.random(clean.shape) < kept
    assert psnr(imaging.inpaint(noisy, known), clean) > psnr(imaging.inpaint(noisy, known, 0), clean) + 0.5
    np.testing.assert_allclose(imaging.inpaint(clean, known), imaging.inpaint(clean, known, 0))


def test_a_blur_as_an_operator_gets_the_note_that_deblur_gives(rng, caplog):
    kernel = gaussian_filter(np.pad([[1.0]], 4), 1.6)
    blurred = convolve(data.camera()[100:164, 200:264].astype(float), kernel, mode="wrap") + grain(rng, (64, 64))
    imaging.deblur(blurred, kernel)
    imaging.reconstruct(blurred, Convolution(kernel, blurred.shape))
    first, second = (float(note.split(";")[0].split()[-1].rstrip(".")) for note in notes(caplog))
    assert first == pytest.approx(second, rel=0.2)


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("level", [0, 12])
def test_white_noise_is_read_in_large_sensed_blocks(rng, caplog, binary, level):
    matrix = rng.normal(size=(150, 1024)) / 32
    matrix = (matrix > 0) / 16 if binary else matrix
    blocks = data.camera()[40:136, 130:226].reshape(3, 32, 3, 32).swapaxes(1, 2).reshape(3, 3, 1024)
    imaging.image_cs(blocks @ matrix.T + rng.normal(0, level, (3, 3, 150)), matrix)
    (note,) = notes(caplog)
    found = 0 if "no noise" in note else float(note.split(";")[0].split()[-1].rstrip("."))
    assert found == pytest.approx(level, rel=0.25, abs=1)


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

"""The shipped prior on photographs that it never saw, and training it."""

from pathlib import Path

import numpy as np
import pylops
import pytest
import tifffile
import torch
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from scipy import ndimage, sparse
from skimage import data, restoration

import unfold
from helpers import quick_train
from unfold import imaging
from unfold import problems as p
from unfold.applications import source_from
from unfold.datasets.degradations import random_frequencies, random_system
from unfold.imaging import restoring
from unfold.imaging.grouped_wiener import filtered_in_groups
from unfold.imaging.noise import noise_in_image
from unfold.networks import tiles
from unfold.networks.saving import shipped

GREY = data.camera()[120:184, 220:292] / 255
COLOUR = data.chelsea()[80:140, 130:200] / 255


def psnr(image, truth=GREY):
    return -10 * np.log10(np.mean(abs(np.asarray(image) - truth) ** 2))


@pytest.fixture
def noisy(rng):
    return GREY + rng.normal(0, 0.1, GREY.shape)


def test_denoising_beats_total_variation_at_its_best_weight(noisy):
    peer = max(psnr(restoration.denoise_tv_chambolle(noisy, weight=weight)) for weight in (0.04, 0.06, 0.08, 0.12))
    assert psnr(imaging.denoise(noisy, 0.1)) > peer + 0.8
    assert psnr(imaging.denoise(noisy)) > peer + 0.7
    assert shipped()["image_prior"].stat().st_size < 2e6


@pytest.mark.parametrize("sigma", [0.02, 0.1, 0.2])
def test_the_noise_is_estimated_also_beside_a_saturated_area(rng, sigma):
    image = data.camera()[::2, ::2] / 255 + rng.normal(0, sigma, (256, 256))
    image[:100] = image.max()
    assert noise_in_image(torch.tensor(image)) == pytest.approx(sigma, rel=0.1)


def test_any_scale_type_and_layout_comes_back_as_it_came(noisy, rng):
    plain = imaging.denoise(noisy, 0.1)
    for scale, offset in ((1e-12, 0), (1e9, 0), (1, 1e7)):
        result = imaging.denoise(noisy * scale + offset, 0.1 * scale)
        np.testing.assert_allclose((result - offset) / scale, plain, atol=1e-4)
    deep = imaging.denoise(np.round(2000 + 1000 * noisy).astype("u2"), 100)
    assert deep.dtype == "u2" and psnr((deep - 2000.0) / 1000, plain) > 55
    stack = imaging.denoise(torch.tensor(np.stack([noisy] * 2)).float(), 0.1)
    assert stack.dtype == torch.float32 and psnr(stack[1], plain) > 80
    for shape in ((1, 1), (3, 50), (9, 7)):
        assert np.isfinite(imaging.denoise(rng.random(shape))).all()
    np.testing.assert_array_equal(imaging.denoise(np.full((20, 20), 7.0)), 7)


def test_colours_are_denoised_together_and_alpha_is_kept(rng):
    noisy = COLOUR + rng.normal(0, 0.1, COLOUR.shape)
    alpha = rng.random(COLOUR.shape[:2])
    together = imaging.denoise(np.dstack([noisy, alpha]), 0.1)
    apart = np.dstack([imaging.denoise(noisy[..., channel], 0.1) for channel in range(3)])
    assert psnr(together[..., :3], COLOUR) > psnr(apart, COLOUR) + 0.7
    np.testing.assert_array_equal(together[..., 3], alpha)
    np.testing.assert_allclose(imaging.denoise(noisy.transpose(2, 0, 1), 0.1).transpose(1, 2, 0), together[..., :3])


def test_a_complex_image_is_denoised(rng):
    truth = GREY * np.exp(1j * np.linspace(0, 2, 72))
    noisy = truth + rng.normal(0, 0.07, (*GREY.shape, 2)) @ [1, 1j]
    assert psnr(imaging.denoise(noisy), truth) > psnr(noisy, truth) + 7


def test_tiles_leave_no_seams(rng, monkeypatch):
    noisy = data.camera()[100:230, 200:350] / 255 + rng.normal(0, 0.1, (130, 150))
    whole = imaging.denoise(noisy, 0.1)
    monkeypatch.setattr(tiles, "TILE", 48)
    assert 0 < abs(imaging.denoise(noisy, 0.1) - whole).max() < 1 / 255
    monkeypatch.setattr(restoring, "TILE", 8)
    image = torch.tensor(noisy)
    faded = restoring.in_faded_tiles(lambda rows, columns: image[rows, columns], image.shape, 6)
    np.testing.assert_allclose(faded, noisy, atol=1e-6)


def test_a_large_image_gets_the_plain_convolution_of_its_synthesis(rng):
    layer = unfold.load("image_prior").prior.layers[0]
    u = torch.tensor(rng.normal(size=(2, 64, 130, 128))).float()
    torch.testing.assert_close(layer.synthesise(u), layer.synthesis(u), atol=1e-4, rtol=0)


@given(st.integers(1, 90), st.integers(1, 30), st.integers(1, 9), st.booleans(), st.integers(1, 3))
def test_the_weights_of_tiles_sum_to_one(length, tile, margin, fades, zoom):
    total = torch.zeros(length * zoom)
    for seen, weights in tiles.spans(length, tile, margin, fades, zoom):
        total[seen.start * zoom : seen.stop * zoom] += weights
    np.testing.assert_allclose(total, 1, atol=1e-5)


@pytest.mark.parametrize("size", [(7, 7), (6, 9)])
def test_deblurring_is_sharp_up_to_the_edges(rng, size):
    kernel = np.eye(*size) * np.arange(1, size[0] + 1)[:, None] / 10
    blurred = ndimage.convolve(data.camera() / 255, kernel)[120:184, 220:292] + rng.normal(0, 0.02, GREY.shape)
    sharp = imaging.deblur(blurred, kernel)
    assert psnr(sharp) > psnr(blurred / kernel.sum()) + 7
    edge = np.pad(np.zeros((56, 64), bool), 4, constant_values=True)
    assert psnr(sharp[edge], GREY[edge]) > psnr(blurred[edge] / kernel.sum(), GREY[edge])


@pytest.mark.parametrize("noise", [None, 0])
def test_a_blurred_picture_without_noise_does_not_ring_at_the_edges(noise):
    kernel, crop = ndimage.gaussian_filter(np.pad([[1.0]], 4), 1.3, truncate=3), np.s_[70:142, 190:262]
    blurred, clean = ndimage.convolve(data.camera() / 255, kernel)[crop], data.camera()[crop] / 255
    sharp = imaging.deblur(np.rint(255 * blurred) / 255, kernel, noise)
    edge = np.pad(np.zeros((60, 60), bool), 6, constant_values=True)
    assert psnr(sharp[edge], clean[edge]) > psnr(blurred[edge], clean[edge]) + 3


@pytest.mark.parametrize("gain", [1e-7, 1e7])
def test_an_operator_may_have_any_units(rng, gain):
    matrix = rng.normal(size=(200, 16**2))
    b = matrix @ GREY[:16, :16].ravel()
    usual, scaled = (imaging.reconstruct(each * b, each * matrix, 0) for each in (1, gain))
    np.testing.assert_allclose(scaled, usual, atol=0.01)


@pytest.mark.parametrize("gain", [1e-7, 1e7])
def test_coils_may_have_any_units(rng, gain):
    coils, mask = rng.normal(size=(2, 16, 16)), rng.random((16, 16)) < 0.4
    b = mask * np.fft.fft2(coils * GREY[:16, :16], norm="ortho")
    usual, scaled = (
        imaging.reconstruct(each * b, unfold.problems.MultiCoilFourier(mask, each * coils, centred=False), 0)
        for each in (1, gain)
    )
    np.testing.assert_allclose(scaled, usual, atol=0.01)


def test_inpainting_beats_biharmonic_and_ignores_what_is_missing(rng):
    known = rng.random(GREY.shape) < 0.4
    peer = restoration.inpaint_biharmonic(GREY * known, ~known)
    assert psnr(imaging.inpaint(np.where(known, GREY, np.nan), known)) > psnr(peer) + 0.3


def test_block_sensing_and_the_same_matrix_as_any_operator(rng):
    matrix = rng.normal(size=(100, 256))
    truth = GREY[:48, :64]
    blocks = truth.reshape(3, 16, 4, 16).swapaxes(1, 2).reshape(3, 4, 256)
    assert psnr(imaging.image_cs(blocks @ matrix.T, matrix), truth) > 32
    matrix = rng.normal(size=(400, 1024))
    truth = truth[:32, :32]
    for sensing in (matrix, matrix > 0):  # the second has one singular value far above the rest
        assert psnr(imaging.reconstruct(sensing @ truth.ravel(), sensing), truth) > 30
    noisy = sensing @ truth.ravel() + rng.normal(0, 0.3, len(sensing))
    assert psnr(imaging.reconstruct(noisy, sensing, 0.3), truth) > 28


def test_a_pylops_operator_with_unknown_noise(rng):
    operator = pylops.signalprocessing.Convolve2D(GREY.shape, np.ones((5, 5)) / 25, (2, 2))
    b = operator @ GREY + rng.normal(0, 0.02, GREY.shape)
    known, unknown = (psnr(imaging.reconstruct(b, operator, noise)) for noise in (0.02, None))
    assert unknown > known - 0.3 > psnr(b) + 4


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: imaging.denoise(np.where(GREY > 0.5, np.nan, GREY)), "NaN"),
        (lambda: imaging.denoise(GREY, -1), "noise is -1"),
        (lambda: imaging.denoise(np.broadcast_to(0.0, (10**6, 10**6))), "too large for memory"),
        (lambda: imaging.denoise(GREY, checkpoint="lfista"), "not a prior"),
        (lambda: imaging.deblur(GREY, np.ones((99, 3))), "within the image"),
        (lambda: imaging.inpaint(GREY, np.ones((3, 3))), "the mask has shape"),
        (lambda: imaging.inpaint(GREY, 0 * GREY), "keeps nothing"),
        (lambda: imaging.image_cs(np.ones((2, 2, 5)), np.ones((6, 16))), "fit the matrix"),
        (lambda: imaging.reconstruct(np.ones(3), np.ones((3, 7))), "give shape="),
    ],
)
def test_bad_input_is_refused(call, words):
    with pytest.raises(unfold.InputError, match=words):
        call()


def test_the_command_gives_pythons_images(cli, refused, rng):
    pixels = ((COLOUR + rng.normal(0, 0.1, COLOUR.shape)).clip(0, 1) * 255).round().astype("u1")
    Image.fromarray(pixels).save("a.png")
    for noise in (25.5, 0.1):
        assert cli(f"reconstruct task=denoise input=a.png output=b.png noise={noise}").code == 0
        assert abs(np.asarray(Image.open("b.png"), int) - imaging.denoise(pixels, 25.5)).max() <= 1
    tifffile.imwrite("a.tif", (1000 * GREY[:32, :32]).astype("f"))
    Image.fromarray(known := rng.random((32, 32)) < 0.7).save("mask.png")
    assert cli("reconstruct task=inpaint input=a.tif mask=mask.png output=b.tif noise=0").code == 0
    np.testing.assert_allclose(tifffile.imread("b.tif"), imaging.inpaint(1000 * GREY[:32, :32], known, 0), atol=1)
    np.save("k.npy", p.Fourier(known)(torch.tensor(GREY[None, :32, :32]))[0])
    np.save("mask.npy", known)
    assert cli("reconstruct task=operator operator=fourier operator.mask=mask.npy input=k.npy output=x.npy").code == 0
    np.testing.assert_allclose(np.load("x.npy"), imaging.reconstruct(np.load("k.npy"), p.Fourier(known)))
    refused("reconstruct task=deblur input=a.png output=b.png", "needs kernel=")
    refused("reconstruct task=denoise input=a.png output=b.png field=3", "not used")
    refused("reconstruct task=denoise input=a.png output=a.png", "overwrite")


def test_a_new_prior_learns_to_denoise_and_draws_its_filters(noisy):
    images = source_from({"kind": "images", "size": 24, "validation_size": 2, "test_size": 1})
    options = {"layers": 2, "channels": 16, "context": 4}
    start = quick_train(images, "conv_lfista", 0, **options).network
    quick_train(
        images, "conv_lfista", 150, training={"filter_learning_rate": 0.01}, out="run", evaluation=True, **options
    )
    before, after = (psnr(imaging.denoise(noisy, 0.1, checkpoint=each)) for each in (start, "run"))
    assert after > before + 1
    assert any(b"filters/analysis" in path.read_bytes() for path in Path("run/tensorboard").glob("events*"))


def test_a_prior_is_fine_tuned_through_an_operator():
    settings = {"kind": "images", "task": "deblur", "kernel": np.ones((3, 3)) / 9, "noise": 0.01}
    images = source_from(settings | {"size": 16, "validation_size": 1})
    small = unfold.Network.named("conv_lfista", layers=1, channels=8, context=2, target="truth")
    start, tuned = (
        unfold.train(images, checkpoint=small, trainer={"max_steps": steps}, evaluation=False).network
        for steps in (0, 15)
    )
    assert tuned.provenance["validation_nmse_db"] < start.provenance["validation_nmse_db"] - 0.5


@pytest.mark.parametrize("side", [8, 21])
def test_random_systems_fit_any_crop_and_keep_its_scale(rng, side):
    ones = torch.ones(1, side, side)
    peaks = [random_system(rng, side).like(ones)(ones).max().item() for _ in range(20)]
    assert min(peaks) > 0.9 and max(peaks) < 2**0.5


@pytest.mark.parametrize("noise", [0, 0.03])
def test_block_sensing_with_any_random_matrix_is_close_to_orthonormal_rows(rng, noise):
    gaussian = rng.normal(size=(80, 256)) / 16
    truth = GREY[:48, :64]
    blocks = truth.reshape(3, 16, 4, 16).swapaxes(1, 2).reshape(3, 4, 256)
    disturbance = rng.normal(0, noise, (3, 4, 80))
    orthonormal, *others = (
        psnr(imaging.image_cs(blocks @ matrix.T + disturbance, matrix, noise), truth)
        for matrix in (np.linalg.qr(gaussian.T).Q.T, gaussian, (gaussian > 0) / 8)
    )
    assert min(others) > orthonormal - 1


@pytest.mark.parametrize(("pattern", "noise", "gain"), [("regular", 0, 0.5), ("points", 0.08, 3)])
def test_the_default_prior_beats_the_first_on_spectra(rng, pattern, noise, gain):
    clean = data.camera()[100:164, 200:264] / 255
    mask = random_frequencies(rng, clean.shape, 0.35, pattern)
    operator = p.Fourier(mask, real=True, centred=False)
    b = mask * (np.fft.fft2(clean, norm="ortho") + noise * (rng.normal(size=(64, 64, 2)) @ [1, 1j]) / 2**0.5)
    first, default = (imaging.reconstruct(b, operator, noise, checkpoint=name) for name in ("image_prior", None))
    assert psnr(default, clean) > psnr(first, clean) + gain


@pytest.mark.parametrize("width", [0.3, 0.7])
def test_a_noisy_blur_as_an_operator_goes_as_well_as_deblur(rng, width):
    clean = data.camera()[60:124, 200:264].astype(float)
    rows = ndimage.gaussian_filter1d(np.eye(64), width, axis=0)
    noisy = rng.normal(rows @ clean @ rows.T, 15)
    by_kernel = imaging.deblur(noisy, ndimage.gaussian_filter(np.pad([[1.0]], 3), width), 15)
    by_matrix = imaging.reconstruct(noisy.ravel(), sparse.kron(rows, rows, "csr"), 15)
    assert psnr(by_matrix, clean) > psnr(by_kernel, clean) - 0.3


@pytest.mark.parametrize("task", ["denoise", "deblur", "inpaint"])
def test_grey_that_is_stored_as_colour_is_restored_as_grey(noisy, rng, task):
    given = {"denoise": [], "deblur": [np.ones((3, 3)) / 9], "inpaint": [rng.random(GREY.shape) < 0.7]}[task]
    grey, colour = (getattr(imaging, task)(image, *given, 0.1) for image in (noisy, np.dstack([noisy] * 3 + [GREY])))
    np.testing.assert_array_equal(colour, np.dstack([grey] * 3 + [GREY]))


def test_an_even_image_comes_back_under_any_noise():
    np.testing.assert_allclose(imaging.deblur(np.full((24, 24), 7.0), np.ones((3, 3)) / 9, noise=4), 7)


def test_the_filter_in_groups_leaves_a_ramp_that_dwarfs_the_noise():
    ramp = 1e4 * torch.arange(40.0).square().expand(1, 40, 40)
    torch.testing.assert_close(filtered_in_groups(ramp, ramp), ramp, rtol=0, atol=1e-3 * ramp.max())

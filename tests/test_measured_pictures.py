"""Operators whose signals are pictures of the scene, of any size."""

import numpy as np
import pytest
import torch
from scipy import ndimage, sparse
from skimage import data

from helpers import grain, notes, psnr
from unfold import imaging
from unfold.imaging.measured_pictures import kernel_of, pictured_by
from unfold.problems import DCT, Convolution, Dense, Mask, Radon

KERNEL = np.outer([1, 2, 1], [1, 2, 1]) / 16


def binning(side, factor):
    return np.kron(np.eye(side // factor), np.ones(factor) / factor)


def vignette(side):
    return 1 - 0.3 * np.add.outer(*[np.linspace(-1, 1, side) ** 2] * 2)


def pictured(operator):
    return pictured_by(operator, torch.ones(operator.output_shape))


@pytest.mark.parametrize("shape", [(16, 16), (64, 64)])
def test_masks_and_blurs_give_pictures(rng, shape):
    known, blur = rng.random(shape) < 0.5, Convolution(3 * KERNEL, shape)
    assert np.array_equal(pictured(Mask(known)), known)
    assert np.array_equal(pictured(Mask(known) @ blur), known)
    assert pictured(blur).all()


def test_a_blur_with_dark_corners_gives_pictures():
    assert pictured(Mask(vignette(64)) @ Convolution(3 * KERNEL, (64, 64))).all()


@pytest.mark.parametrize(("down", "across"), [(1, 1), (2, 2), (3, 2), (1, 4)])
def test_a_flat_signal_gets_the_shape_of_its_picture(down, across):
    operator = Dense(np.kron(binning(24, down), binning(48, across)), (24, 48))
    assert pictured(operator).shape == (24 // down, 48 // across)


def test_other_operators_give_none(rng):
    shuffled_rows = Dense(np.kron(rng.permutation(np.eye(16)), np.eye(16)), (16, 16))
    patterns = Dense(rng.random((64, 256)).round(), (16, 16))
    gains_of_rows = Mask(rng.uniform(0.5, 1, (16, 1)) * np.ones(16))
    for operator in DCT((16, 16)), shuffled_rows, patterns, gains_of_rows, Radon(16, 16), Mask(np.eye(4)):
        assert pictured(operator) is None


def test_the_kernel_is_in_the_pictures_own_pixels():
    lens = ndimage.gaussian_filter1d(np.eye(48), 3, axis=0)[::2]
    operator = Dense(np.kron(lens, lens), (48, 48))
    kernel = kernel_of(operator, torch.ones(24 * 24), pictured(operator)).numpy()
    point = np.pad([[1.0]], (12, 11))
    assert kernel / kernel.sum() == pytest.approx(ndimage.gaussian_filter(point, 1.5), abs=1e-4)


@pytest.mark.usefixtures("with_notes")
@pytest.mark.parametrize(("kind", "most_lost"), [("white", 0.2), ("correlated", 0.2), ("grows with the light", 1)])
def test_noise_is_found_behind_downsampling(rng, caplog, kind, most_lost):
    clean, rows = data.camera()[40:168, 170:298].astype(float), sparse.csr_array(binning(128, 2))
    operator, small = sparse.kron(rows, rows), rows @ clean @ rows.T
    noisy = {
        "white": small + rng.normal(0, 8, small.shape),
        "correlated": small + grain(rng, small.shape),
        "grows with the light": rng.poisson(small).astype(float),
    }[kind].ravel()
    blind, exact, by_hand = (psnr(imaging.reconstruct(noisy, operator, noise), clean) for noise in (None, 0, 10))
    assert blind > max(exact + 1, by_hand - most_lost)
    assert kind in notes(caplog)[0]


def test_noise_is_found_behind_a_blur_with_missing_pixels(rng):
    clean = data.camera()[60:124, 200:264].astype(float)
    known = rng.random(clean.shape) < 0.4
    operator = Mask(known) @ Convolution(KERNEL, clean.shape)
    noisy = known * rng.normal(ndimage.convolve(clean, KERNEL, mode="wrap"), 12)
    blind, by_hand = (psnr(imaging.reconstruct(noisy, operator, noise), clean) for noise in (None, 12))
    assert blind > by_hand - 0.3

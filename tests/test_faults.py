"""A sensor's faults in the measurements of an operator that gives pictures."""

import numpy as np
import pytest
from scipy import ndimage, sparse
from skimage import data, transform

from helpers import notes, psnr
from unfold import imaging
from unfold.problems import Convolution, Mask

pytestmark = pytest.mark.usefixtures("with_notes")

SHAPE = (96, 96)
KERNEL = np.outer([1, 2, 1], [1, 2, 1]) / 16


@pytest.fixture
def clean():
    return data.camera()[60:156, 180:276].astype(float)


@pytest.fixture(params=["mask", "sparse matrix", "blur"])
def restore(request, rng):
    """Takes the scene, and what the sensor does to its picture."""
    known = rng.random(SHAPE) < 0.7

    def restored(scene, sensor):
        if request.param == "blur":
            return imaging.reconstruct(sensor(ndimage.convolve(scene, KERNEL, mode="wrap")), Convolution(KERNEL, SHAPE))
        if request.param == "mask":
            return imaging.reconstruct(known * sensor(scene), Mask(known))
        return imaging.reconstruct((known * sensor(scene)).ravel(), sparse.diags(1.0 * known.ravel()))

    return restored


@pytest.mark.parametrize("fault", ["stuck values", "banding"])
def test_they_cost_little_beside_other_noise(rng, caplog, clean, restore, fault):
    noise, is_hot, offsets = rng.normal(0, 6, SHAPE), rng.random(SHAPE) < 0.01, rng.normal(0, 5, (96, 1))
    sound = restore(clean, lambda picture: picture + noise)
    if fault == "banding":
        faulty = restore(clean, lambda picture: picture + noise + offsets)
    else:
        faulty = restore(clean, lambda picture: np.where(is_hot, 300, picture + noise))
    assert psnr(faulty, clean) > psnr(sound, clean) - (1.5 if fault == "banding" else 0.5)
    assert [fault in note for note in notes(caplog)] == [False, True]


@pytest.mark.parametrize("restore", ["mask", "sparse matrix", "blur"], indirect=True)
def test_clipped_black_comes_back(rng, clean, restore):
    scene = np.where(np.arange(96) < 48, 0, clean)
    result = restore(scene, lambda picture: rng.normal(picture, 25).clip(0))
    assert result[:, :44].mean() < 25 / np.sqrt(2 * np.pi) / 2


def test_clipped_noise_is_found_behind_a_slight_blur_and_exact_data_stay_exact(rng):
    scene = 255 * transform.resize(data.shepp_logan_phantom(), SHAPE, order=0)
    kernel = ndimage.gaussian_filter(np.pad([[1.0]], 4), 0.7)
    blurred, blur = ndimage.convolve(scene, kernel, mode="wrap"), Convolution(kernel, SHAPE)
    noisy = rng.normal(blurred, 10).clip(0)
    assert psnr(imaging.reconstruct(noisy, blur), scene) > psnr(imaging.reconstruct(noisy, blur, 10), scene) - 0.5
    assert psnr(imaging.reconstruct(blurred, blur), scene) > 55

"""Simulated raw scans, in the forms that scanners and tools store them."""

from pathlib import Path
from unittest import mock

import h5py
import nibabel
import numpy as np
import pytest
import torch
from numpy.fft import fft2, fftshift, ifft2, ifftshift
from skimage import data, transform

import unfold
from helpers import nmse_db
from unfold import imaging
from unfold import problems as p
from unfold.data.files import read_array
from unfold.imaging.espirit import coil_maps
from unfold.imaging.whitening import whitening_for

pytestmark = pytest.mark.filterwarnings("ignore:for this scan")
SHAPE, AXES = (49, 40), (-2, -1)
ROWS, COLUMNS = np.meshgrid(*(np.linspace(-1, 1, side) for side in SHAPE), indexing="ij")
INSIDE = np.hypot(ROWS, COLUMNS) < 0.8
IMAGE = INSIDE * (0.2 + transform.resize(data.camera()[60:260, 180:340], SHAPE))
COILS = 1 / (ROWS + 1j * COLUMNS - 1.6 * np.exp(2j * np.pi * np.arange(6) / 6)[:, None, None])
COILS /= np.linalg.norm(COILS, axis=0)
MASK = np.broadcast_to((np.arange(40) % 3 == 0) | (abs(np.arange(40) - 20) < 7), SHAPE)


def centred_fft(images):
    return fftshift(fft2(ifftshift(images, AXES), norm="ortho"), AXES)


NOISE = np.random.default_rng(0).normal(0, 0.01, (*COILS.shape, 2)) @ [1, 1j]
FULL = centred_fft(COILS * IMAGE * np.exp(1j * ROWS)) + NOISE
SCAN = (FULL * MASK).astype("c8")


@pytest.fixture(scope="module")
def result():
    with pytest.warns(UserWarning, match=r"6 coils along axis 0.*57%.*in the middle.*noise of 0.01"):
        return imaging.mri(SCAN)


def test_a_scan_needs_no_settings_and_the_prior_beats_wavelets(result):
    zero_filled = np.linalg.norm(fftshift(ifft2(ifftshift(SCAN, AXES), norm="ortho"), AXES), axis=0)
    wavelets = imaging.mri(SCAN, method="wavelet")
    errors = [nmse_db(abs(image)[INSIDE], IMAGE[INSIDE]) for image in (result, wavelets, zero_filled)]
    assert errors[0] < errors[1] - 1 < errors[2] - 4


def test_noise_that_the_coils_share_is_found_and_undone():
    mix = np.eye(6) + 3 * np.outer(np.arange(6) % 2, np.ones(6))
    scan = (FULL - NOISE + np.tensordot(mix, NOISE, 1)) * MASK
    full = fft2(COILS * IMAGE, norm="ortho") + np.tensordot(mix, NOISE, 1)
    whitening = whitening_for(torch.tensor(full), np.ones(SHAPE, bool), torch.tensor(COILS))
    assert np.linalg.cond(whitening.matrix.numpy() @ mix) < np.linalg.cond(mix) / 4
    as_white = imaging.mri(scan, coils=COILS, noise=np.std(np.tensordot(mix, NOISE, 1)))
    truth = IMAGE * np.exp(1j * ROWS)
    assert nmse_db(imaging.mri(scan, coils=COILS), truth) < nmse_db(as_white, truth) - 2


def test_an_object_that_is_finer_than_the_grid_does_not_wrap_around_in_kspace():
    full = centred_fft(COILS * IMAGE)[:, 8:-9, 4:-4] + NOISE[:, 8:-9, 4:-4] / 20
    scan = full * MASK[8:-9, 4:-4]
    truth = np.linalg.norm(fftshift(ifft2(ifftshift(full, AXES), norm="ortho"), AXES), axis=0)
    with mock.patch("unfold.imaging.coil_arrays.MARGIN", 0):
        on_own_grid = imaging.mri(scan)
    assert nmse_db(abs(imaging.mri(scan)), truth) < nmse_db(abs(on_own_grid), truth) - 1


def test_a_full_scan_keeps_its_samples_or_is_denoised():
    root_sum_of_squares = np.linalg.norm(fftshift(ifft2(ifftshift(FULL, AXES), norm="ortho"), AXES), axis=0)
    np.testing.assert_allclose(abs(imaging.mri(FULL)), root_sum_of_squares, atol=1e-5)
    assert nmse_db(abs(imaging.mri(FULL, keep_samples=False)), IMAGE) < nmse_db(root_sum_of_squares, IMAGE) - 3


def test_espirit_finds_the_coils():
    maps = coil_maps(torch.tensor(fft2(COILS * IMAGE), dtype=torch.complex64), np.ones(SHAPE, bool)).numpy()
    assert abs((maps * COILS.conj()).sum(0))[INSIDE].min() > 0.995


@pytest.mark.parametrize(
    ("changed", "scale"),
    [
        (ifftshift(SCAN, AXES), 1),
        (fft2(fftshift(ifft2(ifftshift(SCAN, AXES)), AXES)) * ifftshift(MASK), 1),
        (np.moveaxis(SCAN, 0, -1), 1),
        (np.moveaxis(SCAN, 0, 1)[None], 1),
        (SCAN * 1e6, 1e6),
    ],
    ids=["shifted", "uncentred", "coils last", "coils between", "scaled"],
)
def test_conventions_give_the_same_image(result, changed, scale):
    assert nmse_db(abs(imaging.mri(changed)) / scale, abs(result)) < -60


def test_without_a_calibration_region_the_coils_are_needed():
    sparse = FULL * (np.arange(40) % 2 == 0)
    with pytest.raises(unfold.InputError, match=r"no calibration region.*coils="):
        imaging.mri(sparse)
    assert nmse_db(imaging.mri(sparse, coils=COILS), IMAGE * np.exp(1j * ROWS)) < -27


def test_one_coil_is_denoised():
    assert nmse_db(imaging.mri(centred_fft(IMAGE) + 5 * NOISE[0]), IMAGE) < nmse_db(IMAGE + 5 * NOISE[0], IMAGE) - 3


def test_files_in_and_out(cli, result):
    Path("a.hdr").write_text("# Dimensions\n1 49 40 6 1 1\n# Command\nfake 1 2\n")
    Path("a.cfl").write_bytes(SCAN.transpose(1, 2, 0).tobytes("F"))
    assert cli("reconstruct task=mri input=a.cfl output=x.cfl residual=r.cfl").code == 0
    np.testing.assert_allclose(read_array("x.cfl"), result[None], atol=1e-4)
    residual = read_array("r.cfl")[0].transpose(2, 0, 1)
    assert not residual[:, ~MASK].any() and 0.5 < residual[:, MASK].std() / NOISE.std() < 1.2

    with h5py.File("a.h5", "w") as file:
        file.update(kspace=np.stack([SCAN, 2 * SCAN]), reconstruction_rss=np.ones((2, 8, 8)), ismrmrd_header=b"<xml/>")
    assert cli("reconstruct task=mri input=a.h5 output=x.nii.gz").code == 0
    np.testing.assert_allclose(nibabel.load("x.nii.gz").get_fdata(), abs(result)[..., None] * [1, 2], atol=1e-3)
    with h5py.File("single.h5", "w") as file:
        file.update(kspace=np.stack([FULL[0]] * 3), ismrmrd_header=b"<xml/>")
    for output in ("x.npy", "x.png"):
        assert cli(f"reconstruct task=mri input=single.h5 output={output}").code == 0
    assert np.load("x.npy").shape == (3, *SHAPE)


def test_fine_tuning_on_a_folder_of_scans(cli, refused):
    Path("scans").mkdir()
    for index, scan in enumerate([FULL, FULL[:4, 4:-4], FULL[1:, :, 3:-3]]):
        np.save(f"scans/{index}.npy", scan)
    unfold.save(
        unfold.Network.named("conv_lfista", layers=1, channels=8, context=2, target="truth"), "small.safetensors"
    )
    line = "train experiment=scans checkpoint=small.safetensors data.scans=scans data.size=24 data.validation_size=1"
    for steps in (0, 25):
        assert (
            cli(
                f"{line} data.test_size=1 trainer.max_steps={steps} training.filter_learning_rate=0.01 out={steps}"
            ).code
            == 0
        )
    assert unfold.load("25").provenance["validation_nmse_db"] < unfold.load("0").provenance["validation_nmse_db"]
    for index in range(3):
        np.save(f"scans/{index}.npy", SCAN * (1 + index))
    refused(f"{line} out=other", "undersampled")


def test_centred_operators_are_numpys_and_an_unsaid_centre_is_noted():
    operator = p.MultiCoilFourier(MASK, COILS, centred=True)
    np.testing.assert_allclose(operator(torch.tensor(IMAGE[None]))[0], MASK * centred_fft(COILS * IMAGE), atol=1e-12)
    with pytest.warns(UserWarning, match="centred=True"):
        unfold.solve(unfold.Problem(p.Fourier(MASK), lam=1e3), centred_fft(IMAGE))


def test_the_non_uniform_transform_is_the_direct_sum_and_inverts_a_radial_scan():
    spokes = np.outer(np.exp(1j * np.pi * np.arange(30) / 30), np.linspace(-0.5, 0.5, 64, endpoint=False)).ravel()
    frequencies = np.column_stack([spokes.real, spokes.imag])
    operator = p.NonUniformFourier(frequencies, SHAPE)
    places = np.indices(SHAPE).reshape(2, -1) - np.array(SHAPE)[:, None] // 2
    direct = np.exp(-2j * np.pi * frequencies @ places) @ IMAGE.ravel() / np.sqrt(IMAGE.size)
    assert nmse_db(operator(torch.tensor(IMAGE[None]))[0], direct) < -100
    assert nmse_db(imaging.reconstruct(direct, operator, noise=0), IMAGE) < -22


def test_one_undersampled_coil_is_denoised_if_its_samples_need_not_be_kept():
    scan = (centred_fft(IMAGE) + 10 * NOISE[0]) * MASK
    kept, denoised = (nmse_db(abs(imaging.mri(scan, keep_samples=keeps)), IMAGE) for keeps in (True, False))
    assert denoised < kept - 1


def test_one_undersampled_coil_keeps_its_samples():
    scan = (centred_fft(IMAGE) + 10 * NOISE[0]) * MASK
    assert nmse_db(centred_fft(imaging.mri(scan)) * MASK, scan) < -100

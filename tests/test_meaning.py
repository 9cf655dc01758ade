"""Scans and pictures keep their meaning, and a sound file is never called damaged."""

import h5py
import nibabel
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import tifffile
import torch
from PIL import Image, ImageCms

import unfold
from unfold.cli import main
from unfold.io.cfl import write_cfl
from unfold.io.files import read_array
from unfold.io.images import read_image, write_image

pytestmark = pytest.mark.filterwarnings("ignore")


def kspace_of(image, axes):
    return np.fft.fftshift(np.fft.fftn(np.fft.ifftshift(image, axes), axes=axes, norm="ortho"), axes)


def scan(source, output, *more):
    return main(["reconstruct", "task=mri", f"input={source}", f"output={output}", "method=wavelet", "lam=1e-6", *more])


@pytest.mark.parametrize("shape", [(24, 16, 8), (1, 16, 24), (16, 24, *[1] * 8, 2, 1, 1, 3)])
def test_barts_dimensions_come_back_in_their_places(tmp_path, rng, shape):
    image = np.ones(shape) * rng.uniform(1, 2, (1, 1, 1, *shape[3:]))
    for axis, side in enumerate(shape[:3]):
        image = image * np.expand_dims(np.hanning(side + 2)[1:-1] ** 2, [a for a in range(len(shape)) if a != axis])
    write_cfl(tmp_path / "scan.cfl", kspace_of(image, (0, 1, 2)))
    assert not scan(tmp_path / "scan.cfl", tmp_path / "image.cfl", f"residual={tmp_path}/rest.cfl")
    np.testing.assert_allclose(abs(read_array(tmp_path / "image.cfl")), image, atol=0.01)
    assert read_array(tmp_path / "rest.cfl").shape == shape


@pytest.mark.parametrize("compression", [None, "gzip"])
def test_fastmris_header_is_followed_and_its_slices_stream(tmp_path, monkeypatch, compression):
    image = np.outer(np.hanning(32), np.hanning(16)) ** 2
    kspace = np.zeros((40, 32, 16), "c8")
    kspace[20] = kspace_of(image, (0, 1))
    sizes = (
        "<matrixSize><x>16</x><y>16</y><z>1</z></matrixSize><fieldOfView_mm><x>8</x><y>8</y><z>3</z></fieldOfView_mm>"
    )
    with h5py.File(tmp_path / "scan.h5", "w") as file:
        file.create_dataset("kspace", data=kspace, compression=compression)
        file["ismrmrd_header"] = f'<h xmlns="http://www.ismrm.org/ISMRMRD"><reconSpace>{sizes}</reconSpace></h>'
    monkeypatch.setenv("UNFOLD_MAX_ARRAY_GB", "0.0001")
    assert not scan(tmp_path / "scan.h5", tmp_path / "image.nii")
    written = nibabel.load(tmp_path / "image.nii")
    np.testing.assert_allclose(written.get_fdata()[:, :, 20], image[8:24], atol=0.01)
    assert written.header.get_zooms() == (0.5, 0.5, 3)
    assert written.header["sform_code"] == written.header["qform_code"] == 0


def copied(path, suffix):
    write_image(copy := path.with_name(f"copy{suffix}"), read_image(path))
    return copy


def test_a_tiff_keeps_its_depth_and_its_kind_of_alpha(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", np.full((8, 8), 2048, "u2"), bitspersample=12)
    np.testing.assert_allclose(read_image(copied(tmp_path / "a.tif", ".tif")).channels, 2048 / 4095)
    tifffile.imwrite(tmp_path / "b.tif", np.full((8, 8, 4), 51, "u1"), photometric="rgb", extrasamples=["assocalpha"])
    for suffix in (".tif", ".png"):
        assert Image.open(copied(tmp_path / "b.tif", suffix)).convert("RGBA").getpixel((0, 0)) == (255, 255, 255, 51)


@pytest.mark.parametrize("suffix", [".png", ".tif", ".jpg"])
@pytest.mark.parametrize("dtype", ["u1", "u2"])
def test_the_colour_profile_is_kept(tmp_path, suffix, dtype):
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    tifffile.imwrite(tmp_path / "a.tif", np.ones((8, 8, 3), dtype), iccprofile=profile)
    assert Image.open(copied(tmp_path / "a.tif", suffix)).info["icc_profile"] == profile


def test_a_colour_key_becomes_alpha(tmp_path):
    Image.fromarray(np.array([[0, 300]], "u2")).save(tmp_path / "a.png", transparency=300)
    assert read_image(copied(tmp_path / "a.png", ".png")).alpha.tolist() == [[1, 0]]


def test_other_dialects_are_read_or_named(tmp_path):
    np.savetxt(tmp_path / "ascii.mat", np.eye(3))
    np.savez(tmp_path / "own.npz", data=np.eye(3), shape=[3, 3], format="rows")
    for source in ("ascii.mat", "own.npz:data"):
        np.testing.assert_array_equal(read_array(f"{tmp_path}/{source}"), np.eye(3))
    torch.save(torch.eye(3), tmp_path / "new.pt", pickle_protocol=4)
    with pytest.raises(unfold.InputError, match="protocol 4"):
        read_array(tmp_path / "new.pt")


def test_a_large_struct_is_refused_unread_and_spares_the_other_variables(tmp_path, monkeypatch):
    scipy.io.savemat(tmp_path / "a.mat", {"s": {"D": np.zeros((500, 500))}, "small": np.eye(2)}, do_compression=True)
    monkeypatch.setenv("UNFOLD_MAX_ARRAY_GB", "0.001")
    assert read_array(f"{tmp_path}/a.mat:small").shape == (2, 2)
    monkeypatch.delattr(scipy.io, "loadmat")
    with pytest.raises(unfold.InputError, match="too large"):
        read_array(f"{tmp_path}/a.mat:s/D")


@pytest.mark.parametrize("name", ["A.npz", "A.mat", "A.pt"])
def test_a_sparse_file_stays_sparse(tmp_path, monkeypatch, name):
    A = scipy.sparse.eye_array(1000, format="csr")
    scipy.sparse.save_npz(tmp_path / "A.npz", A)
    scipy.io.savemat(tmp_path / "A.mat", {"A": A})
    torch.save(torch.eye(1000).to_sparse(), tmp_path / "A.pt")
    np.save(tmp_path / "b.npy", np.full(1000, 3.0))
    monkeypatch.setenv("UNFOLD_MAX_ARRAY_GB", "0.001")
    keys = [f"data.dictionary={tmp_path}/{name}", f"input={tmp_path}/b.npy", f"output={tmp_path}/x.npy", "lam=1"]
    assert not main(["solve", *keys])
    np.testing.assert_allclose(np.load(tmp_path / "x.npy"), 2, atol=1e-3)

"""Each preset at a tiny size, and users' images and measurements."""

import json
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import tifffile
import torch
from PIL import Image
from skimage import data, metrics

import unfold
from helpers import quick_train
from unfold.applications import source_from
from unfold.applications.images import PHOTOGRAPHS, photographs, read_image
from unfold.applications.tiled import Tiled

TINY = {
    "patches": "data.size=6 data.atoms=64 data.noise=0.03",
    "image_cs": "data.size=8 data.ratio=0.5",
    "deblur": "data.size=12 data.blur=0.8",
    "mri": "data.size=16 data.coil_count=2 data.acceleration=2",
    "mri_csc": "data.size=16 data.coil_count=2 data.acceleration=2 data.phase_smoothness=0.1",
    "interferometry": "data.size=16 data.antennas=5",
    "scattering": "data.size=24",
    "matrix_completion": "data.size=10 data.rank=1",
}


@pytest.mark.parametrize("name", TINY)
@pytest.mark.usefixtures("short_rival")
def test_each_preset_trains_reports_and_encodes(cli, refused, monkeypatch, name):
    monkeypatch.setattr(Tiled, "scene_side", 16)
    monkeypatch.setattr("unfold.applications.deblur.Deblur.scene_side", 16)
    sizes = "data.train_size=64 data.validation_size=16 data.test_size=8 training.batch_size=8"
    line = f"train experiment={name} {TINY[name]} {sizes} model.layers=4 trainer.max_steps=40 evaluation.budget=12"
    assert cli(f"{line} trainer.logger=false out=run").code == 0
    report, network = json.loads(Path("run/report.json").read_text()), unfold.load("run")
    assert network.name == ("posterior" if name == "scattering" else "lfista")
    assert report["curves"][network.name]["nmse_db"][3] < report["curves"]["fista"]["nmse_db"][3]

    application = source_from(network.provenance["data"])
    scene, scores = application.scenes(network.problem)[0], report["pictures"][0]["scores"]
    assert list(scores) == [application.naive_name, "FISTA, 4 iterations", "FISTA, converged", network.name]
    np.save("measured.npy", scene.measurement)
    assert cli("encode checkpoint=run input=measured.npy output=x.npy").code == 0
    x, truth = np.load("x.npy"), scene.truth
    assert x.shape == truth.shape
    if application.gives_images:
        x, truth = (abs(x), abs(truth)) if np.iscomplexobj(x) else (x, truth)
        psnr = metrics.peak_signal_noise_ratio(truth, x, data_range=truth.max())
        assert scores["lfista"]["psnr_db"] == pytest.approx(psnr, abs=0.01)
        assert cli("encode checkpoint=run input=measured.npy output=x.png").code == 0
        assert Image.open("x.png").size == truth.shape[::-1]
    np.save("misfit.npy", np.ones((3, 5, 7)))
    refused("encode checkpoint=run input=misfit.npy output=x.npy", "misfit.npy", "shape")
    if application.sampled(network.problem) is not None:
        np.save("full.npy", np.ones_like(scene.measurement))
        refused("encode checkpoint=run input=full.npy output=x.npy", "outside the network's mask")


@pytest.mark.parametrize("key", ["model=lfista", "model.init=classical", "model.matrices=false"])
def test_a_preset_on_auto_still_takes_the_keys_of_lfista(cli, key):
    sizes = "data.size=24 data.train_size=64 data.validation_size=16"
    assert not cli(
        f"train experiment=scattering {sizes} {key} trainer.max_steps=1 evaluation.enabled=false out=run"
    ).code
    assert unfold.load("run").name == "lfista"


@pytest.fixture(scope="module")
def denoiser(tmp_path_factory):
    folder = tmp_path_factory.mktemp("denoiser")
    sizes = {"train_size": 2000, "validation_size": 200, "test_size": 8}
    patches = source_from({"kind": "patches", "size": 6, "dictionary": "learned", "atoms": 40, **sizes})
    quick_train(patches, steps=30, layers=4, target="truth", out=folder)
    return folder


@pytest.mark.parametrize(
    ("name", "channels", "dtype"),
    [
        ("a.png", 1, "u1"),
        ("a.png", 3, "u2"),
        ("a.png", 4, "u1"),
        ("a.tif", 1, "u2"),
        ("a.tif", 3, "u2"),
        ("a.jpg", 3, "u1"),
    ],
)
def test_images_of_any_kind_and_size_are_denoised(cli, denoiser, rng, name, channels, dtype):
    clean, top = data.astronaut()[100:137, 200:251, : min(channels, 3)] / 255, np.iinfo(dtype).max
    noisy = np.dstack([(clean + rng.normal(0, 0.1, clean.shape)).clip(0, 1), *[rng.random((37, 51))] * (channels == 4)])
    pixels = (noisy * top).round().astype(dtype)
    if name == "a.tif":
        tifffile.imwrite(name, pixels.squeeze())
    elif dtype == "u2":
        Path(name).write_bytes(imagecodecs.png_encode(pixels))
    else:
        Image.fromarray(pixels.squeeze()).save(name, quality=100, subsampling=0)
    assert cli(f"encode checkpoint={denoiser} input={name} output=x.tif").code == 0
    result = np.atleast_3d(tifffile.imread("x.tif"))
    assert result.shape == pixels.shape and result.dtype == dtype
    assert np.std(result[..., :3] / top - clean) < 0.7 * np.std(noisy[..., :3] - clean)
    np.testing.assert_array_equal(result[..., 3:], pixels[..., 3:])


def test_palette_and_grey_alpha_images_and_damaged_ones():
    grey = data.camera()[:30, :40]
    Image.fromarray(np.dstack([grey, grey[::-1]])).save("la.png")
    Image.fromarray(grey).convert("RGB").quantize(256).save("palette.png")
    for name in ("la.png", "palette.png"):
        np.testing.assert_allclose(read_image(Path(name)).grey(), grey / 255, atol=1e-6)
    Image.fromarray(data.camera()).save("whole.jpg")
    Path("cut.jpg").write_bytes(Path("whole.jpg").read_bytes()[:5000])
    with pytest.raises(unfold.InputError, match="truncated"):
        read_image(Path("cut.jpg"))


def test_no_image_is_in_two_splits(rng):
    assert len({name for names in PHOTOGRAPHS.values() for name in names}) == sum(map(len, PHOTOGRAPHS.values()))
    for index, pixels in enumerate(rng.integers(0, 255, (5, 9, 9), np.uint8)):
        for copy in "ab":
            Image.fromarray(pixels).save(f"{index}{copy}.png")
    seen = [name[0] for split in PHOTOGRAPHS for name in photographs(".", split)]
    assert sorted(seen) == list("01234")


def test_born_amplitudes_of_a_gaussian_well_have_their_closed_form():
    scattering = source_from({"kind": "scattering", "size": 400})
    well = -torch.tensor(np.exp(-((scattering.radii() / 2) ** 2)))[None]
    transfers = 3 * np.sin(np.radians(np.linspace(5, 175, 12)) / 2)
    expected = np.sqrt(np.pi) * 8 / 4 * np.exp(-(transfers**2))
    np.testing.assert_allclose(scattering.sensing(scattering.problem(1))(well)[0], expected, atol=1e-6)


def test_the_phase_term_has_the_gradient_of_its_value():
    mri = source_from({"kind": "mri_csc", "size": 8, "phase_smoothness": 0.7})
    loss = mri.problem(1).loss
    z, b = torch.randn(1, 8, 8, dtype=torch.cdouble, requires_grad=True), torch.randn(1, 4, 8, 8, dtype=torch.cdouble)
    torch.testing.assert_close(torch.autograd.grad(loss.value(z, b).sum(), z)[0], loss.gradient(z, b))

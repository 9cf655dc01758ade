"""Training a blind denoiser on a folder of colour photographs."""

import numpy as np
import pytest
from PIL import Image
from scipy.ndimage import uniform_filter
from skimage import data

import unfold
from helpers import nmse_db, quick_train
from unfold.applications import source_from
from unfold.datasets.photo_files import colour_photographs
from unfold.datasets.processing import perhaps_cut_out
from unfold.datasets.scenery import Scenery
from unfold.datasets.shots import stained, tinted
from unfold.datasets.strokes import in_strokes


def test_colour_photographs_add_textured_crops_that_a_deeper_denoiser_learns_from(tmp_path):
    Image.fromarray(data.chelsea()).save("cat.png")
    source = source_from({"kind": "camera", "colour_images": tmp_path, "size": 32, "validation_size": 2})
    options = {"channels": 8, "extra_blocks": 1, "fine_blocks": 1, "training": {"filter_learning_rate": 0.02}}
    network = quick_train(source, "blind_denoiser", steps=150, layers=1, **options).network
    case = source.case(source.problem(1), "test", source.rng("test"), 24)
    b, truth = case.samples.b, case.samples.truth
    assert nmse_db(network.on(case.problem).encode(b), truth) < nmse_db(b, truth) - 0.15
    assert network.pyramid.before_up[0][0].second.weight.any()
    assert network.pyramid.before_exit[0].second.weight.any()


@pytest.mark.parametrize(("split", "is_seen"), [("train", True), ("test", False)])
def test_materials_are_seen_only_in_training(tmp_path, rng, split, is_seen):
    """Of all scenes, only those of this material are constant along one axis."""
    stripes = np.broadcast_to(rng.integers(60, 200, (96, 1, 3), np.uint8), (96, 96, 3))
    Image.fromarray(stripes).save("stripes.png")
    scenery = Scenery(images=None, colour_images=None, material_images=tmp_path, held_out=None, size=32)
    surfaces = [scenery.surface(split, rng, 1) for _ in range(12)]
    assert any(min(abs(np.diff(each, axis=axis)).max() for axis in (0, 1)) < 1e-6 for each in surfaces) == is_seen


def test_a_cut_out_has_noise_only_inside(rng):
    clean = np.full((32, 32, 3), 0.5)
    pairs = [perhaps_cut_out(rng, (clean + rng.normal(0, 0.1, clean.shape), clean)) for _ in range(200)]
    shares = [np.mean(noisy == target) for noisy, target in pairs]
    assert 0.1 < max(shares) < 0.75
    assert np.median(shares) == 0


def test_a_tinted_picture_has_one_noise_for_all_channels(rng):
    for _ in range(5):
        noisy, clean = tinted(rng, np.full((32, 32, 3), 0.6))
        *others, most = np.linalg.eigvalsh(np.cov((noisy - clean).reshape(-1, 3).T))
        assert most > sum(others)


def test_strokes_have_a_direction_which_white_noise_lacks(rng):
    def coherence(noise):
        down, across = np.gradient(noise)
        tensor = uniform_filter((across + 1j * down) ** 2, 5)
        return np.mean(abs(tensor) / uniform_filter(across**2 + down**2, 5))

    noise = rng.normal(size=(64, 64))
    assert coherence(in_strokes(rng, noise)) > 1.3 * coherence(noise)


def test_stains_are_independent_pictures(rng):
    noisy, clean = stained(rng, [rng.random((48, 48, 3)) for _ in range(3)])
    assert np.linalg.matrix_rank(np.cov(clean.reshape(-1, 3).T), tol=1e-6) == 3
    assert abs(np.mean(noisy - clean)) < np.std(noisy - clean) / 2


@pytest.mark.parametrize(("files", "words"), [([], "no folder of pictures"), (["grey.png"], "grey.png is grey")])
def test_a_folder_without_colour_photographs_is_refused(tmp_path, files, words):
    for name in files:
        Image.fromarray(data.camera()).save(name)
    with pytest.raises(unfold.InputError, match=words):
        colour_photographs(tmp_path)

"""Training a blind denoiser on a folder of colour photographs."""

import pytest
from PIL import Image
from skimage import data

import unfold
from helpers import nmse_db, quick_train
from unfold.applications import source_from
from unfold.datasets.photo_files import colour_photographs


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

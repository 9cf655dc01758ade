"""`unfold learn`."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

from unfold.cli.config import composed, prepare
from unfold.errors import InputError, check_count

if TYPE_CHECKING:
    import numpy as np

    from unfold.dictionaries.pools import Pool

USUAL_LAM = 0.15


def run(arguments: list[str]) -> None:
    config = composed("learn", prepare("learn", arguments))
    if config["lam"] is None and config["nonzeros"] is None:
        config["lam"] = USUAL_LAM

    from unfold.api.learn_dictionary import new_learner
    from unfold.cli.outputs import checked_outputs
    from unfold.dictionaries.learner import Settings
    from unfold.io.images import IMAGE_SUFFIXES, is_image_file
    from unfold.io.writers import write_rows

    output, picture = checked_outputs(config, (), "picture", IMAGE_SUFFIXES)
    if picture is not None and not is_image_file(picture):
        raise InputError(f"cannot draw {picture}: give a file that ends in .png.")
    if picture is None and not (beside := output.with_name(f"{output.stem}_atoms.png")).is_dir():
        picture = beside
    settings = Settings(**{key: config[key] for key in Settings.__dataclass_fields__})
    learner = new_learner(_pool(config), settings, config["start"])

    def write() -> str:
        write_rows(output, [learner.best], learner.best.shape)
        if picture is not None:
            _draw(picture, learner.best.T)
        return f"{settings.atoms} atoms, one in each column, to {output}, and their picture to {picture}"

    try:
        learner.run(progress=True)
    except KeyboardInterrupt as error:
        if math.isfinite(learner.objective):
            error.add_note(f"wrote the best so far: {write()}. To go on, give it as start=.")
        raise
    print(f"Wrote {write()}.")
    print(f"After {learner.steps} steps, the held-out objective is {learner.objective:.5g} at lam={learner.lam:.3g}.")


def _pool(config: dict[str, Any]) -> "Pool":
    from unfold.api.learn_dictionary import pool_of
    from unfold.datasets.photo_files import image_files
    from unfold.dictionaries.pools import pool_of_patches
    from unfold.io.images import is_image_file, read_image
    from unfold.storage import check_fits

    source = str(config["input"])
    folder = Path(source).expanduser()
    if not (folder.is_dir() or is_image_file(source)):
        return pool_of(source, config["seed"], config["data"]["layout"])
    side = check_count("size", config["size"], least=2)
    images = []
    pixels = 0
    for path in image_files(folder) if folder.is_dir() else [source]:
        images.append(read_image(path).grey())  # type: ignore[arg-type]
        pixels += images[-1].size
        check_fits(f"the set of images in {source}", [pixels], 4)
    images = [image for image in images if min(image.shape) >= side]
    if not images:
        raise InputError(f"{source} has no PNG, JPEG or TIFF of {side} pixels a side: give a folder of such images.")
    return pool_of_patches(images, side, config["seed"])


def _draw(path: Path, atoms: "np.ndarray") -> None:
    """As patches where their length is a square, and otherwise as curves."""
    from unfold.io.images import write_picture
    from unfold.io.mosaic import as_curves, mosaic

    side = math.isqrt(atoms.shape[1])
    write_picture(path, mosaic(atoms.reshape(-1, side, side) if side**2 == atoms.shape[1] else as_curves(atoms)), 1)

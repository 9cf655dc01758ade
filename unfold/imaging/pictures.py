"""Pictures of scans and skies, which have no white of their own."""

import math
from pathlib import Path

import numpy as np

from unfold.imaging.interferometer import Sky
from unfold.io.images import write_picture
from unfold.storage import atomic_write


def draw_slices(path: Path, images: np.ndarray) -> None:
    """The magnitudes of (..., rows, columns), side by side. The brightest thousandth is white."""
    tiles = abs(images).reshape(-1, *images.shape[-2:])
    across = math.ceil(math.sqrt(len(tiles)))
    padded = np.pad(tiles, [(0, -len(tiles) % across), (0, 0), (0, 0)])
    sheet = np.block([list(row) for row in padded.reshape(-1, across, *tiles.shape[1:])])
    write_picture(path, sheet, float(np.quantile(tiles, 0.999)))


def draw_sky(path: Path, sky: Sky) -> None:
    """North is up and east is left, with a scale bar."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(4, 4), dpi=128)
    axes = figure.add_axes((0, 0, 1, 1))
    axes.imshow(sky.image, cmap="afmhot", interpolation="bicubic", extent=(0, sky.field, 0, sky.field))
    axes.set_axis_off()
    decade = 10 ** math.floor(math.log10(sky.field / 2.5))
    length = max(step * decade for step in (1, 2, 5) if step * decade <= sky.field / 2.5)
    margin = 0.06 * sky.field
    axes.hlines(margin, margin, margin + length, "white", linewidth=2)
    axes.text(margin + length / 2, 1.4 * margin, f"{length:g} µas", color="white", ha="center")
    with atomic_write(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower())

"""Puts measured tables and plots into docs/."""

import re
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from unfold.evaluation.verdict import times

__all__ = ["decibels", "fill", "markdown", "milliseconds", "save_figure", "save_panels", "times"]
DOCS = Path(__file__).parent.parent / "docs"


def markdown(rows: list[list[object]]) -> str:
    lines = [rows[0], ["---"] * len(rows[0]), *rows[1:]]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def milliseconds(seconds: float) -> str:
    return f"{1e3 * seconds:,.0f}" if seconds >= 0.1 else f"{1e3 * seconds:.3g}"


def signed(gap: float) -> str:
    return f"{gap:+.2f}".replace("-", "−")


def decibels(estimate: object, reference: object) -> str:
    """The NMSE of a set."""
    reference = np.asarray(reference, float)
    error = np.sum((np.asarray(estimate) - reference) ** 2) / np.sum(reference**2)
    return f"{10 * np.log10(error):.1f}".replace("-", "−")


def fill(page: str, name: str, text: str) -> None:
    """Replace what stands between the page's <!-- name --> and <!-- end --> lines."""
    path = DOCS / page
    content, count = re.subn(
        rf"(?s)(<!-- {name} -->\n).*?(<!-- end -->)", lambda m: f"{m[1]}{text}\n{m[2]}", path.read_text()
    )
    if count != 1:
        raise SystemExit(f"{path} needs one block named {name}.")
    path.write_text(content)
    print(text, end="\n\n", flush=True)


def save_figure(figure: Figure, name: str) -> None:
    from PIL import Image

    path = DOCS / "images" / f"{name}.png"
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=110)
    Image.open(path).convert("RGB").quantize(256).save(path, optimize=True)


def save_panels(rows: list[list[tuple[str, np.ndarray]]], name: str) -> None:
    """Titled images from 0 to 1, at equal heights."""
    widths = [image.shape[1] / image.shape[0] for _, image in rows[0]]
    figure = Figure(figsize=(2.4 * sum(widths), 2.65 * len(rows)), layout="constrained")
    grid = figure.subplots(len(rows), len(widths), width_ratios=widths, squeeze=False)
    for axes, (title, image) in zip(grid.flat, (panel for row in rows for panel in row), strict=True):
        axes.imshow(image.clip(0, 1), cmap="gray", vmin=0, vmax=1)
        axes.set_title(title, fontsize=9)
        axes.set_axis_off()
    figure.savefig(DOCS / "images" / f"{name}.jpg", dpi=110, pil_kwargs={"quality": 93, "subsampling": 0})

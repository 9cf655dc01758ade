"""Puts measured tables and plots into docs/."""

import re
from pathlib import Path

from matplotlib.figure import Figure

DOCS = Path(__file__).parent.parent / "docs"


def markdown(rows: list[list[object]]) -> str:
    lines = [rows[0], ["---"] * len(rows[0]), *rows[1:]]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def fill(page: str, name: str, text: str) -> None:
    """Replace what stands between the page's <!-- name --> and <!-- end --> lines."""
    path = DOCS / page
    content, count = re.subn(
        rf"(?s)(<!-- {name} -->\n).*?(<!-- end -->)", lambda m: f"{m[1]}{text}\n{m[2]}", path.read_text()
    )
    if count != 1:
        raise SystemExit(f"{path} needs one block named {name}.")
    path.write_text(content)


def save_figure(figure: Figure, name: str) -> None:
    from PIL import Image

    path = DOCS / "images" / f"{name}.png"
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=110)
    Image.open(path).convert("RGB").quantize(256).save(path, optimize=True)

"""An evaluation as a terminal table, JSON and one self-contained HTML page."""

import base64
import io
import json
from collections.abc import Iterator, Mapping
from importlib import resources
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jinja2 import Environment

from unfold.evaluation import plots, summary
from unfold.evaluation.pictures import Picture
from unfold.evaluation.tables import Table, as_text, tables
from unfold.storage import write_bytes

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Report(Mapping[str, Any]):
    """The content of report.json. Print it for the tables."""

    def __init__(self, content: dict[str, Any], pictures: list[Picture]) -> None:
        self._content = content
        self._pictures = pictures
        self._figures: dict[str, Figure] = {}

    def __getitem__(self, key: str) -> Any:
        return self._content[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._content)

    def __len__(self) -> int:
        return len(self._content)

    def __str__(self) -> str:
        blocks = [f"{title}\n{as_text(table)}" for title, table in self.tables().items()]
        return "\n\n".join(filter(None, [self.verdict(), self.headline(), self.get("choice"), *blocks]))

    def figures(self) -> dict[str, "Figure"]:
        """The Matplotlib figures, by name."""
        if not self._figures:
            self._figures = {name: figure for name, figure in self.draw().items() if figure is not None}
        return self._figures

    def write(self, folder: str | Path) -> None:
        """Write report.json and report.html into `folder`."""
        source = resources.files("unfold.evaluation").joinpath("report.html").read_text(encoding="utf-8")
        figures = [(_CAPTIONS[name], _as_uri(figure)) for name, figure in self.figures().items()]
        page = Environment(autoescape=True).from_string(source).render(page=self, report=self._content, figures=figures)
        write_bytes(Path(folder) / "report.html", page.encode(errors="replace"))
        write_bytes(Path(folder) / "report.json", json.dumps(self._content, allow_nan=False).encode())

    def draw(self) -> dict[str, "Figure | None"]:
        examples = {"examples": plots.examples(self._pictures)} if self._pictures else {}
        if "problems" in self:
            return {**examples} or {"by_problem": plots.by_problem(self._content)}
        names = ("error_by_layer", "error_by_time", "other_metrics", "learned_parameters", "robustness")
        curves = {name: getattr(plots, name)(self._content) for name in names}
        return examples | curves if self["pictures"] else curves | examples

    def title(self) -> str:
        rivals = f"on {len(self['problems'])} problems" if "problems" in self else "against the classical solvers"
        return f"{', '.join(self['networks'])} {rivals}"

    def verdict(self) -> str:
        return self["verdict"]["text"] if "verdict" in self else ""

    def headline(self) -> str:
        return summary.headline(self._content)

    def notes(self) -> list[str]:
        return summary.notes(self._content)

    def tables(self) -> dict[str, Table]:
        return tables(self._content)


_CAPTIONS = {
    "error_by_layer": "Error against depth. The dots mark where each solver first matches the network.",
    "error_by_time": "Error against time. Solvers are timed at a few depths, and interpolated between them.",
    "other_metrics": "More measures against depth.",
    "learned_parameters": (
        "What each layer has learned. Where they appear: reach caps the step, as a multiple of what the curvature "
        "allows, and floor bounds the threshold from below, relative to the gradient's size."
    ),
    "robustness": "Error on signals unlike the test set, with one setting changed at a time.",
    "by_problem": "The error on each test problem.",
    "examples": "Test examples. Where a plot has grey, that is the reference.",
}


def _as_uri(figure: "Figure") -> str:
    image = io.BytesIO()
    figure.savefig(image, format="svg", metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(image.getvalue()).decode()

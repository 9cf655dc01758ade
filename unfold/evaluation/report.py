"""An evaluation as a terminal table, JSON and one self-contained HTML page."""

import base64
import io
import json
from collections.abc import Iterator, Mapping
from importlib import resources
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jinja2 import Environment

from unfold.evaluation import plots
from unfold.evaluation.pictures import Picture
from unfold.evaluation.plots import SOLVER_NAMES
from unfold.storage import write_bytes

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Table = list[list[str]]
_SPREAD = ("nmse_db", "median_db", "p99_db", "worst_db")


class Report(Mapping[str, Any]):
    """The content of report.json. Print it for the tables."""

    def __init__(self, content: dict[str, Any], pictures: list[Picture]) -> None:
        self._content, self._pictures = content, pictures
        self._figures: dict[str, Figure] = {}

    def __getitem__(self, key: str) -> Any:
        return self._content[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._content)

    def __len__(self) -> int:
        return len(self._content)

    def __str__(self) -> str:
        blocks = [f"{title}\n{_as_text(table)}" for title, table in self._tables().items()]
        return "\n\n".join([*blocks, self._headline()])

    def figures(self) -> dict[str, "Figure"]:
        """The Matplotlib figures, by name."""
        if not self._figures:
            drawn = {name: getattr(plots, name)(self._content) for name in _CAPTIONS if name != "examples"}
            drawn["examples"] = plots.examples(self._pictures)
            self._figures = {name: figure for name, figure in drawn.items() if figure is not None}
        return self._figures

    def write(self, folder: str | Path) -> None:
        """Write report.json and report.html into `folder`."""
        order = ["examples", *_CAPTIONS] if self["pictures"] else _CAPTIONS
        figures = {name: self.figures()[name] for name in order if name in self.figures()}
        template = resources.files("unfold.evaluation").joinpath("report.html").read_text(encoding="utf-8")
        page = (
            Environment(autoescape=True)
            .from_string(template)
            .render(
                report=self._content,
                headline=self._headline(),
                tables=self._tables(),
                figures=[(name, _CAPTIONS[name], _as_uri(figure)) for name, figure in figures.items()],
            )
        )
        write_bytes(Path(folder) / "report.html", page.encode(errors="replace"))
        write_bytes(Path(folder) / "report.json", json.dumps(self._content, allow_nan=False).encode())

    def _headline(self) -> str:
        name, network = next(iter(self["networks"].items()))
        worth = [f"{self._count(k)} of {SOLVER_NAMES[solver]}" for solver, k in self["equivalent_iterations"].items()]
        reach = f"{network['layers']} layers of {name} reach {network['nmse_db']:.1f} dB"
        return f"{reach}, which is worth these iterations: {', '.join(worth)}."

    def _count(self, iterations: int | None) -> str:
        return f"over {self['budget']:,}" if iterations is None else f"{iterations:,}"

    def _tables(self) -> dict[str, Table]:
        errors = [["", "depth", "signals", "mean", "median", "99th pct", "worst", "worse than zero"]]
        costs = [["", "depth", "products", "µs a signal", "speed-up", "training pays after"]]
        for name, network in self["networks"].items():
            for label, result in ((name, network), (f"{name}, fresh signals", network.get("stress"))):
                if result:
                    spread = [f"{result[key]:.1f}" for key in _SPREAD]
                    errors.append(
                        [
                            label,
                            str(network["layers"]),
                            f"{result['signals']:,}",
                            *spread,
                            str(result["worse_than_zero"]),
                        ]
                    )
            time = network["seconds_per_signal"]
            costs.append([name, str(network["layers"]), f"{network['products']:g}", f"{1e6 * time:,.1f}", "", ""])
            costs += [self._cost_row(solver, cost, time) for solver, cost in network["to_match"].items()]
        for solver, label in SOLVER_NAMES.items():
            spread = [f"{self['curves'][solver][key][self['layers'] - 1]:.1f}" for key in _SPREAD]
            errors.append([label, str(self["layers"]), f"{self['signals']:,}", *spread, ""])
        return {plots.error_label(self._content): errors, "What each solver needs to match the network": costs}

    def _cost_row(self, solver: str, cost: dict[str, Any], network_time: float) -> list[str]:
        row = [f"  {SOLVER_NAMES[solver]}", self._count(cost["iterations"])]
        if cost["iterations"] is None:
            return [*row, "", "", "", ""]
        time, signals = cost["seconds_per_signal"], cost["break_even_signals"]
        payback = "–" if signals is None else f"{signals:,} signals"
        return [*row, f"{cost['products']:,}", f"{1e6 * time:,.1f}", f"{time / network_time:.1f}×", payback]


_CAPTIONS = {
    "error_by_layer": "Error against depth. The dots mark where each solver first matches the network.",
    "error_by_time": "Error against time. Solvers are timed at a few depths, and interpolated between them.",
    "other_metrics": "More measures against depth.",
    "learned_parameters": "What each layer has learned.",
    "robustness": "Error on signals unlike the test set, with one setting changed at a time.",
    "examples": "Test examples. Where a plot has grey, that is the reference.",
}


def _as_text(table: Table) -> str:
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip() for row in table
    )


def _as_uri(figure: "Figure") -> str:
    image = io.BytesIO()
    figure.savefig(image, format="svg", metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(image.getvalue()).decode()

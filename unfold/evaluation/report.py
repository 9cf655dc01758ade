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
from unfold.evaluation.verdict import NEAR_DB, USELESS_DB, percent, times
from unfold.problems.targets import as_target
from unfold.storage import write_bytes

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Table = list[list[str]]
_SPREAD = ("nmse_db", "median_db", "p99_db", "worst_db")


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
        names = ("error_by_layer", "error_by_time", "other_metrics", "learned_parameters", "robustness")
        curves = {name: getattr(plots, name)(self._content) for name in names}
        examples = {"examples": plots.examples(self._pictures)}
        return examples | curves if self["pictures"] else curves | examples

    def title(self) -> str:
        return f"{', '.join(self['networks'])} against the classical solvers"

    def verdict(self) -> str:
        return self["verdict"]["text"]

    def headline(self) -> str:
        name, network = next(iter(self["networks"].items()))
        reach = f"{network['layers']} layers of {name} reach {network['nmse_db']:.1f} dB"
        if doubt := self._doubt():
            excess = self["curves"][name]["objective_gap"][-1]
            return f"{network['layers']} layers of {name} end {percent(excess)} above the least objective. {doubt}"
        matches = {SOLVER_NAMES[solver]: k for solver, k in self["equivalent_iterations"].items() if k}
        fista = network.get("best_fista")
        if matches:
            return (
                f"{reach}, which is worth these iterations: {', '.join(f'{k:,} of {s}' for s, k in matches.items())}."
            )
        if fista and fista["converged"]:
            return (
                f"{reach}. FISTA converges to a worse estimate, {fista['best_db']:.1f} dB, and comes within "
                f"{NEAR_DB} dB of that in {fista['iterations_to_near_best']:,} iterations."
            )
        return f"{reach}. No solver matched that in its {self['budget']:,} iterations, so no speed-up was measured."

    def _doubt(self) -> str | None:
        """Why matching the networks' NMSE would be no speed-up, if so."""
        errors = [network["nmse_db"] for network in self["networks"].values()]
        if self.get("nearly_non_unique"):
            return f"Solutions are nearly non-unique here, so the codes' NMSE of {errors[0]:.1f} dB says little."
        if "solve" in self and min(errors) > USELESS_DB:
            return f"At an NMSE of {errors[0]:.1f} dB, the codes are little better than zero."
        return None

    def notes(self) -> list[str]:
        notes = ["NMSE is 10·log₁₀(Σ‖x̂ − x‖² / Σ‖x‖²). The mean is over the set; the others are of each signal's own."]
        if as_target(self["target"]).is_solved:
            notes.append(
                "“Worse than zero” counts codes with a higher objective than zero, which then takes their place."
            )
        else:
            notes.append("“Worse than zero” counts codes with a higher error than the zero code.")
            notes.append(f"At each depth, the solvers have the λ that does best on {self['lam_chosen_on']} data.")
        if "oracle_nmse_db" in self:
            notes.append(f"Least squares on the true support is {self['oracle_nmse_db']:.1f} dB from the truth.")
        return [
            *notes,
            "A product is one with a matrix of the dictionary's size, or one use of the operator or its adjoint.",
            f"Times are for a batch of {self['timing']['signals']} on {self['timing']['threads']} CPU threads, with "
            "each side on its fastest path. ISTA and FISTA have no stopping test.",
        ]

    def tables(self) -> dict[str, Table]:
        tables = {"Beside the exact solver": self._routes()} if "solve" in self else {}
        tables[plots.error_label(self._content)] = self._errors()
        if not self._doubt():
            tables["What each solver needs to match the network"] = self._costs()
        return tables

    def _routes(self) -> Table:
        exact = self["solve"]["seconds_per_signal"]
        certified = f"under {self['solve']['tol']:g}"

        def row(label: str, excess: str, time: float) -> list[str]:
            return [label, excess, f"{1e6 * time:,.1f}", times(exact / time)]

        table = [["", "objective's excess", "µs a signal", "speed over solve"], row("solve", certified, exact)]
        for name, network in self["networks"].items():
            table.append(row(name, f"{self['curves'][name]['objective_gap'][-1]:.1g}", network["seconds_per_signal"]))
            if finished := self["solve"]["finished_seconds_per_signal"].get(name):
                table.append(row(f"{name} with tol", certified, finished))
        return table

    def _errors(self) -> Table:
        table = [["", "depth", "signals", "mean", "median", "99th pct", "worst", "worse than zero"]]
        for name, network in self["networks"].items():
            for label, result in ((name, network), (f"{name}, fresh signals", network.get("stress"))):
                if result:
                    spread = [f"{result[key]:.1f}" for key in _SPREAD]
                    table.append(
                        [
                            label,
                            str(network["layers"]),
                            f"{result['signals']:,}",
                            *spread,
                            str(result["worse_than_zero"]),
                        ]
                    )
        for solver, label in SOLVER_NAMES.items():
            spread = [f"{self['curves'][solver][key][self['layers'] - 1]:.1f}" for key in _SPREAD]
            table.append([label, str(self["layers"]), f"{self['signals']:,}", *spread, ""])
        return table

    def _costs(self) -> Table:
        table = [["", "depth", "products", "µs a signal", "speed-up", "training pays after"]]
        for name, network in self["networks"].items():
            time = network["seconds_per_signal"]
            table.append([name, str(network["layers"]), f"{network['products']:g}", f"{1e6 * time:,.1f}", "", ""])
            table += [_cost_row(solver, cost, time) for solver, cost in network["to_match"].items()]
        return table


def _cost_row(solver: str, cost: dict[str, Any], network_time: float) -> list[str]:
    label = f"  {SOLVER_NAMES[solver]}"
    if cost["iterations"] is None:
        return [label, "not matched", "", "", "", ""]
    time = cost["seconds_per_signal"]
    signals = cost["break_even_signals"]
    payback = "–" if signals is None else f"{signals:,} signals"
    return [
        label,
        f"{cost['iterations']:,}",
        f"{cost['products']:,}",
        f"{1e6 * time:,.1f}",
        times(time / network_time),
        payback,
    ]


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


def as_text(table: Table) -> str:
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip() for row in table
    )


def _as_uri(figure: "Figure") -> str:
    image = io.BytesIO()
    figure.savefig(image, format="svg", metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(image.getvalue()).decode()

"""The report on a set of problems."""

from typing import TYPE_CHECKING, Any

from unfold.evaluation import plots
from unfold.evaluation.report import Report, Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class SetReport(Report):
    def title(self) -> str:
        return f"{', '.join(self['networks'])} on {len(self['problems'])} problems"

    def verdict(self) -> str:
        return ""

    def headline(self) -> str:
        name, network = next(iter(self["networks"].items()))
        failures = network["worse_than_zero"]
        return (
            f"{name} reaches {network['nmse_db']:.1f} dB, as a mean over {len(self['problems'])} test problems. "
            f"{failures or 'No'} signal{' was' if failures <= 1 else 's were'} worse than zero before the guard."
        )

    def notes(self) -> list[str]:
        return [
            "NMSE is 10·log₁₀(Σ‖x̂ − x‖² / Σ‖x‖²) over a problem's signals. “Worth” is the iterations of "
            "restarted FISTA "
            "that match a network. For true codes, FISTA has the λ that is best on the test signals themselves."
        ]

    def draw(self) -> dict[str, "Figure | None"]:
        return (
            {"examples": plots.examples(self._pictures)}
            if self._pictures
            else {"by_problem": plots.by_problem(self._content)}
        )

    def tables(self) -> dict[str, Table]:
        rows = self["problems"]
        if "scores" in rows[0]:
            cells = [[row["name"], *(f"{score['psnr_db']:.2f}" for score in row["scores"].values())] for row in rows]
            return {"PSNR (dB)": [["", *rows[0]["scores"]], *cells]}
        has_worth = "iterations" in next(iter(rows[0]["networks"].values()))
        header = [column for name in self["networks"] for column in (name, *["worth"] * has_worth, "µs a signal")]

        def cells_of(result: dict[str, Any]) -> list[str]:
            worth = [f"{result['iterations']:,}" if result["iterations"] else "not matched"] if has_worth else []
            return [f"{result['nmse_db']:.1f}", *worth, f"{1e6 * result['seconds_per_signal']:,.0f}"]

        table = [["", *header, f"{self['layers']} of restarted FISTA"]]
        for row in rows:
            results = [cell for result in row["networks"].values() for cell in cells_of(result)]
            table.append([row["name"], *results, f"{row['fista_db']:.1f}"])
        return {plots.error_label(self._content): table}

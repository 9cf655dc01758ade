"""The tables of a report."""

from typing import Any

from unfold.evaluation.metrics import SPREAD
from unfold.evaluation.plots import SOLVER_NAMES, Content, error_label
from unfold.evaluation.summary import doubt_of
from unfold.evaluation.verdict import times

Table = list[list[str]]


def tables(content: Content) -> dict[str, Table]:
    if "problems" in content:
        return _by_problem(content)
    tables = {"Beside the exact solver": _routes(content)} if "solve" in content else {}
    tables[error_label(content)] = _errors(content)
    if not doubt_of(content):
        tables["What each solver needs to match the network"] = _costs(content)
    return tables


def _routes(content: Content) -> Table:
    exact = content["solve"]["seconds_per_signal"]
    certified = f"under {content['solve']['tol']:g}"

    def row(label: str, excess: str, time: float) -> list[str]:
        return [label, excess, f"{1e6 * time:,.1f}", times(exact / time)]

    table = [["", "objective's excess", "µs a signal", "speed over solve"], row("solve", certified, exact)]
    for name, network in content["networks"].items():
        table.append(row(name, f"{content['curves'][name]['objective_gap'][-1]:.1g}", network["seconds_per_signal"]))
        if finished := content["solve"]["finished_seconds_per_signal"].get(name):
            table.append(row(f"{name} with tol", certified, finished))
    return table


def _errors(content: Content) -> Table:
    table = [["", "depth", "signals", "mean", "median", "99th pct", "worst", "worse than zero"]]
    for name, network in content["networks"].items():
        for label, result in ((name, network), (f"{name}, fresh signals", network.get("stress"))):
            if result:
                spread = [f"{result[key]:.1f}" for key in SPREAD]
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
        spread = [f"{content['curves'][solver][key][content['layers'] - 1]:.1f}" for key in SPREAD]
        table.append([label, str(content["layers"]), f"{content['signals']:,}", *spread, ""])
    return table


def _costs(content: Content) -> Table:
    table = [["", "depth", "products", "µs a signal", "speed-up", "training pays after"]]
    for name, network in content["networks"].items():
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


def _by_problem(content: Content) -> dict[str, Table]:
    rows = content["problems"]
    if "scores" in rows[0]:
        cells = [[row["name"], *(f"{score['psnr_db']:.2f}" for score in row["scores"].values())] for row in rows]
        return {"PSNR (dB)": [["", *rows[0]["scores"]], *cells]}
    has_worth = "iterations" in next(iter(rows[0]["networks"].values()))
    header = [column for name in content["networks"] for column in (name, *["worth"] * has_worth, "µs a signal")]

    def cells_of(result: dict[str, Any]) -> list[str]:
        worth = [f"{result['iterations']:,}" if result["iterations"] else "not matched"] if has_worth else []
        return [f"{result['nmse_db']:.1f}", *worth, f"{1e6 * result['seconds_per_signal']:,.0f}"]

    table = [["", *header, f"{content['layers']} of restarted FISTA"]]
    for row in rows:
        results = [cell for result in row["networks"].values() for cell in cells_of(result)]
        table.append([row["name"], *results, f"{row['fista_db']:.1f}"])
    return {error_label(content): table}


def as_text(table: Table) -> str:
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip() for row in table
    )

"""The report's figures. They use no global Matplotlib state, so a notebook's own plots are left alone."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from unfold.evaluation.pictures import Picture
from unfold.problems.targets import as_target

SOLVER_NAMES = {"ista": "ISTA", "fista": "FISTA", "fista_restart": "restarted FISTA"}
_SOLVER_STYLES = {"ista": ("#999999", ":"), "fista": ("#0072B2", "--"), "fista_restart": ("#009E73", "-.")}
_COLOURS = ("#D55E00", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#882255", "#44AA99", "#332288", "#999933")
_MARKERS = "osD^vP*Xh"
LEAST_SPAN_DB = 2
Content = dict[str, Any]


def panels(count: int, columns: int, width: float = 3.4, height: float = 2.7) -> tuple[Figure, list[Axes]]:
    columns = min(count, columns)
    rows = -(-count // columns)
    figure = Figure(figsize=(width * columns, height * rows), layout="constrained")
    axes = [figure.add_subplot(rows, columns, index + 1) for index in range(count)]
    for ax in axes:
        ax.grid(alpha=0.25, linewidth=0.5)
        ax.spines[["top", "right"]].set_visible(False)
    return figure, axes


def style(content: Content, name: str) -> dict[str, Any]:
    if name in _SOLVER_STYLES:
        return {"color": _SOLVER_STYLES[name][0], "linestyle": _SOLVER_STYLES[name][1], "label": SOLVER_NAMES[name]}
    index = list(content["networks"]).index(name) % len(_COLOURS)
    return {"color": _COLOURS[index], "marker": _MARKERS[index], "markersize": 3.5, "label": name}


def error_label(content: Content) -> str:
    return f"NMSE to the {as_target(content['target']).label} (dB)"


def _draw_curves(ax: Axes, content: Content, key: str, label: str) -> None:
    for name, curves in content["curves"].items():
        ax.semilogx(np.arange(1, len(curves[key]) + 1), curves[key], **style(content, name))
    ax.set(xlabel="layer or iteration", ylabel=label)
    ax.xaxis.set_major_formatter("{x:g}")


def error_by_layer(content: Content) -> Figure:
    figure, (ax,) = panels(1, 1, 6.8, 4.0)
    _draw_curves(ax, content, "nmse_db", error_label(content))
    name, network = next(iter(content["networks"].items()))
    level = content["curves"][name]["nmse_db"][-1]
    matches = sorted(filter(None, (cost["iterations"] for cost in network["to_match"].values())))
    if matches:
        ax.plot([network["layers"], matches[-1]], [level] * 2, color="black", linewidth=0.6)
    for index, (solver, cost) in enumerate(network["to_match"].items()):
        if cost["iterations"]:
            place = (cost["iterations"], level)
            colour = _SOLVER_STYLES[solver][0]
            ax.plot(*place, "o", color=colour, markersize=5)
            ax.annotate(str(place[0]), place, (4, 4 if index < 2 else -12), textcoords="offset points", color=colour)
    if not as_target(content["target"]).is_solved and content.get("oracle_nmse_db", -300) > level - 30:
        ax.axhline(content["oracle_nmse_db"], color="black", linewidth=0.8, label="least squares on the true support")
    ax.legend(frameon=False, fontsize="small")
    return figure


def errors_so_far(errors: dict[str, list[float]], target: str) -> Figure:
    """The network's error by layer, which comes first, and the solvers' by iteration."""
    figure, (ax,) = panels(1, 1, 6.0, 3.6)
    content = {"networks": list(errors), "target": target}
    for name, values in errors.items():
        ax.plot(np.arange(1, len(values) + 1), values, **style(content, name))
    ax.set(xlabel="layer or iteration", ylabel=error_label(content))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.legend(frameon=False, fontsize="small")
    return figure


def error_by_time(content: Content) -> Figure:
    figure, (ax,) = panels(1, 1, 6.8, 4.0)
    for name, network in content["networks"].items():
        marker = style(content, name) | {"markersize": 8, "linestyle": "none"}
        ax.semilogx(1e6 * network["seconds_per_signal"], network["nmse_db"], **marker)
    for solver, timing in content["timing"]["solvers"].items():
        errors = content["curves"][solver]["nmse_db"][: timing["iterations"][-1]]
        times = np.interp(np.arange(1, len(errors) + 1), timing["iterations"], timing["seconds_per_signal"])
        ax.semilogx(1e6 * times, errors, **style(content, solver))
    if "solve" in content:
        ax.axvline(1e6 * content["solve"]["seconds_per_signal"], color="black", linewidth=1, label="solve, exact")
    ax.set(xlabel="time for each signal (µs)", ylabel=error_label(content))
    ax.legend(fontsize="small")
    return figure


def other_metrics(content: Content) -> Figure:
    labels = {
        "median_db": "median signal (dB)",
        "worst_db": "worst signal (dB)",
        "nmse_truth_db": "NMSE to the truth (dB)",
        "objective_gap": "relative objective gap",
        "precision": "support precision",
        "recall": "support recall",
    }
    known = set(content["curves"]["fista"]) - (set() if as_target(content["target"]).is_solved else {"nmse_truth_db"})
    keys = [key for key in labels if key in known]
    figure, axes = panels(len(keys), 3 if len(keys) != 4 else 2)
    for ax, key in zip(axes, keys, strict=True):
        _draw_curves(ax, content, key, labels[key])
        if key == "objective_gap":
            ax.set_yscale("symlog", linthresh=1e-7)
            ax.set_ylim(bottom=0)
    axes[0].legend(frameon=False, fontsize="small")
    return figure


def learned_parameters(content: Content) -> Figure | None:
    keys = list(dict.fromkeys(key for network in content["networks"].values() for key in network["learned"]))
    if not keys:
        return None
    figure, axes = panels(len(keys), 3, height=2.2)
    for ax, key in zip(axes, keys, strict=True):
        for name, network in content["networks"].items():
            if key in network["learned"]:
                ax.plot(np.arange(1, network["layers"] + 1), network["learned"][key], **style(content, name))
        values = np.concatenate([line.get_ydata() for line in ax.lines])
        wide = values.min() > 0 and values.max() > 50 * values.min()
        ax.set(xlabel="layer", ylabel=key.replace("_", " "), yscale="log" if wide else "linear")
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
        if len(content["networks"]) > 1:
            ax.legend(frameon=False, fontsize="x-small")
    return figure


def robustness(content: Content) -> Figure | None:
    if not content["robustness"]:
        return None
    labels = {
        "density": "density of the codes",
        "snr_db": "SNR (dB)",
        "scale": "scale of the signals",
        "density_factor": "density, over that of the test",
        "noise_factor": "noise, over that of the test",
        "added_noise_db": "SNR of added noise (dB)",
    }
    figure, axes = panels(len(content["robustness"]), 3)
    for ax, (key, case) in zip(axes, content["robustness"].items(), strict=True):
        for name, errors in case["nmse_db"].items():
            ax.plot(case["values"], errors, **style(content, name))
        ax.set(xlabel=labels[key], ylabel="NMSE (dB)", xscale="log" if key in ("scale", "noise_factor") else "linear")
        ax.set_xticks(case["values"], [f"{value:.2g}" if value < 1 else f"{value:g}" for value in case["values"]])
        ax.minorticks_off()
        low, high = ax.get_ylim()
        spare = max(0, LEAST_SPAN_DB - (high - low)) / 2  # or rounding would be magnified into a zigzag
        ax.set_ylim(low - spare, high + spare)
    axes[0].legend(frameon=False, fontsize="small")
    return figure


def by_problem(content: Content) -> Figure:
    rows = content["problems"]
    figure, (ax,) = panels(1, 1, 7.5, 1.2 + 0.28 * len(rows))
    places = np.arange(len(rows))
    for name in content["networks"]:
        ax.plot([row["networks"][name]["nmse_db"] for row in rows], places, **style(content, name), linestyle="none")
    ax.plot([row["fista_db"] for row in rows], places, "|", color="#009E73", label="restarted FISTA, as deep")
    ax.set(yticks=places, yticklabels=[row["name"] for row in rows], xlabel=error_label(content))
    ax.invert_yaxis()
    figure.legend(frameon=False, fontsize="small", loc="outside upper center", ncols=3)
    return figure


def examples(pictures: list[Picture]) -> Figure:
    """A row for each example, and a column for each method."""
    columns = len(pictures[0].panels)
    flat = next(iter(pictures[0].panels.values())).ndim == 1
    figure, axes = panels(len(pictures) * columns, columns, 3.2 if columns < 4 else 2.3, 2.2 if flat else 2.9)
    for row, picture in enumerate(pictures):
        scores = picture.scores()["scores"] if picture.measured else {}
        reference = _visible(next(iter(picture.panels.values())))
        for ax, (name, values) in zip(axes[row * columns :], picture.panels.items(), strict=False):
            ax.set_title("\n".join([name, _caption(scores.get(name))] if scores else [name]), fontsize=9)
            if flat:
                _draw_line(ax, reference, _visible(values))
            else:
                _draw_image(ax, reference, _visible(values), picture.photograph)
                ax.set(xticks=[], yticks=[], frame_on=False)
        axes[row * columns].set_ylabel(picture.name, parse_math=False)
    return figure


def _caption(score: dict[str, float] | None) -> str:
    if score is None:
        return ""
    return (
        f"{score['psnr_db']:.2f} dB, SSIM {score['ssim']:.3f}" if "ssim" in score else f"NMSE {score['nmse_db']:.1f} dB"
    )


def _visible(values: np.ndarray) -> np.ndarray:
    values = np.nan_to_num(abs(values) if np.iscomplexobj(values) else values)
    return values.reshape(-1, values.shape[-1]) if values.ndim > 2 else values


def _draw_image(ax: Axes, reference: np.ndarray, values: np.ndarray, is_photograph: bool) -> None:
    low, high = reference.min(), reference.max()
    colours = "gray" if is_photograph else "viridis"
    if -low > high / 4 and not is_photograph:  # signed, so zero is white
        high = 0.6 * max(-low, high)
        low = -high
        colours = "RdBu_r"
    is_strip = max(values.shape) > 2 * min(values.shape)
    ax.imshow(values, cmap=colours, vmin=low, vmax=high, interpolation="none", aspect="auto" if is_strip else "equal")


def _draw_line(ax: Axes, reference: np.ndarray, values: np.ndarray) -> None:
    """The estimate over the reference: stems for a sparse code, and a curve otherwise."""
    if np.mean(reference == 0) > 0.3:
        ax.plot(np.flatnonzero(reference), reference[reference != 0], "o", color="#999999", markersize=2.5)
        ax.vlines(np.flatnonzero(values), 0, values[values != 0], color=_COLOURS[0], linewidth=0.8)
    else:
        ax.plot(reference, color="#999999", linewidth=2.5)
        ax.plot(values, color=_COLOURS[0], linewidth=1)
    margin = 0.25 * (np.ptp(reference) or 1)
    ax.set(xlim=(-1, len(reference)), ylim=(reference.min() - margin, reference.max() + margin))

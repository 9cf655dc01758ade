"""Compares networks with the classical solvers on each test problem. A problem that is the only one is also studied."""

from itertools import islice
from typing import Any

import numpy as np
import torch

from unfold.datasets.source import Samples
from unfold.evaluation.baselines import LambdaSearch
from unfold.evaluation.costs import iterations_to_match, seconds, timed_signals
from unfold.evaluation.metrics import SPREAD, Meter
from unfold.evaluation.pictures import restoration_picture
from unfold.evaluation.problem_sets import ProblemSet
from unfold.evaluation.report import Report
from unfold.evaluation.robustness import outcome
from unfold.evaluation.study import study
from unfold.networks.network import Network
from unfold.problems.restoration import Restoration
from unfold.solvers.methods import states

#: The most iterations of FISTA on each of many problems, unless `evaluation.budget` says otherwise.
BUDGET = 1000
#: The seconds for which a network is timed on all problems together, and on each at least.
PATIENCE, LEAST_PATIENCE = 0.25, 0.03
MOST_PICTURES = 4


@torch.no_grad()
def compare(
    networks: dict[str, Network], problems: ProblemSet, validation: Samples | None, settings: dict[str, Any]
) -> Report:
    """On a fixed problem, which the networks then hold, the solvers' λ is chosen on `validation`."""
    first = next(iter(networks.values()))
    meters = problems.meters("test")
    patience = max(PATIENCE / len(meters), LEAST_PATIENCE)
    rows: list[dict[str, Any]] = []
    pictures = []
    for name, meter in meters.items():
        bound = {label: problems.bound(network, meter) for label, network in networks.items()}
        results = {label: _result(network, meter, patience) for label, network in bound.items()}
        rows.append({"name": name, "problem": str(meter.problem), "networks": results})
        if problems.varies and isinstance(meter.problem, Restoration):
            pictures.append(restoration_picture(name, bound, meter))
            rows[-1]["scores"] = pictures[-1].scores()["scores"]
        elif problems.varies:
            rows[-1] |= _against_fista(results, meter, first.layers, settings["budget"] or BUDGET)
    content: dict[str, Any] = {
        "model": first.name,
        "layers": first.layers,
        "target": problems.goal.name,
        "data": problems.source.recipe(),
        "choice": first.provenance.get("choice"),
        "networks": {
            label: _summed_up(network, [row["networks"][label] for row in rows]) for label, network in networks.items()
        },
    }
    if problems.varies:
        return Report(content | {"problems": rows}, pictures[:MOST_PICTURES])
    (test,) = meters.values()
    details, pictures = study(networks, content["networks"], problems.source, test, validation, settings)
    return Report(content | details, pictures)


def _result(network: Network, meter: Meter, patience: float) -> dict[str, Any]:
    b = timed_signals(meter)
    return {**outcome(network, meter), "seconds_per_signal": seconds(network.encode, b, patience=patience) / len(b)}


def _summed_up(network: Network, results: list[dict[str, Any]]) -> dict[str, Any]:
    means = {key: float(np.mean([each[key] for each in results])) for key in (*SPREAD, "seconds_per_signal")}
    counts = {key: sum(each[key] for each in results) for key in ("signals", "worse_than_zero")}
    return {"model": network.name, "layers": network.layers, **means, **counts}


def _against_fista(results: dict[str, dict[str, Any]], meter: Meter, layers: int, budget: int) -> dict[str, Any]:
    """Restarted FISTA's error at the networks' depth. Each result gains the iterations that match it, or None."""
    if not meter.goal.is_solved:  # its λ is chosen on these very signals, which favours it
        search = LambdaSearch(meter, "fista_restart")
        return {"fista_db": search.error(search.best(layers), layers)}
    best = min(result["nmse_db"] for result in results.values())
    errors: list[float] = []
    for state in islice(states(meter.problem, "fista_restart", meter.samples.b), max(budget, layers)):
        errors.append(meter.nmse_db(state.x))
        if len(errors) >= layers and errors[-1] <= best:
            break
    for result in results.values():
        result["iterations"] = iterations_to_match(errors, result["nmse_db"])
    return {"fista_db": errors[layers - 1]}

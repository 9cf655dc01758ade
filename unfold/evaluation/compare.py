"""Compares networks with ISTA, FISTA and restarted FISTA on the same signals."""

import math
from dataclasses import replace
from itertools import zip_longest
from typing import Any

import torch

from unfold.datasets.source import Samples, Source
from unfold.datasets.targets import TEST_TOL, with_solutions
from unfold.errors import check_count
from unfold.evaluation import verdict
from unfold.evaluation.baselines import SOLVERS, fixed_curves, tuned_curves
from unfold.evaluation.costs import cost_to_match, iterations_to_match, seconds, solver_times
from unfold.evaluation.metrics import Meter, as_curves, dictionary_facts, oracle_nmse_db
from unfold.evaluation.pictures import pictures
from unfold.evaluation.report import Report
from unfold.evaluation.robustness import outcome, robustness, stress
from unfold.networks.network import Network
from unfold.problems import Dense
from unfold.problems.targets import Target
from unfold.solvers.fused import fits_kernels

#: Test signals on which a fused kernel's time is measured.
TIMED_SIGNALS = 1000
#: Test signals that tell whether solutions are nearly non-unique.
PROBED_SIGNALS = 64


@torch.no_grad()
def compare(
    networks: dict[str, Network], source: Source, samples: Samples, validation: Samples | None, settings: dict[str, Any]
) -> Report:
    label, first = next(iter(networks.items()))
    problem = first.problem
    goal = first.goal
    depth = max(network.layers for network in networks.values())
    budget = max(depth, iteration_budget(settings, goal))
    if goal.is_solved:
        samples = with_solutions(problem, samples, TEST_TOL)
    test = Meter(problem, samples, goal, source.readout(problem))
    tuning = replace(test, samples=validation or samples).few()
    timed = samples.b[:TIMED_SIGNALS] if fits_kernels(problem, samples.b) else test.few().samples.b

    curves = {name: as_curves(map(test.measure, network.iterates(samples.b))) for name, network in networks.items()}
    results = {name: _describe(network, test, timed) for name, network in networks.items()}
    for name, result in stress(networks, source, test).items():
        results[name]["stress"] = result
    levels = {name: curves[name]["nmse_db"][-1] for name in networks}
    best = min(levels.values())
    timings = {}

    def enough(errors: list[float]) -> bool:
        return len(errors) >= max(4 * depth, 64) and min(errors) <= best

    for solver in SOLVERS:
        if goal.is_solved:
            curves[solver] = fixed_curves(test, solver, budget, enough)
        else:
            curves[solver] = tuned_curves(test, tuning, solver, depth, budget, enough)
        errors = curves[solver]["nmse_db"]
        matches = {name: iterations_to_match(errors, level) for name, level in levels.items()}
        counts = {1, depth, min(len(errors), 10 * depth), *filter(None, matches.values())}
        times = solver_times(problem, solver, curves[solver], timed, counts)
        timings[solver] = {"iterations": list(times), "seconds_per_signal": list(times.values())}
        for name, iterations in matches.items():
            results[name]["to_match"][solver] = cost_to_match(iterations, times, results[name])

    content: dict[str, Any] = {
        "model": first.name,
        "layers": first.layers,
        "target": goal.name,
        "problem": str(problem),
        "lam": problem.lam if goal.is_solved else None,
        "lam_chosen_on": None if goal.is_solved else "validation" if validation else "test",
        "data": source.recipe(),
        "choice": first.provenance.get("choice"),
        "signals": len(samples),
        "budget": budget,
        "equivalent_iterations": {solver: results[label]["to_match"][solver]["iterations"] for solver in SOLVERS},
        "networks": results,
        "timing": {"signals": len(timed), "threads": torch.get_num_threads(), "solvers": timings},
        "robustness": robustness(networks, source, test, curves["fista"]) if settings["robustness"] else {},
        **_facts(test),
        "curves": curves,
    }
    if goal.is_solved:
        content["solve"] = verdict.against_solve(networks, test, timed)
        few = replace(test, samples=samples[:PROBED_SIGNALS])
        content["nearly_non_unique"] = verdict.is_nearly_non_unique(curves, few, budget)
        content["verdict"] = verdict.advice_on_solutions(content)
    else:
        fista = [min(errors) for errors in zip_longest(*(curves[s]["nmse_db"] for s in SOLVERS), fillvalue=math.inf)]
        for name, level in levels.items():
            results[name]["best_fista"] = verdict.against_best_fista(level, fista)
        content["verdict"] = verdict.advice_on_truth(content)
    panels = pictures(networks, source, test, tuning, curves["fista"])
    content["pictures"] = [picture.scores() for picture in panels if picture.measured]
    return Report(content, panels)


def iteration_budget(settings: dict[str, Any], goal: Target) -> int:
    return goal.budget if settings["budget"] is None else check_count("evaluation.budget", settings["budget"])


def _describe(network: Network, test: Meter, timed: torch.Tensor) -> dict[str, Any]:
    return {
        "model": network.name,
        "layers": network.layers,
        "parameters": sum(parameter.numel() for parameter in network.parameters()),
        "products": round(network.products_per_layer * network.layers, 1),
        "training_seconds": network.provenance.get("training_seconds"),
        **outcome(network, test),
        "seconds_per_signal": seconds(network.encode, timed) / len(timed),
        "learned": {name: values.tolist() for name, values in network.learned().items()},
        "to_match": {},
    }


def _facts(test: Meter) -> dict[str, Any]:
    operator = test.problem.operator
    facts = {}
    if isinstance(operator, Dense):
        facts["dictionary"] = dictionary_facts(operator.matrix)
        truth = test.samples.truth if test.readout is None and test.problem.is_dense_lasso else None
        if truth is not None and not truth.is_complex() and not test.samples.b.is_complex():
            return {**facts, "oracle_nmse_db": oracle_nmse_db(operator.matrix, test.samples)}
    return facts

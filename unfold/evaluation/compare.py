"""Compares networks with ISTA, FISTA and restarted FISTA on the same signals."""

import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from copy import deepcopy
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from unfold.applications import source_from
from unfold.data.source import Samples, Source
from unfold.data.sparse_coding import Data
from unfold.data.targets import TEST_TOL, with_solutions
from unfold.errors import InputError, check_count
from unfold.evaluation.baselines import SOLVERS, fixed_curves, tuned_curves
from unfold.evaluation.costs import cost_to_match, iterations_to_match, seconds, solver_times
from unfold.evaluation.metrics import Meter, as_curves, dictionary_facts, oracle_nmse_db
from unfold.evaluation.pictures import pictures
from unfold.evaluation.report import Report
from unfold.evaluation.robustness import outcome, robustness, stress
from unfold.networks.network import Network
from unfold.networks.saving import load
from unfold.problems import Dense
from unfold.problems.part import fingerprint
from unfold.settings import IN_MEMORY, section
from unfold.solvers.fused import fits_kernels

Checkpoint = Network | str | Path
#: Validation signals on which λ is chosen, and test signals on which time is measured.
SEARCH_SIGNALS, TIMED_SIGNALS = 256, 1000


def evaluate(
    networks: Checkpoint | Sequence[Checkpoint],
    data: Source | Mapping[str, Any] | None = None,
    *,
    out: str | Path | None = None,
    **settings: Any,
) -> Report:
    """Evaluate one network or several. The first one sets the problem and the target.

    `data` defaults to the test split of the first network's training data. It may also be a mapping of changes to
    that data. Signals or codes that are given here are all used for the test. `settings` are the `evaluation.` keys.
    """
    labelled = _labelled([networks] if isinstance(networks, Checkpoint) else networks)
    first = next(iter(labelled.values()))
    recipe = first.provenance.get("data", {"kind": Data.kind})
    trained_on = source_from(recipe)
    if isinstance(data, Source):
        source, own_signals = data, isinstance(data, Data) and not data.synthetic
    else:
        own_signals = any((data or {}).get(key) is not None for key in ("signals", "codes"))
        cleared = {"signals": None, "codes": None, "layout": "auto", "test_size": None}
        source = trained_on.but(**{**(cleared if own_signals and isinstance(trained_on, Data) else {}), **(data or {})})
        _check_unchanged(first, trained_on, source, data or {})
    if own_signals and isinstance(source, Data):
        test = source.given(first.problem)[: source.test_size]
        if fingerprint(test.b) == first.provenance.get("signals"):
            warnings.warn(
                "the network was trained on these signals: leave them out to test on unseen ones.", stacklevel=2
            )
    elif isinstance(data, Source) or _is_at_hand(source):
        test = source.samples(first.problem, "test")
    else:
        raise InputError("the network was trained on arrays in memory, which are gone: give signals to evaluate on.")
    validation = None
    if first.target == "truth":
        test.reference("truth")
        like_the_test = trained_on.but(snr_db=source.snr_db) if own_signals and isinstance(source, Data) else source
        with suppress(InputError):  # the training files have moved
            validation = like_the_test.samples(first.problem, "validation")
    report = compare(labelled, source, test, validation, section("evaluation", settings))
    if out is not None:
        report.write(out)
    return report


def _labelled(checkpoints: Sequence[Checkpoint]) -> dict[str, Network]:
    """The networks on the CPU, by their names, which are numbered where they repeat."""
    labelled: dict[str, Network] = {}
    for checkpoint in checkpoints:
        network = deepcopy(checkpoint).cpu().float() if isinstance(checkpoint, Network) else load(checkpoint).float()
        same_name = sum(other.name == network.name for other in labelled.values())
        labelled[f"{network.name}_{same_name + 1}" if same_name else network.name] = network
    if not labelled:
        raise InputError("there is nothing to evaluate: give at least one checkpoint.")
    first, *others = labelled.values()
    for other in others:
        if fingerprint(other.problem.operator) != fingerprint(first.problem.operator):
            raise InputError("the checkpoints have different dictionaries: evaluate them one at a time.")
        if other.target != first.target or (first.target == "lasso" and other.problem.lam != first.problem.lam):
            warnings.warn("the checkpoints differ in target or λ: all are measured by the first one's.", stacklevel=3)
    return labelled


def _check_unchanged(network: Network, trained_on: Source, source: Source, changes: Mapping[str, Any]) -> None:
    """A network holds its operator, so the keys that made it may be repeated but not changed."""
    keys = [
        f"data.{key}" for key in source.operator_keys if key in changes and changes[key] != getattr(trained_on, key)
    ]
    if keys and fingerprint(source.problem(network.problem.lam).operator) != fingerprint(network.problem.operator):
        raise InputError(
            f"{', '.join(keys)} gives another operator than the network's own: leave it out, or train again."
        )


def _is_at_hand(source: Source) -> bool:
    return all(value != IN_MEMORY for key, value in source.recipe().items() if key not in source.operator_keys)


@torch.no_grad()
def compare(
    networks: dict[str, Network], source: Source, samples: Samples, validation: Samples | None, settings: dict[str, Any]
) -> Report:
    label, first = next(iter(networks.items()))
    problem, target, depth = first.problem, first.target, max(network.layers for network in networks.values())
    budget = max(depth, iteration_budget(settings, target))
    if target == "lasso":
        samples = with_solutions(problem, samples, TEST_TOL)
    test = Meter(problem, samples, target, source.readout(problem))
    tuning = replace(test, samples=(validation or samples)[:SEARCH_SIGNALS])
    timed = samples.b[: TIMED_SIGNALS if fits_kernels(problem, samples.b) else SEARCH_SIGNALS]

    curves = {name: as_curves(map(test.measure, network.iterates(samples.b))) for name, network in networks.items()}
    results = {name: _describe(network, test, timed) for name, network in networks.items()}
    for name, result in stress(networks, source, test).items():
        results[name]["stress"] = result
    goals = {name: curves[name]["nmse_db"][-1] for name in networks}
    best, timings = min(goals.values()), {}

    def enough(errors: list[float]) -> bool:
        return len(errors) >= max(4 * depth, 64) and min(errors) <= best

    for solver in SOLVERS:
        if target == "lasso":
            curves[solver] = fixed_curves(test, solver, budget, enough)
        else:
            curves[solver] = tuned_curves(test, tuning, solver, depth, budget, enough)
        errors = curves[solver]["nmse_db"]
        matches = {name: iterations_to_match(errors, goal) for name, goal in goals.items()}
        counts = {1, depth, min(len(errors), 10 * depth), *filter(None, matches.values())}
        times = solver_times(problem, solver, curves[solver], timed, counts)
        timings[solver] = {"iterations": list(times), "seconds_per_signal": list(times.values())}
        for name, iterations in matches.items():
            results[name]["to_match"][solver] = cost_to_match(iterations, times, results[name])

    content = {
        "model": first.name,
        "layers": first.layers,
        "target": target,
        "problem": str(problem),
        "lam": problem.lam if target == "lasso" else None,
        "lam_chosen_on": None if target == "lasso" else "validation" if validation else "test",
        "data": source.recipe(),
        "signals": len(samples),
        "budget": budget,
        "equivalent_iterations": {solver: results[label]["to_match"][solver]["iterations"] for solver in SOLVERS},
        "networks": results,
        "timing": {"signals": len(timed), "threads": torch.get_num_threads(), "solvers": timings},
        "robustness": robustness(networks, source, test) if settings["robustness"] else {},
        **_facts(test),
        "curves": curves,
    }
    panels = pictures(networks, source, test, tuning, curves["fista"])
    content["pictures"] = [picture.scores() for picture in panels if picture.measured]
    return Report(content, panels)


def iteration_budget(settings: dict[str, Any], target: str) -> int:
    default = 5000 if target == "lasso" else 500  # true codes cost a search for λ at each count
    return default if settings["budget"] is None else check_count("evaluation.budget", settings["budget"])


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
    operator, facts = test.problem.operator, {}
    if isinstance(operator, Dense):
        facts["dictionary"] = dictionary_facts(operator.matrix)
        truth = test.samples.truth if test.readout is None and test.problem.is_dense_lasso else None
        if truth is not None and not truth.is_complex() and not test.samples.b.is_complex():
            return {**facts, "oracle_nmse_db": oracle_nmse_db(operator.matrix, test.samples)}
    return facts

"""What a network is trained and validated on: one problem, or a new one for each batch."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch

from unfold.datasets.source import Samples, Source
from unfold.datasets.sparse_coding import Data
from unfold.datasets.targets import TRAINING_TOL, with_solutions
from unfold.errors import InputError
from unfold.evaluation.baselines import LambdaSearch
from unfold.evaluation.compare import SEARCH_SIGNALS, compare
from unfold.evaluation.metrics import Meter
from unfold.evaluation.problem_sets import ProblemSet, compare_on_set
from unfold.evaluation.report import Report
from unfold.io.files import axis_of
from unfold.networks.network import Network
from unfold.problems import Problem
from unfold.problems.part import fingerprint
from unfold.training.batches import Batch, Drawer, draw
from unfold.training.module import Recipe

#: A fused network searches this many batches' worth of signals for hard ones, in less time than a step takes.
FUSED_CANDIDATES = 16


@dataclass(frozen=True, kw_only=True)
class Plan:
    source: Source
    problem: Problem
    #: A range from which each batch draws its λ, if there is one.
    lams: tuple[float, float] | None
    recipe: Recipe
    seed: int
    progress: bool
    #: Whether the network starts untrained, and so is calibrated to the data.
    is_new: bool


class Course(NamedTuple):
    #: The network at its start.
    network: Network
    drawer: Drawer
    validate: Callable[[Network], dict[str, float]]
    typical_energy: float | None
    data_print: list[float]
    evaluate: Callable[[dict[str, Any]], Report]


def course_for(network: Network, plan: Plan) -> Course:
    return _on_many_problems(network, plan) if plan.source.varies or plan.lams else _on_one_problem(network, plan)


def _on_one_problem(network: Network, plan: Plan) -> Course:
    source = plan.source
    problem = plan.problem
    recipe = plan.recipe
    goal = network.goal
    validation = source.samples(problem, "validation")
    test = source.samples(problem, "test")
    network.encode(validation.b[:1])  # refuses signals that do not suit it
    needs_solutions = goal.is_solved and recipe.has_targets
    pool = source.samples(problem, "train") if needs_solutions or not source.synthetic else None
    data_print = _data_print(validation)
    if goal.is_solved:
        validation = with_solutions(problem, validation, TRAINING_TOL, plan.progress)
    meter = Meter(problem, validation, goal, source.readout(problem))
    if not meter.energies.any():
        raise goal.nothing_to_learn(problem)
    if pool is not None and needs_solutions:
        pool = with_solutions(problem, pool, TRAINING_TOL, plan.progress)
    if plan.is_new:
        network = _started(network, meter)
    network.provenance["complex"] = validation.b.is_complex()
    if isinstance(source, Data) and not source.synthetic:
        network.provenance["signals"] = fingerprint(source.given(problem).b)
    if isinstance(source, Data) and (axis := axis_of(source.dictionary) or axis_of(source.signals)):
        network.provenance["axis"] = axis.values.tolist()
    size = _drawn_size(recipe, FUSED_CANDIDATES if network.is_fused(validation.b) else 1)

    def drawer(step: int, rank: int, ranks: int) -> Batch:
        samples = draw(source, problem, pool, size, (plan.seed, step), rank, ranks)
        return Batch(samples.b, goal.reference(samples) if recipe.has_targets else None, readout=meter.readout)

    return Course(
        network=network,
        drawer=drawer,
        validate=lambda current: meter.summary(current.encode(validation.b)),
        typical_energy=float(meter.energies.mean()),
        data_print=data_print,
        evaluate=lambda settings: compare({network.name: network}, source, test, validation, settings),
    )


def _on_many_problems(network: Network, plan: Plan) -> Course:
    recipe = plan.recipe
    goal = network.goal
    problems = ProblemSet(plan.source, plan.problem, goal, plan.lams)
    meters = list(problems.meters("validation").values())
    if not any(meter.energies.any() for meter in meters):
        raise goal.nothing_to_learn(plan.problem)
    for meter in meters:
        network.on(meter.problem)  # refuses weights that cannot serve them all
    if plan.is_new and network.needs_problem:
        network = _started(network, meters[0])
    if recipe.candidates not in (None, 1) and getattr(plan.source, "gives_images", False):
        raise InputError("training.candidates is for sparse codes, not images: leave it out.")
    size = _drawn_size(recipe, 1)

    def drawer(step: int, rank: int, ranks: int) -> Batch:
        rng = plan.source.rng("stream", plan.seed, step, rank)
        case = problems.draw("train", rng, size, solved=recipe.has_targets)
        reference = goal.reference(case.samples) if recipe.has_targets else None
        return Batch(case.samples.b, reference, case.samples.weight, case.problem, case.readout)

    def validate(current: Network) -> dict[str, float]:
        scored = [meter for meter in meters if meter.energies.any()]
        rows = [meter.summary(current.on(meter.problem).encode(meter.samples.b)) for meter in scored]
        return {key: sum(row[key] for row in rows) / len(rows) for key in rows[0]}

    if plan.source.varies and not network.needs_problem:
        network.bind(None)
    return Course(
        network=network,
        drawer=drawer,
        validate=validate,
        typical_energy=None,
        data_print=_data_print(meters[0].samples),
        evaluate=lambda settings: compare_on_set({network.name: network}, problems, settings),
    )


def _drawn_size(recipe: Recipe, usual_candidates: int) -> int:
    return recipe.batch_size * ((recipe.candidates or usual_candidates) if recipe.has_targets else 1)


@torch.no_grad()
def _started(network: Network, validation: Meter) -> Network:
    """The untrained network, fitted to the data."""
    few = replace(validation, samples=validation.samples[:SEARCH_SIGNALS])
    if not network.goal.is_solved and network.needs_problem:  # start from the λ with which FISTA does best
        lam = LambdaSearch(few, "fista").best(network.layers)
        network = type(network)(network.problem.with_lam(lam), network.layers, network.target, **network.options)
    bound = network if validation.problem.operator is network.problem.operator else network.on(validation.problem)
    in_code_space = network.goal.is_solved or validation.readout is None
    codes = bound.binding.to_unit_scale(network.goal.reference(few.samples)) if in_code_space else None
    bound.calibrate(few.samples.b, codes)
    network.options = bound.options
    return network


def _data_print(validation: Samples) -> list[float]:
    """A few random projections of the signals. Unlike a hash, they survive another machine's rounding."""
    b = validation.b.real.flatten().double()
    probes = torch.randn(4, min(len(b), 2**18), dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    return [*(probes @ b[: probes.shape[1]]).tolist(), b.norm().item()]

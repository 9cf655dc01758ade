"""Compares networks over a set of problems: a family's, one dictionary's at many λ, or the user's own."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any

import numpy as np
import torch

from unfold.datasets.source import Case, Samples, Source, from_range
from unfold.datasets.targets import TRAINING_TOL, solutions
from unfold.evaluation.baselines import LambdaSearch
from unfold.evaluation.costs import seconds
from unfold.evaluation.metrics import Meter
from unfold.evaluation.pictures import Picture
from unfold.evaluation.robustness import outcome
from unfold.evaluation.set_report import SetReport
from unfold.networks.network import Network
from unfold.problems import Problem
from unfold.problems.restoration import Restoration
from unfold.problems.targets import Target
from unfold.solvers.methods import states

#: One dictionary is scored at this many λ across its range, on up to SIGNALS signals.
LAM_COUNT, SIGNALS = 6, 256
#: The most iterations of FISTA on one problem, unless `evaluation.budget` says otherwise.
BUDGET = 1000


@dataclass(frozen=True)
class ProblemSet:
    source: Source
    #: Gives the loss and the penalty to a source that varies, and is the problem itself otherwise.
    problem: Problem
    goal: Target
    lams: tuple[float, float] | None = None
    #: The user's own problems, in place of the source's.
    given: Sequence[Problem] = ()
    _pools: dict[str, Samples] = field(default_factory=dict, repr=False, compare=False)

    def draw(self, split: str, rng: np.random.Generator, count: int | None, solved: bool = True) -> Case:
        problem = self.problem.with_lam(from_range(rng, self.lams)) if self.lams else self.problem
        if self.source.varies:
            case = self.source.case(problem, split, rng, count)
        else:
            case = Case("", problem, self._signals(split, rng, count or SIGNALS), self.source.readout(problem))
        return self._solved(case) if solved else case

    def _signals(self, split: str, rng: np.random.Generator, count: int) -> Samples:
        if fresh := self.source.fresh(self.problem, rng, count):
            return fresh
        if split not in self._pools:
            self._pools[split] = self.source.samples(self.problem, split)
        pool = self._pools[split]
        return pool[rng.choice(len(pool), min(count, len(pool)), replace=False)]

    def _solved(self, case: Case) -> Case:
        if not self.goal.is_solved:
            return case
        samples = replace(case.samples, solution=solutions(case.problem, case.samples.b, TRAINING_TOL)[0])
        name = ", ".join(filter(None, [case.name, f"λ = {case.problem.lam:.2g}"]))
        return case._replace(name=name, samples=samples)

    def _cases(self, split: str) -> list[Case]:
        if self.source.varies and not self.given:
            return [self.draw(split, self.source.rng(split, index), None) for index in range(self.source.count(split))]
        lams = np.geomspace(*self.lams, LAM_COUNT) if self.lams else [self.problem.lam]
        problems = self.given or [self.problem.with_lam(float(lam)) for lam in lams]
        names = ["×".join(map(str, (*each.signal_shape, *each.code_shape))) for each in problems]
        return [
            self._solved(Case(name, each, self.source.samples(each, split)[:SIGNALS], self.source.readout(each)))
            for name, each in zip(names, problems, strict=True)
        ]

    def meters(self, split: str) -> dict[str, Meter]:
        cases = enumerate(self._cases(split), 1)
        return {f"{k}. {case.name}": Meter(case.problem, case.samples, self.goal, case.readout) for k, case in cases}


@torch.no_grad()
def compare_on_set(networks: dict[str, Network], problems: ProblemSet, settings: dict[str, Any]) -> SetReport:
    first = next(iter(networks.values()))
    rows: list[dict[str, Any]] = []
    pictures = []
    for name, meter in problems.meters("test").items():
        bound = {label: network.on(meter.problem) for label, network in networks.items()}
        results = {label: _result(network, meter) for label, network in bound.items()}
        row = {"name": name, "problem": str(meter.problem), "networks": results}
        if isinstance(meter.problem, Restoration):
            pictures.append(_picture(name, bound, meter))
            row["scores"] = pictures[-1].scores()["scores"]
        else:
            row |= _against_fista(results, meter, first.layers, settings["budget"] or BUDGET)
        rows.append(row)
    spread = ("nmse_db", "median_db", "p99_db", "worst_db")
    means = {
        label: {key: float(np.mean([row["networks"][label][key] for row in rows])) for key in spread}
        | {"worse_than_zero": sum(row["networks"][label]["worse_than_zero"] for row in rows), "layers": network.layers}
        for label, network in networks.items()
    }
    content = {
        "model": first.name,
        "layers": first.layers,
        "target": problems.goal.name,
        "data": problems.source.recipe(),
    }
    return SetReport(content | {"networks": means, "problems": rows}, pictures[:4])


def _result(network: Network, meter: Meter) -> dict[str, Any]:
    b = meter.samples.b
    return {**outcome(network, meter), "seconds_per_signal": seconds(network.encode, b, patience=0.03) / len(b)}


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
        result["iterations"] = next((k for k, error in enumerate(errors, 1) if error <= result["nmse_db"]), None)
    return {"fista_db": errors[layers - 1]}


def _picture(name: str, networks: dict[str, Network], meter: Meter) -> Picture:
    b = meter.samples.b[:1]
    operator = meter.problem.operator.like(b)
    codes = {"adjoint": operator.adjoint(b)} | {label: network.encode(b) for label, network in networks.items()}
    panels = {label: meter.goal.estimate(x, meter.readout)[0].numpy() for label, x in codes.items()}
    return Picture(name, {"truth": meter.reference[0].numpy(), **panels}, measured=True, photograph=True)

"""The problems that a network meets: a fixed one, a family's, one dictionary's at many λ, or the user's own."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from unfold.datasets.source import Case, Samples, Source, from_range
from unfold.datasets.targets import TEST_TOL, TRAINING_TOL, solutions, with_solutions
from unfold.evaluation.metrics import Meter
from unfold.networks.network import Network
from unfold.problems import Problem
from unfold.problems.targets import Target

#: One dictionary is scored at this many λ across its range, on up to SIGNALS signals.
LAM_COUNT, SIGNALS = 6, 256


@dataclass(frozen=True)
class ProblemSet:
    source: Source
    #: Gives the loss and the penalty to a source that varies, and is the problem itself otherwise.
    problem: Problem
    goal: Target
    lams: tuple[float, float] | None = None
    #: The user's own problems, in place of the source's.
    given: Sequence[Problem] = ()
    #: The user's own test samples for a fixed problem, in place of the source's.
    test: Samples | None = None
    _pools: dict[str, Samples] = field(default_factory=dict, repr=False, compare=False)

    @property
    def varies(self) -> bool:
        return bool(self.source.varies or self.lams or self.given)

    def bound(self, network: Network, meter: Meter) -> Network:
        return network.on(meter.problem) if self.varies else network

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

    def meters(self, split: str, progress: bool = False) -> dict[str, Meter]:
        """Each problem with its samples of that split, by name."""
        cases = enumerate(self._cases(split) if self.varies else [self._only_case(split, progress)], 1)
        return {f"{k}. {case.name}": Meter(case.problem, case.samples, self.goal, case.readout) for k, case in cases}

    def _only_case(self, split: str, progress: bool) -> Case:
        problem = self.problem
        samples = self.test if split == "test" and self.test else self.source.samples(problem, split)
        problem.check(samples.b)
        if self.goal.is_solved:
            samples = with_solutions(problem, samples, TEST_TOL if split == "test" else TRAINING_TOL, progress)
        return Case("", problem, samples, self.source.readout(problem))

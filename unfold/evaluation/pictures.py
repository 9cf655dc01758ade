"""Examples for the report: the truth and each method's estimate, side by side."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfold.datasets.application import Application
from unfold.datasets.source import Source
from unfold.errors import optional
from unfold.evaluation.baselines import codes_after
from unfold.evaluation.metrics import LIMIT_DB, Meter, decibels
from unfold.networks.network import Network
from unfold.problems import Problem
from unfold.solvers.methods import METHODS
from unfold.solvers.precision import run
from unfold.solvers.route import finish, has_exact_route
from unfold.solvers.stopping import Stop
from unfold.tensors import to_single

#: "Converged" FISTA in a picture runs to this tolerance, far below what the eye or the PSNR can tell.
PICTURE_TOL, PICTURE_ITERATIONS = 1e-4, 2000
#: Its λ is chosen on as many validation signals as have this many code entries.
CHOICE_ENTRIES = 2**16
#: The search for that λ goes on while a step gains this much.
LEAST_GAIN_DB = 0.05


@dataclass(frozen=True)
class Picture:
    name: str
    #: The reference first, then each estimate.
    panels: dict[str, np.ndarray]
    #: Whether it is an application's picture, which has scores, or just a code.
    measured: bool = False
    photograph: bool = False

    def scores(self) -> dict[str, Any]:
        reference, *_ = self.panels.values()
        return {"name": self.name, "scores": {k: self._score(reference, v) for k, v in list(self.panels.items())[1:]}}

    def _score(self, reference: np.ndarray, estimate: np.ndarray) -> dict[str, float]:
        if not self.photograph:
            return {"nmse_db": float(decibels(np.sum(abs(estimate - reference) ** 2) / np.sum(abs(reference) ** 2)))}
        if np.iscomplexobj(reference):
            reference = abs(reference)
            estimate = abs(estimate)
        peak = float(reference.max()) or 1.0
        estimate = np.nan_to_num(estimate)
        similarity = optional("skimage.metrics", "imaging").structural_similarity(reference, estimate, data_range=peak)
        error = np.mean((estimate - reference) ** 2)
        return {"psnr_db": float(decibels(peak**2 / error)) if error else LIMIT_DB, "ssim": float(similarity)}


def pictures(
    networks: dict[str, Network], source: Source, test: Meter, validation: Meter, fista: dict[str, list[float]]
) -> list[Picture]:
    problem = test.problem
    depth = next(iter(networks.values())).layers
    lams = fista.get("lam", [problem.lam] * depth)[depth - 1 :]
    shallow = problem.with_lam(lams[0])
    encoders: dict[str, Callable[[Tensor], Tensor]] = {
        f"FISTA, {depth} iterations": lambda b: codes_after(shallow, "fista", b, depth)
    }
    if not isinstance(source, Application):
        examples = test.samples[:2]
        codes = {test.goal.label: test.goal.reference(examples)}
        codes |= {name: encode(examples.b) for name, encode in (encoders | _encoders(networks)).items()}
        return [Picture(f"signal {i + 1}", {k: x[i].numpy() for k, x in codes.items()}) for i in range(len(examples))]

    deep = _best_when_converged(validation, lams)
    encoders["FISTA, converged"] = lambda b: _converged(deep, b)
    result = []
    for scene in source.scenes(problem):
        panels = {"truth": scene.truth, source.naive_name: source.reconstruct(problem, scene.measurement, None)}
        for name, encode in (encoders | _encoders(networks)).items():
            panels[name] = source.reconstruct(problem, scene.measurement, encode)
        result.append(Picture(scene.name, panels, measured=True, photograph=source.gives_images))
    return result


def _converged(problem: Problem, b: Tensor) -> Tensor:
    """A picture needs no proof, which on an image's problem would take many times the iterations."""
    if has_exact_route(problem, b):
        return to_single(finish(problem, b, None, PICTURE_TOL, PICTURE_ITERATIONS).x)
    stop = replace(Stop.usual(problem, PICTURE_TOL), confirming_gap=None)
    budgets = torch.full((len(b),), PICTURE_ITERATIONS)
    return run(problem, METHODS["fista_restart"], b, problem.zeros(b), budgets, stop).x


def _best_when_converged(validation: Meter, lams: list[float]) -> Problem:
    """A λ that is good for a count of iterations may rely on stopping early, so the choice is made again."""
    count = max(2, CHOICE_ENTRIES // math.prod(validation.problem.code_shape))
    few = replace(validation, samples=validation.samples[:count])
    if validation.goal.is_solved or not few.problem.penalty.uses_lam:
        return few.problem

    @cache
    def error(lam: float) -> float:
        return few.nmse_db(_converged(few.problem.with_lam(lam), few.samples.b))

    best = min(lams, key=error)
    for factor in (2, 0.5):
        while error(best * factor) < error(best) - LEAST_GAIN_DB:
            best *= factor
    return few.problem.with_lam(best)


def _encoders(networks: dict[str, Network]) -> dict[str, Callable[[Tensor], Tensor]]:
    return {name: network.encode for name, network in networks.items()}

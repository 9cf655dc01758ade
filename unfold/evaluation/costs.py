"""What each solver spends to match a network: iterations, products and measured time."""

import math
import time
from collections.abc import Callable
from typing import Any

from torch import Tensor

from unfold.evaluation.baselines import codes_after
from unfold.evaluation.metrics import Meter
from unfold.problems import Problem
from unfold.solvers.fused import fits_kernels

Curves = dict[str, list[float]]
#: A long run is timed on fewer signals: so many iterations in all, but enough signals to fill both threads' blocks.
MOST_ITERATIONS, FEWEST_SIGNALS = 500_000, 256

#: Test signals on which a fused kernel's time is measured.
TIMED_SIGNALS = 1000


def timed_signals(test: Meter) -> Tensor:
    b = test.samples.b
    return b[:TIMED_SIGNALS] if fits_kernels(test.problem, b) else test.few().samples.b


def seconds(call: Callable[..., object], *arguments: Any, patience: float = 0.25) -> float:
    """The best of several runs, or one run of a long call. The caller has compiled its kernel before."""
    times: list[float] = []
    while len(times) < 9 and sum(times) < patience:
        began = time.perf_counter()
        call(*arguments)
        times.append(time.perf_counter() - began)
    return min(times)


def iterations_to_match(errors: list[float], goal: float) -> int | None:
    return next((k for k, error in enumerate(errors, 1) if error <= goal), None)


def solver_times(problem: Problem, solver: str, curves: Curves, b: Tensor, counts: set[int]) -> dict[int, float]:
    """Seconds for each signal, at each count of iterations."""

    def at(k: int) -> Problem:
        return problem.with_lam(curves["lam"][k - 1]) if "lam" in curves else problem

    def per_signal(k: int) -> float:
        timed = b[: max(FEWEST_SIGNALS, MOST_ITERATIONS // k)]
        return seconds(codes_after, at(k), solver, timed, k) / len(timed)

    codes_after(problem, solver, b, 1)
    return {k: per_signal(k) for k in sorted(counts)}


def cost_to_match(iterations: int | None, times: dict[int, float], network: dict[str, Any]) -> dict[str, Any]:
    if iterations is None:
        return dict.fromkeys(("iterations", "products", "seconds_per_signal", "break_even_signals"))
    saved = times[iterations] - network["seconds_per_signal"]
    training = network["training_seconds"]
    return {
        "iterations": iterations,
        "products": 2 * iterations,
        "seconds_per_signal": times[iterations],
        "break_even_signals": math.ceil(training / saved) if saved > 0 and training is not None else None,
    }

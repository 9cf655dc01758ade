"""Turn a slow sparse solver into a fast learned one."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from unfold.data.sparse_coding import Data
    from unfold.errors import ConvergenceWarning, InputError
    from unfold.evaluation.compare import evaluate
    from unfold.networks.network import Network
    from unfold.networks.saving import load, save
    from unfold.problems import Lasso, Problem
    from unfold.solvers.api import solve, solve_path
    from unfold.solvers.solution import Solution
    from unfold.training.run import train

__version__ = "0.1.0"
__all__ = [
    "ConvergenceWarning", "Data", "InputError", "Lasso", "Network", "Problem", "Solution",
    "evaluate", "load", "save", "solve", "solve_path", "train",
]  # fmt: skip

# Names load on first use, so that `unfold --help` needs no PyTorch and `solve` no Lightning.
_HOMES = {
    "data.sparse_coding": ("Data",),
    "errors": ("ConvergenceWarning", "InputError"),
    "evaluation.compare": ("evaluate",),
    "networks.network": ("Network",),
    "networks.saving": ("load", "save"),
    "problems": ("Lasso", "Problem"),
    "solvers.api": ("solve", "solve_path"),
    "solvers.solution": ("Solution",),
    "training.run": ("train",),
}


def __getattr__(name: str) -> Any:
    if name in ("problems", "solvers", "applications"):
        return importlib.import_module(f"unfold.{name}")
    for module, names in _HOMES.items():
        if name in names:
            globals()[name] = getattr(importlib.import_module(f"unfold.{module}"), name)
            return globals()[name]
    raise AttributeError(f"module 'unfold' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})

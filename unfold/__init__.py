"""Turn a slow sparse solver into a fast learned one."""

import importlib
import os
from typing import TYPE_CHECKING, Any

from unfold import moved

if TYPE_CHECKING:
    from unfold.api.coding_layer import SparseCoding
    from unfold.api.learn_dictionary import learn_dictionary
    from unfold.api.recover import recover
    from unfold.api.solve import solve, solve_path
    from unfold.datasets.sparse_coding import Data
    from unfold.errors import ConvergenceWarning, InputError
    from unfold.evaluation.api import evaluate
    from unfold.networks.network import Network
    from unfold.networks.saving import load, save
    from unfold.problems import Lasso, Problem
    from unfold.solvers.solution import Solution
    from unfold.training.run import train

__version__ = "0.3.0"
_IMPORTED_IN = os.getpid()
moved.install()
__all__ = [
    "ConvergenceWarning", "Data", "InputError", "Lasso", "Network", "Problem", "Solution", "SparseCoding",
    "evaluate", "learn_dictionary", "load", "recover", "save", "solve", "solve_path", "train",
]  # fmt: skip

# Names load on first use, so that `unfold --help` needs no PyTorch and `solve` no Lightning.
_HOMES = {
    "datasets.sparse_coding": ("Data",),
    "api.coding_layer": ("SparseCoding",),
    "api.learn_dictionary": ("learn_dictionary",),
    "api.recover": ("recover",),
    "errors": ("ConvergenceWarning", "InputError"),
    "evaluation.api": ("evaluate",),
    "networks.network": ("Network",),
    "networks.saving": ("load", "save"),
    "problems": ("Lasso", "Problem"),
    "api.solve": ("solve", "solve_path"),
    "solvers.solution": ("Solution",),
    "training.run": ("train",),
}


def __getattr__(name: str) -> Any:
    if name in ("problems", "solvers", "applications", "imaging"):
        return importlib.import_module(f"unfold.{name}")
    for module, names in _HOMES.items():
        if name in names:
            globals()[name] = getattr(importlib.import_module(f"unfold.{module}"), name)
            return globals()[name]
    raise AttributeError(f"module 'unfold' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})

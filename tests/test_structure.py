"""The direction of imports, and what `help()` shows."""

import ast
import doctest
import importlib
import inspect
from pathlib import Path

import numpy as np
import pytest
import torch

import unfold
import unfold.sklearn
from unfold import applications, imaging, moved, problems, solvers

PACKAGE = Path(unfold.__file__).parent
# Each may import only from those before it.
ORDER = [
    "moved", "errors", "storage", "tensors", "settings", "shield", "kernels", "problems", "solvers", "priors",
    "networks", "dictionaries", "io", "api", "imaging", "datasets", "reconstruction", "evaluation", "training",
    "sklearn", "cli",
]  # fmt: skip


def imports(path):
    """The modules that a file imports, but for those that only its annotations need."""
    tree = ast.parse(path.read_text(encoding="utf-8"))
    tree.body = [node for node in tree.body if "TYPE_CHECKING:" not in ast.unparse(node)[:20]]
    nodes = [node for node in ast.walk(tree) if isinstance(node, ast.ImportFrom) and node.module.startswith("unfold")]
    return {name for node in nodes for name in (node.module, *(f"{node.module}.{each.name}" for each in node.names))}


MODULES = {".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts): path for path in PACKAGE.rglob("*.py")}


def test_imports_point_one_way():
    wrong = [
        (module, other)
        for module, path in MODULES.items()
        for other in imports(path) & MODULES.keys()
        if not module.startswith("unfold.__") and ORDER.index(other.split(".")[1]) > ORDER.index(module.split(".")[1])
    ]
    assert not wrong


def test_no_modules_import_each_other():
    from graphlib import TopologicalSorter

    graph = {module: imports(path) & MODULES.keys() for module, path in MODULES.items()}
    assert len(list(TopologicalSorter(graph).static_order())) == len(MODULES) > 100


def test_the_import_paths_of_earlier_releases_give_the_same_modules():
    for old, new in moved.MOVED.items():
        assert importlib.import_module(f"unfold.{old}") is importlib.import_module(f"unfold.{new}")


PUBLIC = {
    name: getattr(module, name)
    for module in (unfold, problems, solvers, imaging, applications, unfold.sklearn)
    for name in module.__all__
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", PUBLIC)
def test_every_public_name_explains_its_arguments_and_has_an_example_that_runs(name):
    thing = PUBLIC[name]
    is_own = inspect.isfunction(thing) or {"__init__", "__new__"} & vars(thing).keys()
    for argument in inspect.signature(thing).parameters if is_own and name != "Status" else ():
        assert f"{argument}:" in thing.__doc__ or argument == "shape", argument
    names = {"np": np, "torch": torch, "unfold": unfold, "problems": problems}
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    for test in doctest.DocTestFinder().find(thing, name, globs=names):
        runner.run(test)
    assert runner.tries and not runner.failures

"""Builds the problem that the `operator`, `loss` and `penalty` groups describe."""

import inspect
import math
from typing import Any

from unfold import problems
from unfold.cli.objects import TARGET, called, made
from unfold.datasets.source import Source, check_range
from unfold.datasets.sparse_coding import Data
from unfold.errors import InputError, choose, first_line
from unfold.io.files import is_array_file
from unfold.io.layout import read_dictionary, read_filters, read_matrix, read_rows, read_tensor
from unfold.io.names import Labels, names_of, shared
from unfold.io.tables import Names
from unfold.networks.network import Network
from unfold.networks.saving import load
from unfold.problems import Problem
from unfold.problems.external import as_operator
from unfold.problems.targets import as_target

USUAL_LAM = 0.1
_PARTS = {name: getattr(problems, name) for name in problems.__all__}


def part_from(group: str, settings: Any, shape: tuple[int, ...] | None = None, atoms: Labels = None) -> Any:
    """The class that `name` names, called with the other keys. Files become arrays, and `shape` is filled in."""
    if is_array_file(settings):
        if atoms and shape and any(shared(names, atoms) for names in names_of(settings)):
            return read_rows(settings, shape, "auto", group, atoms).squeeze(0)
        if group == "operator.matrix" and hasattr(matrix := read_matrix(settings, group), "tocsr"):
            return matrix
        array = read_filters(settings) if group.endswith(".filters") else read_tensor(settings, group)
        return array.flatten() if array.dim() == 2 and 1 in array.shape else array
    if not isinstance(settings, dict):
        if settings == "???":
            raise InputError(f"{group}= is missing: give it a value.")
        return settings
    if TARGET in settings and not str(settings[TARGET]).startswith("unfold.problems."):
        return made(group, settings)
    if TARGET in settings:  # the package's own parts take files by their names
        return called(group, {key: part_from(f"{group}.{key}", value, shape) for key, value in settings.items()})
    kind = choose(f"{group}.name", settings.get("name"), _PARTS)
    arguments = {
        key: part_from(f"{group}.{key}", value, shape, atoms) for key, value in settings.items() if key != "name"
    }
    if kind is problems.Dense and hasattr(arguments.get("matrix"), "tocsr"):
        return as_operator(arguments["matrix"])
    if "shape" in inspect.signature(kind).parameters:
        arguments.setdefault("shape", shape)
    try:
        return kind(**arguments)
    except TypeError as error:
        raise InputError(
            f"the keys under {group} do not make a {kind.__name__} ({first_line(error)}): check them."
        ) from error


def build_problem(config: dict[str, Any], source: Source, own: Problem | None = None) -> Problem:
    """`own`, or else the data's problem, with the parts that the configuration replaces."""
    operator = part_from("operator", config.get("operator"))
    lam = _typical_lam(config)
    if operator is not None:
        own = Problem(operator, own and own.loss, own and own.penalty, own.lam if own else lam)  # type: ignore[arg-type]
    own = own or source.problem(lam)
    atoms = names_in(config, source).columns
    loss, penalty = (part_from(group, config.get(group), own.code_shape, atoms) for group in ("loss", "penalty"))
    return (
        Problem(own.operator, loss or own.loss, penalty or own.penalty, config_lam(config)) if loss or penalty else own
    )


def names_in(config: dict[str, Any], source: Source) -> Names:
    """Those of the dictionary's rows and atoms."""
    matrix = (config.get("operator") or {}).get("matrix")
    return names_of(matrix) if config.get("operator") or not isinstance(source, Data) else source.names


def _typical_lam(config: dict[str, Any]) -> float:
    lam = config_lam(config)
    return 1.0 if lam == 0 and config.get("penalty") else lam  # a constraint needs none


def config_lam(config: dict[str, Any]) -> float:
    """λ, or one from its range. For the truth, training chooses its own."""
    if not as_target(config.get("target", "solution")).is_solved:
        return 1.0
    if not isinstance(config["lam"], list) or "target" not in config:
        return config["lam"]
    check_range("lam", config["lam"], 0, math.inf, "above 0")
    return math.sqrt(math.prod(config["lam"]))


def bound_network(config: dict[str, Any], parts: dict[str, Any]) -> Network:
    """The checkpoint with the user's `parts`, and the dictionary, λ and penalty that the configuration replaces."""
    if TARGET in (config.get("penalty") or {}):
        parts = parts | {"penalty": made("penalty", config.pop("penalty"))}
    network = load(str(config["checkpoint"]), **parts)
    own = network.problem
    dictionary = config["data"]["dictionary"]
    lam = config["lam"]
    if lam is not None and not network.goal.is_solved:
        raise InputError(f"this {network.name} estimates true codes, and has no λ: leave out lam=.")
    if network.name in ("conv_lfista", "blind_denoiser"):
        raise InputError(f"{config['checkpoint']} is a prior for images: give it to `unfold reconstruct`.")
    if own is None and dictionary is None:
        raise InputError(f"{config['checkpoint']} holds no dictionary: add data.dictionary=FILE.")
    if dictionary is None and lam is None and not config.get("penalty"):
        return network
    lam = (USUAL_LAM if own is None else own.lam) if lam is None else lam
    operator = own.operator if dictionary is None else read_dictionary(str(dictionary), config.get("input"))
    problem = Problem(operator, own and own.loss, own and own.penalty, lam)  # type: ignore[arg-type]
    penalty = part_from("penalty", config.get("penalty"), problem.code_shape)
    network = network.on(Problem(problem.operator, problem.loss, penalty, lam) if penalty else problem)
    if dictionary is not None:  # what it was trained on no longer tells of its signals
        network.provenance = {}
    return network

"""A network's constructor as JSON. Code is never stored: a mark takes its place, and the user passes it again."""

import json
from typing import Any

from torch import Tensor

from unfold.errors import InputError, unknown
from unfold.networks.network import Network
from unfold.networks.registry import NETWORKS, USERS_CLASSES
from unfold.problems import Problem
from unfold.problems.part import describe, rebuild

SLOTS = ("operator", "loss", "penalty")
#: The key of a mark, whose value says what was there.
GIVEN = "given_by_the_user"


def _is_mark(value: Any) -> bool:
    return isinstance(value, dict) and GIVEN in value


def described_option(value: Any) -> Any:
    value = value.item() if getattr(value, "ndim", None) == 0 and not isinstance(value, Tensor) else value
    try:
        json.dumps(value)
    except TypeError:
        return {GIVEN: getattr(value, "__name__", type(value).__name__)}
    return value


def described_problem(problem: Problem | None, tensors: dict[str, Tensor]) -> Any:
    if problem is None:
        return None
    arguments: dict[str, Any] = {"lam": problem.lam}
    for slot in SLOTS:
        arrays: dict[str, Tensor] = {}
        try:
            arguments[slot] = describe(getattr(problem, slot), arrays, f"problem.{slot}")
            tensors |= arrays
        except InputError:
            arguments[slot] = {GIVEN: str(getattr(problem, slot)), "shapes": [problem.code_shape, problem.signal_shape]}
    if type(problem).stored_as is Problem.stored_as and type(problem) is not Problem:  # it has arguments of its own
        return describe(problem, tensors)
    return {"class": "Problem", "arguments": arguments}


def _slots(description: dict[str, Any]) -> dict[str, Any]:
    arguments = (description["problem"] or {}).get("arguments", {})
    return {slot: arguments[slot] for slot in SLOTS if slot in arguments}


def missing_parts(description: dict[str, Any]) -> dict[str, str]:
    """What was there, by the names under which it must be passed again."""
    entries = _slots(description) | description["options"]
    return {name: str(value[GIVEN]) for name, value in entries.items() if _is_mark(value)}


def rebuilt_network(
    description: dict[str, Any], tensors: dict[str, Tensor], parts: dict[str, Any], source: str
) -> tuple[Network, dict[str, Any]]:
    """The untrained network, and those of the `parts` that replace built-in ones which the file holds."""
    parts = {name: part for name, part in parts.items() if part is not None}
    missing = missing_parts(description)
    for name in parts.keys() - {"model", *SLOTS, *missing}:
        raise unknown("part of this model", name, ["model", *SLOTS, *missing])
    if absent := [name for name in missing if name not in parts]:
        raise InputError(
            f"{source} does not hold your own code ({', '.join(missing[name] for name in absent)}): pass "
            f"{' and '.join(f'{name}=' for name in absent)} again, to unfold.load or with --config-dir to the command."
        )
    slots = _slots(description)
    own = {slot for slot, entry in slots.items() if _is_mark(entry) or entry["class"].startswith("user.")}
    given = {slot: parts[slot] for slot in own if slot in parts}
    problem = description["problem"]
    if given:
        held = {name: rebuild(item, tensors) for name, item in problem["arguments"].items() if name not in given}
        problem = Problem(**held, **given)
    else:
        problem = rebuild(problem, tensors)
    kind = _class_of(description["model"], parts.get("model"), source)
    shapes = slots["operator"].get("shapes") if "operator" in given else None
    if shapes and kind.needs_problem and list(map(tuple, shapes)) != [problem.code_shape, problem.signal_shape]:
        raise InputError(
            f"{source} was trained from codes of shape {tuple(shapes[0])} to signals of {tuple(shapes[1])}, not on "
            f"{problem}: pass the operator of the training, and then move the network with .on(problem)."
        )
    options = {name: parts[name] if _is_mark(value) else value for name, value in description["options"].items()}
    network = kind(problem, description["layers"], description["target"], **options)
    return network, {slot: parts[slot] for slot in SLOTS if slot in parts and slot not in own}


def _class_of(name: str, given: Any, source: str) -> type[Network]:
    kind = NETWORKS.get(name) or USERS_CLASSES.get(name) if given is None else given
    if kind is None:
        raise InputError(
            f"{source} is a network of your own class ({name.removeprefix('user.')}): import or define it before "
            "loading, or pass model= again with --config-dir to the command."
        )
    if not (isinstance(kind, type) and issubclass(kind, Network)) or name not in (kind.name, f"user.{kind.__name__}"):
        raise InputError(f"{source} is a {name.removeprefix('user.')}, not {given!r}: pass that class as model=.")
    return kind


def with_parts(problem: Problem | None, parts: dict[str, Any]) -> Problem:
    if problem is None and "operator" not in parts:
        raise InputError("this network holds no problem: pass operator= too, or call its .on(problem).")
    held: dict[str, Any] = {} if problem is None else {slot: getattr(problem, slot) for slot in (*SLOTS, "lam")}
    return Problem(**held | parts)

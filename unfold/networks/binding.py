"""Ties weights to a problem: the checks that they fit, and the change to unit columns and back."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeVar

from torch import Tensor, nn

from unfold.errors import InputError
from unfold.problems import Problem
from unfold.problems.checks import are_same
from unfold.storage import check_fits
from unfold.tensors import cast

if TYPE_CHECKING:
    from unfold.networks.network import Network

Kind = TypeVar("Kind", bound="Network")


#: The name of the submodule that holds what the problem learns.
PARTS = "problem_parts"


class Parts(nn.Module):
    """The modules and parameters of a problem, so that they train, and are saved, with a network."""

    def __init__(self, learnable: dict[str, nn.Module | nn.Parameter]) -> None:
        super().__init__()
        for path, value in learnable.items():
            setattr(self, path, value)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "Parts":
        """They follow the network's device, but keep the user's precision: the problem's working copy casts them."""
        return super()._apply(lambda values: values.to(fn(values).device), recurse)


@dataclass(frozen=True)
class Binding:
    problem: Problem
    #: The problem that the layers see: for most networks, the user's with unit columns.
    unit_problem: Problem
    #: What the columns were divided by.
    lengths: Tensor | None = None

    @classmethod
    def of(cls, network: "Network", problem: Problem) -> "Binding":
        if not isinstance(problem, Problem):
            raise InputError(f"a network runs on a problem, not a {type(problem).__name__}: give Lasso(A, lam).")
        check_fits("model.layers × the code", (network.layers, *problem.code_shape))
        network.check_problem(problem)
        if not network.equilibrates:
            return cls(problem.original, problem.original)
        return cls(problem.original, network.goal.unit_problem(problem), problem.original.column_lengths)

    def to_users_scale(self, x: Tensor) -> Tensor:
        return x if self.lengths is None else x / cast(self.lengths, x.dtype).to(x.device)

    def to_unit_scale(self, x: Tensor) -> Tensor:
        return x if self.lengths is None else x * cast(self.lengths, x.dtype).to(x.device)


def in_precision(network: Kind, like: Tensor) -> Kind:
    """As `to`, which would drop the imaginary parts of complex parameters."""

    def moved(values: Tensor) -> Tensor:
        is_inexact = values.is_floating_point() or values.is_complex()
        return (cast(values, like.dtype) if is_inexact else values).to(like.device)

    return network._apply(moved)


def own_state(network: "Network") -> dict[str, Tensor]:
    state = network.state_dict(keep_vars=True)
    return {name: values for name, values in state.items() if not name.startswith(f"{PARTS}.")}


def rebound(network: Kind, problem: Problem) -> Kind:
    """A network for `problem` whose parameters are those of `network`, not copies."""
    if not network.goal.is_solved and network.needs_problem and isinstance(problem, Problem):
        problem = problem.with_lam(network.problem.lam)  # only a unit for its thresholds, which were learned around it
    if not network.needs_problem:  # it derives nothing from its problem
        twin = copy.copy(network)
        for name, value in vars(network).items():
            if isinstance(value, dict | set):
                vars(twin)[name] = copy.copy(value)
        twin.bind(problem)
        return twin
    twin = type(network)(problem, network.layers, network.target, **network.options)
    _check_portable(network, twin)
    in_precision(twin, network.first_weights)
    for name, weights in own_state(network).items():
        path, _, attribute = name.rpartition(".")
        setattr(twin.get_submodule(path), attribute, weights)
    twin.provenance = dict(network.provenance)
    twin.guarded = network.guarded
    return twin.train(network.training)


def _check_portable(network: "Network", twin: "Network") -> None:
    old = network.problem
    new = twin.problem
    shapes, wanted = ({name: weights.shape for name, weights in own_state(each).items()} for each in (network, twin))
    if shapes != wanted:
        raise InputError(
            f"the weights of {network.name} have the size of {old}, and do not fit {new}: "
            "train again, or use any_lasso."
        )
    if network.matrices() and not are_same(old.operator, new.operator):
        raise InputError(f"{network.name} has learned matrices for its own dictionary: train again, or use any_lasso.")
    if network.goal.is_solved and not network.follows_lam and old.lam != new.lam:
        raise InputError(
            f"{network.name} has learned its thresholds for lam={old.lam:g}: train again, or use any_lasso."
        )

"""Ties weights to a problem: the checks that they fit, and the change to unit columns and back."""

import copy
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeVar

from torch import Tensor

from unfold.errors import InputError
from unfold.problems import Problem
from unfold.problems.part import fingerprint
from unfold.storage import check_fits
from unfold.tensors import cast

if TYPE_CHECKING:
    from unfold.networks.network import Network

Kind = TypeVar("Kind", bound="Network")


@dataclass(frozen=True)
class Binding:
    problem: Problem
    #: The problem that the layers see: the user's, with unit columns.
    unit_problem: Problem

    @classmethod
    def of(cls, network: "Network", problem: Problem) -> "Binding":
        if not isinstance(problem, Problem):
            raise InputError(f"a network runs on a problem, not a {type(problem).__name__}: give Lasso(A, lam).")
        check_fits("model.layers × the code", (network.layers, *problem.code_shape))
        network.check_problem(problem)
        return cls(problem.original, network.goal.unit_problem(problem))

    def to_users_scale(self, x: Tensor) -> Tensor:
        lengths = self.problem.column_lengths
        return x if lengths is None else x / cast(lengths, x.dtype).to(x.device)

    def to_unit_scale(self, x: Tensor) -> Tensor:
        lengths = self.problem.column_lengths
        return x if lengths is None else x * cast(lengths, x.dtype).to(x.device)


def rebound(network: Kind, problem: Problem) -> Kind:
    """A network for `problem` whose parameters are those of `network`, not copies."""
    if not network.needs_problem:  # it derives nothing from its problem
        twin = copy.copy(network)
        for name, value in vars(network).items():
            if isinstance(value, dict | set):
                vars(twin)[name] = copy.copy(value)
        twin.bind(problem)
        return twin
    twin = type(network)(problem, network.layers, network.target, **network.options)
    _check_portable(network, twin)
    reference = next(network.parameters())
    twin.to(reference.device, reference.dtype)
    for name, weights in network.state_dict(keep_vars=True).items():
        path, _, attribute = name.rpartition(".")
        setattr(twin.get_submodule(path), attribute, weights)
    twin.provenance = dict(network.provenance)
    return twin.train(network.training)


def _check_portable(network: "Network", twin: "Network") -> None:
    old = network.problem
    new = twin.problem
    shapes, wanted = ({name: weights.shape for name, weights in each.state_dict().items()} for each in (network, twin))
    if shapes != wanted:
        raise InputError(
            f"the weights of {network.name} have the size of {old}, and do not fit {new}: "
            "train again, or use any_lasso."
        )
    if (
        network.matrices()
        and old.operator is not new.operator
        and fingerprint(old.operator) != fingerprint(new.operator)
    ):
        raise InputError(f"{network.name} has learned matrices for its own dictionary: train again, or use any_lasso.")
    if network.goal.is_solved and not network.follows_lam and old.lam != new.lam:
        raise InputError(
            f"{network.name} has learned its thresholds for lam={old.lam:g}: train again, or use any_lasso."
        )

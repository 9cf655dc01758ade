"""One step before training, in which whatever is wrong with a user's own parts shows, and is said in one line."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from copy import deepcopy

import torch
from torch import Tensor, nn

from unfold.errors import InputError, first_line
from unfold.networks.binding import PARTS
from unfold.networks.network import Network
from unfold.problems import Linear, Problem
from unfold.problems.adjoints import nodes_behind
from unfold.problems.part import Part
from unfold.training.batches import Batch
from unfold.training.module import Unfolded


@contextmanager
def failures_explained(has_users_code: bool) -> Iterator[None]:
    try:
        yield
    except (InputError, OSError, MemoryError):
        raise
    except Exception as error:
        if not has_users_code:
            raise
        raise InputError(
            f"a part of your own fails on the first batch ({type(error).__name__}: {first_line(error)}): correct it."
        ) from error


def has_users_code(network: Network) -> bool:
    is_own_class = not type(network).__module__.startswith("unfold.")
    return is_own_class or any(map(callable, network.options.values())) or network.problem.has_user_part


def _leaves(value: Tensor) -> list[Tensor]:
    """The tensors that gradients of `value` would reach, but for those from which autograd takes an adjoint."""
    leaves = (node.variable for node in nodes_behind(value) if hasattr(node, "variable"))
    return [leaf for leaf in leaves if not hasattr(leaf, "is_probe")]


def rehearse(module: Unfolded, batch: Batch) -> None:
    """Refuse a part that fails or cannot learn. The network is left as it was."""
    network = module.network if batch.problem is None else module.network.on(batch.problem)
    state = deepcopy(module.state_dict())
    with torch.enable_grad():
        loss = module.batch_loss(network, batch, network.depth)
        reached = {id(leaf) for leaf in _leaves(loss)}
        used = set(reached)
        if isinstance(operator := network.problem.operator, Linear):  # with an adjoint, no gradient enters it
            used |= {id(leaf) for leaf in _leaves(operator.unwrapped(network.problem.zeros(batch.b)))}
        if used - {id(parameter) for parameter in module.parameters()}:
            raise InputError(
                "a part uses a tensor that requires gradients, but is no parameter of that part, so it could neither "
                "learn nor be saved: make the part a module that holds it as an nn.Parameter, or detach it."
            )
        if not reached or loss.is_complex():
            raise InputError("the loss is complex, or no gradient reaches a parameter: look for detach, item or NumPy.")
        loss.backward()
    module.zero_grad()
    module.load_state_dict(state)
    idle = [name for name, each in network.named_parameters() if each.requires_grad and id(each) not in reached]
    given = (PARTS, *(name for name, option in network.options.items() if isinstance(option, nn.Module)))
    for name in (name for name in idle if name.partition(".")[0] in given):
        raise InputError(
            f"{name.removeprefix(f'{PARTS}.').replace('/', '.')} gets no gradient in {network.name}, so it cannot "
            "learn: use it differentiably in the layers, or freeze it with requires_grad_(False)."
        )
    if idle and not type(network).__module__.startswith("unfold."):
        warnings.warn(f"these parameters get no gradient, and will not learn: {', '.join(idle)}.", stacklevel=1)


def warn_of_copied_parameters(problem: Problem) -> None:
    """Built-in parts keep constant copies of their arrays."""

    def check(part: Part) -> None:
        args, kwargs = part._call
        is_built_in = not part._name().startswith("user.")
        if is_built_in and any(
            isinstance(each, nn.Parameter) and each.requires_grad for each in (*args, *kwargs.values())
        ):
            warnings.warn(
                f"{part} keeps a constant copy of the parameter that it was given, which will not learn. For that, "
                "use a module in problems.Linear, or a Penalty of your own.",
                stacklevel=1,
            )
        for inner in part._attributes().values():
            if isinstance(inner, Part):
                check(inner)

    check(problem)

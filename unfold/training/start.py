"""Where a run starts: its problem, and its network, fitted to the data or taken from a checkpoint."""

import warnings
from copy import deepcopy
from typing import Any

import torch

from unfold.datasets.presets import source_from
from unfold.datasets.source import Source
from unfold.datasets.sparse_coding import Data
from unfold.errors import InputError
from unfold.evaluation.baselines import LambdaSearch
from unfold.evaluation.metrics import Meter
from unfold.networks.binding import in_precision
from unfold.networks.encoding import evaluating
from unfold.networks.network import Network
from unfold.problems import LeastSquares, Problem
from unfold.problems.targets import as_target
from unfold.settings import is_gone
from unfold.tensors import energy

#: The guard is turned off if true codes with this share of all their energy leave over half of their signal's.
MOST_MISFITS = 0.01


def options_of_checkpoint(start: Network, kind: Any, target: str | None, given: dict[str, Any]) -> dict[str, Any]:
    """The checkpoint's options, which the call may repeat but not change. Code may be passed again."""
    own = {"layers": start.layers, **start.options}
    fitted = {"search": own["search"] is not False} if "search" in own else {}  # the values of a search stand for true
    kept = {key: value for key, value in given.items() if not callable(own.get(key))}
    changed = [f"model.{key}" for key, value in kept.items() if value not in (own.get(key), (own | fitted).get(key))]
    changed += ["model"] * (kind not in (None, start.name, type(start), "auto" * ("choice" in start.provenance)))
    changed += ["target"] * (target is not None and as_target(target) is not as_target(start.target))
    if changed:
        raise InputError(f"{changed[0]} differs from the checkpoint's: leave it out, or train without checkpoint.")
    return own


def data_of_checkpoint(start: Network) -> Source | None:
    """The data that a network with a problem of its own was trained on."""
    if start.problem is None:
        return None
    settings = start.provenance.get("data", {"kind": Data.kind})
    source = source_from(settings)
    for key in settings.keys() - set(source.operator_keys):
        if is_gone(settings[key]):
            raise InputError(f"the checkpoint's data.{key} was in memory, and is gone: give the data to fine-tune on.")
    return source


def first_problem(source: Source, start: Network | None, lam: float | None, is_solved: bool) -> Problem:
    """The data's problem. A checkpoint keeps its λ, loss and penalty, and its operator unless the data have another."""
    own = None if start is None or source.varies else start.problem
    if own is None or start is None:
        return source.problem((0.1 if lam is None else lam) if is_solved else 1.0)
    lam = own.lam if lam is None or not is_solved else lam
    before = start.provenance.get("data", Data().recipe())
    settings = {key: getattr(source, key) for key in source.operator_keys}
    is_in_memory = any(is_gone(source.recipe()[key]) and not is_gone(value) for key, value in settings.items())
    is_repeated = (
        all(source.recipe()[key] == before.get(key) for key in ("kind", "seed", *settings)) and not is_in_memory
    )
    has_none = isinstance(source, Data) and not source.synthetic and source.dictionary is source.operator is None
    if is_repeated or has_none:
        return own.with_lam(lam)
    problem = source.problem(lam)
    return Problem(problem.operator, own.loss, own.penalty, lam) if isinstance(source, Data) else problem


def copy_on(start: Network, problem: Problem) -> Network:
    """The checkpoint's copy, to fine-tune on this problem, which then shares no parameter with the checkpoint."""
    held = {id(part) for part in start.problem.held_modules().values()} if start.problem else set()
    is_shared = any(id(part) in held for part in problem.held_modules().values())
    network = in_precision(deepcopy(start), torch.zeros(())).on(deepcopy(problem) if is_shared else problem)
    network.provenance = {key: start.provenance[key] for key in ("choice",) if key in start.provenance}
    return network


@torch.no_grad()
def calibrated(network: Network, validation: Meter) -> Network:
    """The untrained network, fitted to the data."""
    few = validation.few()
    if not network.goal.is_solved and network.needs_problem and network.options.get("prox") is None:
        lam = LambdaSearch(few, "fista").best(network.layers)  # start from the λ with which FISTA does best
        network = type(network)(network.problem.with_lam(lam), network.layers, network.target, **network.options)
    bound = network if validation.problem.operator is network.problem.operator else network.on(validation.problem)
    in_code_space = network.goal.is_solved or validation.readout is None
    codes = bound.binding.to_unit_scale(network.goal.reference(few.samples)) if in_code_space else None
    with evaluating(bound):
        bound.calibrate(few.samples.b, codes)
    network.options = bound.options
    return network


@torch.no_grad()
def guard_would_harm(validation: Meter) -> bool:
    """Whether good codes could fit their signals worse than zero does, as under a gain that the operator lacks."""
    problem = validation.problem
    if validation.goal.is_solved or validation.readout is not None or type(problem.loss) is not LeastSquares:
        return False
    if problem.operator.weights_to_learn():
        return True
    b = validation.samples.b
    misfits = 2 * problem.loss.value(problem.operator.like(b)(validation.reference), b)
    is_poor = (misfits > energy(b) / 2).numpy() & (validation.energies > 0)
    would_harm = bool(validation.energies[is_poor].sum() > MOST_MISFITS * validation.energies.sum())
    if would_harm:
        warnings.warn(
            f"the true codes explain under half of {is_poor.sum()} of {len(b)} signals, so the guard that zeroes badly "
            "fitting codes is off. If that is not noise, check the operator's scale and sign.",
            stacklevel=1,
        )
    return would_harm

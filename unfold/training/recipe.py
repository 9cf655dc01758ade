"""The keys under `training.`, and the optimiser that they make."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from unfold.errors import InputError, check_choice, check_count, check_positive, first_line
from unfold.networks.network import Network
from unfold.training.muon import AdamWithMuon

RATES = ("learning_rate", "matrix_learning_rate", "layer_learning_rate", "part_learning_rate", "filter_learning_rate")


@dataclass(frozen=True)
class Recipe:
    criterion: str | Callable[[Tensor, Tensor], Tensor]
    optimizer: Callable[[list[nn.Parameter]], Any] | None
    schedule: str
    batch_size: int
    candidates: int | None
    learning_rate: float
    matrix_learning_rate: float
    #: None for a run from before format 3, whose layers learn with the matrices and the scalars.
    layer_learning_rate: float | None
    part_learning_rate: float
    filter_learning_rate: float
    warm_up: float
    decay: str
    side_weight: float
    median_weight: float
    least_error: float

    def __post_init__(self) -> None:
        if isinstance(self.criterion, type):
            raise InputError(f"training.criterion is a class: give an instance, as {self.criterion.__name__}().")
        if not callable(self.criterion):
            check_choice("training.criterion", self.criterion, "targets", "objective")
        if not (self.optimizer is None or callable(self.optimizer)):
            raise InputError(
                "training.optimizer must be a function from the parameters to an optimiser: "
                "give a functools.partial, or in a YAML add _partial_: true."
            )
        check_choice("training.schedule", self.schedule, "joint", "layerwise")
        check_choice("training.decay", self.decay, "cosine", "linear")
        check_count("training.batch_size", self.batch_size)
        if self.candidates is not None:
            check_count("training.candidates", self.candidates)
        check_positive("training.learning_rate", self.learning_rate)
        for key in (*RATES, "side_weight", "median_weight", "least_error"):
            if key != "layer_learning_rate" or self.layer_learning_rate is not None:
                check_positive(f"training.{key}", getattr(self, key), or_zero=True)
        if check_positive("training.warm_up", self.warm_up) > 0.5:
            raise InputError(f"training.warm_up is {self.warm_up}: give a share of the steps of at most 0.5.")

    @property
    def has_targets(self) -> bool:
        return self.criterion != "objective"

    def unused_keys(self) -> list[str]:
        """Those that the user's own optimiser or criterion leaves nothing to do."""
        of_criterion = ["candidates", "median_weight", "least_error"] * callable(self.criterion)
        return [*RATES] * (self.optimizer is not None) + of_criterion

    def rate_factor(self, progress: float) -> float:
        """One cycle over a progress from 0 to 1: a rise, then a fall. Layer by layer, that waits for the last one."""
        peak_ends = self.warm_up if self.schedule == "joint" else 0.5
        fall = min(1.0, max(0.0, (progress - peak_ends) / (1 - peak_ends)))
        left = 1 - fall if self.decay == "linear" else (1 + math.cos(math.pi * fall)) / 2
        return min(1.0, progress / self.warm_up) * left

    def optimizer_for(self, network: Network, parameters: list[nn.Parameter]) -> Any:
        """`parameters` are the network's, and the criterion's if it has any."""
        if self.optimizer is None:
            is_fused = all(each.is_cpu and not each.is_complex() for each in parameters)
            groups = self._groups(network, parameters)
            return AdamWithMuon(groups, betas=(0.9, 0.99), eps=1e-12, fused=is_fused or None)
        try:
            made = self.optimizer([each for each in parameters if each.requires_grad])
        except Exception as error:  # it is the user's code
            raise InputError(
                f"training.optimizer fails on the parameters ({first_line(error)}): correct it."
            ) from error
        if not isinstance(made, torch.optim.Optimizer | dict | list | tuple):
            raise InputError(f"training.optimizer gives a {type(made).__name__}: let it return an optimiser.")
        return made

    def _groups(self, network: Network, parameters: list[nn.Parameter]) -> list[dict[str, Any]]:
        matrices = network.matrices()
        filters = network.filters()
        layers = network.ordinary_weights()
        if self.layer_learning_rate is None:
            stands_for_matrix = type(network).matrices is Network.matrices
            matrices = [p for p in network.own_parameters() if p.dim() > 1] if stands_for_matrix else matrices
            layers = []
        parts = network.problem.weights_to_learn() if network.problem else []
        others = {id(each) for each in (*matrices, *filters, *layers, *parts)}
        groups = [_group("scalars", [each for each in parameters if id(each) not in others], self.learning_rate)]
        if matrices:  # relative to an entry of a unit column, so that one setting serves any size
            entry = 1 / math.sqrt(math.prod(network.problem.signal_shape) if network.problem else 1)
            groups.append(_group("matrices", matrices, self.matrix_learning_rate * entry))
        if rate := self.filter_learning_rate:
            groups.append(_group("filters", [p for p in filters if p.dim() > 1], rate) | {"muon": True})
            groups.append(_group("biases", [p for p in filters if p.dim() <= 1], rate / 2))
        groups.append(
            _group("layers", [p for p in layers if not any(p is m for m in matrices)], self.layer_learning_rate)
        )
        for number, weights in enumerate(parts, 1):  # a frequency of 30 Hz and a gain of 0.01 then learn alike
            size = weights.detach().abs().square().mean().sqrt().item() or 1.0
            groups.append(_group(f"problem_{number}", [weights], self.part_learning_rate * size))
        return [group for group in groups if group["params"]]


def _group(name: str, parameters: list[nn.Parameter], rate: float | None) -> dict[str, Any]:
    return {"name": name, "params": parameters, "lr": rate}

"""The LightningModule: the loss, the optimiser and its schedule."""

import gc
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import lightning
import torch
from torch import Tensor

from unfold.errors import InputError, check_choice, check_count, check_positive
from unfold.networks.network import Network
from unfold.tensors import energy
from unfold.training.batches import EPOCH_STEPS, Batch
from unfold.training.muon import AdamWithMuon

#: One signal's error counts as at least this. A lower floor would draw training to signals that are exact already.
LEAST_SIGNAL_ERROR = 1e-13
#: A relative squared error that is little better than the zero code's.
HOPELESS_ERROR = 0.5


@dataclass(frozen=True)
class Recipe:
    """The keys under `training.`."""

    criterion: str
    schedule: str
    batch_size: int
    candidates: int | None
    learning_rate: float
    matrix_learning_rate: float
    filter_learning_rate: float
    warm_up: float
    side_weight: float
    median_weight: float
    least_error: float

    def __post_init__(self) -> None:
        check_choice("training.criterion", self.criterion, "targets", "objective")
        check_choice("training.schedule", self.schedule, "joint", "layerwise")
        check_count("training.batch_size", self.batch_size)
        if self.candidates is not None:
            check_count("training.candidates", self.candidates)
        check_positive("training.learning_rate", self.learning_rate)
        for key in ("matrix_learning_rate", "filter_learning_rate", "side_weight", "median_weight", "least_error"):
            check_positive(f"training.{key}", getattr(self, key), or_zero=True)
        if check_positive("training.warm_up", self.warm_up) > 0.5:
            raise InputError(f"training.warm_up is {self.warm_up}: give a share of the steps of at most 0.5.")

    @property
    def has_targets(self) -> bool:
        return self.criterion == "targets"


class Unfolded(lightning.LightningModule):
    """`validate` scores a network. `typical_energy` is that of a reference, or None where each batch has its own."""

    def __init__(
        self,
        network: Network,
        validate: Callable[[Network], dict[str, float]],
        typical_energy: float | None,
        recipe: Recipe,
    ) -> None:
        super().__init__()
        self.network = network
        self.validate = validate
        self.typical_energy = typical_energy
        self.recipe = recipe
        self.total_steps = 1
        self.skipped = 0
        self.scores: dict[str, float] = {}

    def depth(self, network: Network) -> int:
        """The layers in use. Layer by layer, one is added at a time over the first half of the steps."""
        if self.recipe.schedule == "joint":
            return network.depth
        return min(network.depth, 1 + 2 * network.depth * self.global_step // self.total_steps)

    def training_step(self, batch: Batch, index: int) -> Tensor:
        network = self.network if batch.problem is None else self.network.on(batch.problem)
        if len(batch.b) > self.recipe.batch_size:
            batch = self.chosen(network, batch)
        depth = self.depth(network)
        losses = []
        for layer, x in enumerate(network.iterates(batch.b, guarded=False), 1):
            if layer == depth:
                losses.append(self.loss(network, x, batch))
                break
            if layer % 4 == 0 and self.recipe.has_targets and self.recipe.side_weight:  # keeps early gradients alive
                losses.append(self.recipe.side_weight * self.loss(network, x, batch))
        loss = torch.stack(losses).sum()
        if self.trainer.world_size > 1:  # DDP wants a gradient for every parameter
            loss = loss + 0 * sum(parameter.sum() for parameter in self.parameters())
        self.log("train/loss", loss, batch_size=len(batch.b))
        return loss

    def on_train_batch_end(self, outputs: Any, batch: Batch, index: int) -> None:
        # A problem and its working copies refer to each other. They are large and few, so Python would wait too long.
        if batch.problem is not None and self.global_step % EPOCH_STEPS == 0 and not self.network.filters():
            gc.collect()

    def loss(self, network: Network, x: Tensor, batch: Batch) -> Tensor:
        """A logarithm, which keeps the gradient's size the same at any error and any scale of the data."""
        if not self.recipe.has_targets:
            objective = network.problem.objective
            at_zero = objective(torch.zeros_like(x), batch.b).nan_to_num(posinf=1.0).abs().mean()
            return objective(x, batch.b).mean() / at_zero.clamp(min=1e-36)
        errors = self.errors(x, batch)
        weight = 1 if batch.weight is None else batch.weight
        loss = ((errors * weight).mean() + self.recipe.least_error).log()
        if self.recipe.median_weight:  # the mean is that of a few hard signals, and this is that of the usual one
            floor = max(self.recipe.least_error, LEAST_SIGNAL_ERROR)
            loss = loss + self.recipe.median_weight * ((errors + floor).log() * weight).mean()
        return loss

    def errors(self, x: Tensor, batch: Batch) -> Tensor:
        assert batch.reference is not None
        typical = self.typical_energy or energy(batch.reference).mean().item() or 1.0
        estimate = self.network.goal.estimate(x, batch.readout)
        return energy((estimate - batch.reference) / math.sqrt(typical))

    @torch.no_grad()
    def chosen(self, network: Network, candidates: Batch) -> Batch:
        """While the usual signal is as hard as any, a search would only cost time. One that was asked for goes on."""
        assert candidates.reference is not None
        size = self.recipe.batch_size
        plain = candidates._replace(b=candidates.b[:size], reference=candidates.reference[:size])
        if not self.recipe.candidates and self.errors(network.encode(plain.b), plain).median() > HOPELESS_ERROR:
            return plain
        return self.hardest(network, candidates)

    @torch.no_grad()
    def hardest(self, network: Network, candidates: Batch) -> Batch:
        """Half a batch of the worst candidates, and half of the others, weighted to stand for them all.

        A few hard signals make most of the mean error, and a plain batch seldom has one. Finding them is cheap,
        since it needs no gradients.
        """
        assert candidates.reference is not None
        size = self.recipe.batch_size
        errors = self.errors(network.encode(candidates.b), candidates)
        is_hard = torch.zeros_like(errors, dtype=torch.bool).index_fill(0, errors.topk(size // 2).indices, True)
        hard = is_hard.nonzero()[:, 0]
        others = (~is_hard).nonzero()[:, 0]
        rows = torch.cat([hard, others[: size - len(hard)]])
        stands_for = torch.where(is_hard[rows], 1, len(others) / (size - len(hard)))
        weight = stands_for * size / len(errors)
        return candidates._replace(b=candidates.b[rows], reference=candidates.reference[rows], weight=weight)

    @torch.no_grad()
    def score(self) -> dict[str, float]:
        """The errors on the validation set."""
        self.scores = self.validate(self.network)
        return self.scores

    def validation_step(self, batch: int, index: int) -> None:
        scores = {f"validation/{name}": value for name, value in self.score().items()}
        self.log_dict(scores, batch_size=1, sync_dist=True)

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        gradients = [parameter.grad for parameter in self.parameters() if parameter.grad is not None]
        finite = (
            bool(torch.cat([gradient.flatten() for gradient in gradients]).norm().isfinite()) if gradients else False
        )
        self.skipped = 0 if finite else self.skipped + 1
        if not finite:
            optimizer.zero_grad()  # Adam passes over parameters without a gradient
        if self.skipped == EPOCH_STEPS:
            warnings.warn("the loss stays non-finite, so training ends early: lower the learning rates.", stacklevel=1)
            self.trainer.should_stop = True

    def optimizer_step(self, *args: Any, **kwargs: Any) -> None:
        super().optimizer_step(*args, **kwargs)
        with torch.no_grad():
            self.network.constrain()

    def parameter_groups(self) -> list[dict[str, Any]]:
        matrices = self.network.matrices()
        filters = self.network.filters()
        scalars = [p for p in self.parameters() if not any(p is other for other in (*matrices, *filters))]
        groups = [{"name": "scalars", "params": scalars, "lr": self.recipe.learning_rate}]
        if matrices:  # relative to an entry of a unit column, so that one setting serves any size
            entry = 1 / math.sqrt(math.prod(self.network.problem.signal_shape))
            groups.append({"name": "matrices", "params": matrices, "lr": self.recipe.matrix_learning_rate * entry})
        if rate := self.recipe.filter_learning_rate:
            groups.append({"name": "filters", "params": [p for p in filters if p.dim() > 1], "lr": rate, "muon": True})
            groups.append({"name": "biases", "params": [p for p in filters if p.dim() <= 1], "lr": rate / 2})
        return [group for group in groups if group["params"]]

    def configure_optimizers(self) -> Any:
        if not math.isfinite(self.trainer.estimated_stepping_batches):
            raise InputError("the learning rate's schedule needs an end: set trainer.max_steps or trainer.max_epochs.")
        self.total_steps = max(1, int(self.trainer.estimated_stepping_batches))
        fused = self.device.type == "cpu" or None
        optimizer = AdamWithMuon(self.parameter_groups(), betas=(0.9, 0.99), eps=1e-12, fused=fused)
        scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: self.rate_factor(step))
        return {
            "optimizer": optimizer,
            "lr_scheduler": {"scheduler": scheduler, "interval": "step", "name": "learning_rate"},
        }

    def rate_factor(self, step: int) -> float:
        """One cycle: a linear rise, then half a cosine. Layer by layer, the fall waits for the last layer."""
        progress = (step + 0.5) / self.total_steps
        peak_ends = self.recipe.warm_up if self.recipe.schedule == "joint" else 0.5
        fall = min(1.0, max(0.0, (progress - peak_ends) / (1 - peak_ends)))
        return min(1.0, progress / self.recipe.warm_up) * (1 + math.cos(math.pi * fall)) / 2

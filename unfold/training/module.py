"""The LightningModule: the loss, the optimiser and its schedule."""

import math
import warnings
from dataclasses import dataclass
from typing import Any

import lightning
import torch
from torch import Tensor

from unfold.errors import InputError, check_choice, check_count, check_positive
from unfold.evaluation.metrics import Meter
from unfold.networks.network import Network
from unfold.tensors import energy
from unfold.training.batches import EPOCH_STEPS

WARM_UP = 0.15
#: Every fourth layer adds this much of its own loss, which keeps gradients alive in the early layers.
SIDE_WEIGHT = 0.1


@dataclass(frozen=True)
class Recipe:
    """The keys under `training.`."""

    criterion: str
    schedule: str
    batch_size: int
    candidates: int | None
    learning_rate: float
    matrix_learning_rate: float

    def __post_init__(self) -> None:
        check_choice("training.criterion", self.criterion, "targets", "objective")
        check_choice("training.schedule", self.schedule, "joint", "layerwise")
        check_count("training.batch_size", self.batch_size)
        if self.candidates is not None:
            check_count("training.candidates", self.candidates)
        check_positive("training.learning_rate", self.learning_rate)
        check_positive("training.matrix_learning_rate", self.matrix_learning_rate, or_zero=True)


class Unfolded(lightning.LightningModule):
    def __init__(self, network: Network, validation: Meter, recipe: Recipe) -> None:
        super().__init__()
        self.network, self.validation, self.recipe = network, validation, recipe
        self.typical_energy = float(validation.energies.mean())
        self.total_steps, self.skipped = 1, 0
        self.scores: dict[str, float] = {}

    def depth(self, step: int) -> int:
        """The layers in use. Layer by layer, one is added at a time over the first half of the steps."""
        layers = self.network.layers
        return layers if self.recipe.schedule == "joint" else min(layers, 1 + 2 * layers * step // self.total_steps)

    def training_step(self, batch: dict[str, Tensor], index: int) -> Tensor:
        depth, losses = self.depth(self.global_step), []
        if len(batch["b"]) > self.recipe.batch_size:
            batch = self.hardest(batch)
        for layer, x in enumerate(self.network.iterates(batch["b"], guarded=False), 1):
            if layer == depth:
                losses.append(self.loss(x, batch))
                break
            if layer % 4 == 0 and self.recipe.criterion == "targets":
                losses.append(SIDE_WEIGHT * self.loss(x, batch))
        loss = torch.stack(losses).sum()
        if self.trainer.world_size > 1:  # DDP wants a gradient for every parameter
            loss = loss + 0 * sum(parameter.sum() for parameter in self.parameters())
        self.log("train/loss", loss, batch_size=len(batch["b"]))
        return loss

    def loss(self, x: Tensor, batch: dict[str, Tensor]) -> Tensor:
        """A logarithm, which keeps the gradient's size the same at any error and any scale of the data."""
        if self.recipe.criterion == "objective":
            objective = self.network.problem.objective
            start = objective(torch.zeros_like(x), batch["b"]).nan_to_num(posinf=1.0).abs().mean()
            return objective(x, batch["b"]).mean() / start.clamp(min=1e-36)
        return ((self.errors(x, batch) * batch.get("weight", 1)).mean() + 1e-16).log()

    def errors(self, x: Tensor, batch: dict[str, Tensor]) -> Tensor:
        readout = self.validation.readout if self.network.target == "truth" else None
        estimate = x if readout is None else readout.like(x)(x)
        return energy((estimate - batch["reference"]) / math.sqrt(self.typical_energy))

    @torch.no_grad()
    def hardest(self, candidates: dict[str, Tensor]) -> dict[str, Tensor]:
        """Half a batch of the worst candidates, and half of the others, weighted to stand for them all.

        A few hard signals make most of the mean error, and a plain batch seldom has one. Finding them is cheap,
        since it needs no gradients.
        """
        errors, size = self.errors(self.network.encode(candidates["b"]), candidates), self.recipe.batch_size
        is_hard = torch.zeros_like(errors, dtype=torch.bool).index_fill(0, errors.topk(size // 2).indices, True)
        hard, others = is_hard.nonzero()[:, 0], (~is_hard).nonzero()[:, 0]
        rows = torch.cat([hard, others[: size - len(hard)]])
        weight = torch.where(is_hard[rows], 1, len(others) / (size - len(hard))) * size / len(errors)
        return {name: values[rows] for name, values in candidates.items()} | {"weight": weight}

    @torch.no_grad()
    def score(self) -> dict[str, float]:
        """The errors on the validation set."""
        self.scores = self.validation.summary(self.network.encode(self.validation.samples.b))
        return self.scores

    def validation_step(self, batch: int, index: int) -> None:
        self.log_dict(
            {f"validation/{name}": value for name, value in self.score().items()}, batch_size=1, sync_dist=True
        )

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        gradients = [parameter.grad for parameter in self.parameters() if parameter.grad is not None]
        finite = bool(torch.nn.utils.get_total_norm(gradients).isfinite())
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

    def configure_optimizers(self) -> Any:
        if not math.isfinite(self.trainer.estimated_stepping_batches):
            raise InputError("the learning rate's schedule needs an end: set trainer.max_steps or trainer.max_epochs.")
        self.total_steps = max(1, int(self.trainer.estimated_stepping_batches))
        # Relative to an entry of a unit column, so that one setting serves any size.
        matrix_rate = self.recipe.matrix_learning_rate / math.sqrt(math.prod(self.network.problem.signal_shape))
        groups = [
            {"name": name, "params": chosen, "lr": rate}
            for name, rate, chosen in (
                ("scalars", self.recipe.learning_rate, [p for p in self.parameters() if p.dim() < 2]),
                ("matrices", matrix_rate, [p for p in self.parameters() if p.dim() >= 2]),
            )
            if chosen
        ]
        optimizer = torch.optim.Adam(groups, betas=(0.9, 0.99), eps=1e-12, fused=self.device.type == "cpu" or None)
        scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: self.rate_factor(step))
        return {
            "optimizer": optimizer,
            "lr_scheduler": {"scheduler": scheduler, "interval": "step", "name": "learning_rate"},
        }

    def rate_factor(self, step: int) -> float:
        """One cycle: a linear rise, then half a cosine. Layer by layer, the fall waits for the last layer."""
        progress, peak_ends = (step + 0.5) / self.total_steps, WARM_UP if self.recipe.schedule == "joint" else 0.5
        fall = min(1.0, max(0.0, (progress - peak_ends) / (1 - peak_ends)))
        return min(1.0, progress / WARM_UP) * (1 + math.cos(math.pi * fall)) / 2

"""The LightningModule: the loss, the optimiser and its schedule."""

import gc
import math
import time
import warnings
from collections.abc import Callable
from typing import Any

import lightning
import torch
from lightning.pytorch.strategies import ParallelStrategy
from torch import Tensor

from unfold.errors import InputError
from unfold.networks.network import Network
from unfold.tensors import energy
from unfold.training.batches import EPOCH_STEPS, Batch, share_of_time, timer_of
from unfold.training.recipe import Recipe

#: One signal's error counts as at least this. A lower floor would draw training to signals that are exact already.
LEAST_SIGNAL_ERROR = 1e-13
#: A relative squared error that is little better than the zero code's.
HOPELESS_ERROR = 0.5
#: A relative misfit of the operator that is not worth lowering.
LEAST_MISFIT = 1e-4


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
        self.criterion = recipe.criterion  # a module's own parameters learn too
        self.total_steps: float = 1
        self.scored_at = -1
        self.score_seconds = 0.0
        #: Whether the operator's parameters also learn to fit measured signals to their true codes.
        self.calibrates = False
        self.skipped = 0
        self.scores: dict[str, float] = {}

    @property
    def progress(self) -> float:
        """The share of the run that is over, by its steps or by its time, whichever ends it sooner."""
        return self.progress_at(self.global_step)

    def progress_at(self, step: float) -> float:
        return max(step / self.total_steps, share_of_time(self.trainer))

    def depth(self, network: Network) -> int:
        """The layers in use. Layer by layer, one is added at a time over the first half of the run."""
        if self.recipe.schedule == "joint":
            return network.depth
        return min(network.depth, 1 + int(2 * network.depth * self.progress + 1e-9))

    def on_train_batch_start(self, batch: Batch, index: int) -> None:
        torch.default_generator.manual_seed(batch.seed)  # so that dropout resumes exactly too

    def training_step(self, batch: Batch, index: int) -> Tensor:
        network = self.network if batch.problem is None else self.network.on(batch.problem)
        if len(batch.b) > self.recipe.batch_size:
            batch = self.chosen(network, batch)
        loss = self.batch_loss(network, batch, self.depth(network))
        if isinstance(self.trainer.strategy, ParallelStrategy):  # DDP wants a gradient for every parameter
            loss = loss + 0 * sum(parameter.sum().real for parameter in self.parameters())
        self.log("train/loss", loss, batch_size=len(batch.b))
        return loss

    def batch_loss(self, network: Network, batch: Batch, depth: int) -> Tensor:
        losses = []
        for layer, x in enumerate(network.iterates(batch.b, guarded=False), 1):
            if layer == depth:
                losses.append(self.loss(network, x, batch))
                break
            if layer % 4 == 0 and self.recipe.has_targets and self.recipe.side_weight:  # keeps early gradients alive
                losses.append(self.recipe.side_weight * self.loss(network, x, batch))
        if not losses or layer < depth:
            raise InputError(
                f"{network.name} yields fewer than {depth} codes: let its unroll yield one for each layer."
            )
        if self.calibrates and batch.reference is not None:
            # The error of the codes alone would settle on whatever operator suits the layers, not on the true one.
            misfit = energy(network.problem.operator.like(batch.b)(batch.reference) - batch.b).sum()
            losses.append((misfit / energy(batch.b).sum().clamp(min=1e-30) + LEAST_MISFIT).log())
        return torch.stack(losses).sum()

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
        assert batch.reference is not None
        if callable(self.criterion):
            return self.criterion(network.goal.estimate(x, batch.readout), batch.reference).mean()
        errors = self.errors(x, batch)
        weight = 1 if batch.weight is None else batch.weight
        side = network.side_loss()
        loss = ((errors * weight).mean() + (0 if side is None else side) + self.recipe.least_error).log()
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
    def score(self, again: bool = False) -> dict[str, float]:
        """The errors on the validation set, which are measured once for each step unless asked for `again`."""
        if again or self.scored_at != self.global_step:
            began = time.monotonic()
            self.scores = self.validate(self.network)
            self.score_seconds = time.monotonic() - began
            self.scored_at = self.global_step
        return self.scores

    def validation_step(self, batch: int, index: int) -> None:
        scores = {f"validation/{name}": value for name, value in self.score(again=True).items()}
        self.log_dict(scores, batch_size=1, sync_dist=True)

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        gradients = [parameter.grad for parameter in self.parameters() if parameter.grad is not None]
        finite = bool(gradients) and bool(torch.nn.utils.get_total_norm(gradients, foreach=True).isfinite())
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
        steps = self.trainer.estimated_stepping_batches
        self.total_steps = math.inf if steps < 0 else max(1, steps)
        if math.isinf(self.total_steps) and timer_of(self.trainer) is None:
            raise InputError("the learning rate's schedule needs an end: set trainer.max_steps or trainer.max_time.")
        optimizer = self.recipe.optimizer_for(self.network, list(self.parameters()))
        if not isinstance(optimizer, torch.optim.Optimizer):  # the user's, with a schedule of its own
            return optimizer
        scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: self.rate_factor(step))
        return {
            "optimizer": optimizer,
            "lr_scheduler": {"scheduler": scheduler, "interval": "step", "name": "learning_rate"},
        }

    def rate_factor(self, step: int) -> float:
        return self.recipe.rate_factor(self.progress_at(step + 0.5))

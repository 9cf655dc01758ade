"""Training batches. Each depends only on the seed, the step and the rank, so a resumed run sees the same ones."""

import itertools
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

import lightning
import numpy as np
from lightning.pytorch.callbacks import Timer
from torch import Tensor

from unfold.datasets.source import Samples, Source
from unfold.problems import Operator, Problem

#: Steps between two validations and checkpoints.
EPOCH_STEPS = 50
#: With `max_time` alone, there are so many validations, and at most so many seconds between two checkpoints.
TIMED_VALIDATIONS, LONGEST_EPOCH = 12, 60
#: Where validation is slow there are fewer, so that the steps get this many times its seconds.
STEPS_OVER_VALIDATION = 20


class Batch(NamedTuple):
    b: Tensor
    #: None where the loss is the objective itself.
    reference: Tensor | None
    weight: Tensor | None = None
    #: The batch's own problem, if it brings one, and the map from its codes to its truth.
    problem: Problem | None = None
    readout: Operator | None = None
    #: For PyTorch's generator during the step.
    seed: int = 0


#: Makes one rank's batch, from the step, the rank and the number of ranks.
Drawer = Callable[[int, int, int], Batch]


def draw(
    source: Source, problem: Problem, pool: Samples | None, size: int, key: tuple[int, int], rank: int, ranks: int
) -> Samples:
    """This rank's share of the batch for `key`, a seed and a step: from the pool, or fresh where there is none."""
    if pool is None:
        fresh = source.fresh(problem, source.rng("stream", *key, rank), size)
        assert fresh is not None
        return fresh
    rows = source.rng("stream", *key).choice(len(pool), min(size * ranks, len(pool)), replace=False)
    samples = pool[np.resize(rows, max(len(rows), ranks))[rank::ranks]]
    return source.renewed(problem, samples, source.rng("stream", *key, rank, 1))


def timer_of(trainer: lightning.Trainer) -> Timer | None:
    timers = (each for each in trainer.callbacks if isinstance(each, Timer))  # type: ignore[attr-defined]
    return next((timer for timer in timers if timer.time_remaining() is not None), None)


def share_of_time(trainer: lightning.Trainer) -> float:
    """How much of `max_time` is used up, or 0 without one."""
    timer = timer_of(trainer)
    if timer is None:
        return 0.0
    elapsed = timer.time_elapsed()
    return elapsed / max(elapsed + (timer.time_remaining() or 0), 1e-9)


class Batches(lightning.LightningDataModule):
    def __init__(self, drawer: Drawer) -> None:
        super().__init__()
        self.drawer = drawer

    def train_dataloader(self) -> "_Epoch":
        trainer = self.trainer
        assert trainer is not None
        # Ranks would disagree about the time.
        is_timed = timer_of(trainer) and trainer.max_steps == trainer.max_epochs == -1 and trainer.world_size == 1
        return (_TimedEpoch if is_timed else _CountedEpoch)(self.drawer, trainer)

    def val_dataloader(self) -> list[int]:
        return [0]  # the module holds the validation set, and scores all of it in one step


class _Epoch:
    """The batches between two validations."""

    def __init__(self, drawer: Drawer, trainer: lightning.Trainer) -> None:
        self.drawer = drawer
        self.trainer = trainer

    def batches(self) -> Iterator[Batch]:
        trainer = self.trainer
        for step in itertools.count(trainer.global_step * trainer.accumulate_grad_batches):
            yield self.drawer(step, trainer.global_rank, trainer.world_size)


class _CountedEpoch(_Epoch):
    def __len__(self) -> int:
        return EPOCH_STEPS

    def __iter__(self) -> Iterator[Batch]:
        return itertools.islice(self.batches(), EPOCH_STEPS)


class _TimedEpoch(_Epoch):
    """Where the clock ends the run, validation must take a small share of it, however fast a step is."""

    def __iter__(self) -> Iterator[Batch]:
        began = time.monotonic()
        share = 1 / (TIMED_VALIDATIONS * (self.trainer.check_val_every_n_epoch or 1))
        last_share = share_of_time(self.trainer) + share
        for batch in self.batches():
            yield batch
            seconds = time.monotonic() - began
            least = STEPS_OVER_VALIDATION * self.trainer.lightning_module.score_seconds  # type: ignore[operator]
            if seconds >= LONGEST_EPOCH or (share_of_time(self.trainer) >= last_share and seconds >= least):
                return

"""Training batches. Each depends only on the seed, the step and the rank, so a resumed run sees the same ones."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import lightning
import numpy as np
from torch import Tensor

from unfold.datasets.source import Samples, Source
from unfold.problems import Operator, Problem

#: Steps between two validations and checkpoints.
EPOCH_STEPS = 50


class Batch(NamedTuple):
    b: Tensor
    #: None where the loss is the objective itself.
    reference: Tensor | None
    weight: Tensor | None = None
    #: The batch's own problem, if it brings one, and the map from its codes to its truth.
    problem: Problem | None = None
    readout: Operator | None = None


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
    return pool[np.resize(rows, max(len(rows), ranks))[rank::ranks]]


class Batches(lightning.LightningDataModule):
    def __init__(self, drawer: Drawer) -> None:
        super().__init__()
        self.drawer = drawer

    def train_dataloader(self) -> "_Epoch":
        return _Epoch(self)

    def val_dataloader(self) -> list[int]:
        return [0]  # the module holds the validation set, and scores all of it in one step


class _Epoch:
    def __init__(self, data: Batches) -> None:
        self.data = data

    def __len__(self) -> int:
        return EPOCH_STEPS

    def __iter__(self) -> Iterator[Batch]:
        trainer = self.data.trainer
        assert trainer is not None
        first = trainer.global_step * trainer.accumulate_grad_batches
        for step in range(first, first + EPOCH_STEPS):
            yield self.data.drawer(step, trainer.global_rank, trainer.world_size)

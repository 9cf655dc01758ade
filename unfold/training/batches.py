"""Training batches. Each depends only on the seed, the step and the rank, so a resumed run sees the same ones."""

from collections.abc import Iterator

import lightning
import numpy as np
from torch import Tensor

from unfold.data.source import Samples, Source
from unfold.problems import Problem

#: Steps between two validations and checkpoints.
EPOCH_STEPS = 50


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
    def __init__(
        self, source: Source, problem: Problem, pool: Samples | None, target: str | None, size: int, seed: int
    ):
        super().__init__()
        self.source, self.problem, self.pool, self.target, self.size, self.seed = (
            source,
            problem,
            pool,
            target,
            size,
            seed,
        )

    def train_dataloader(self) -> "_Epoch":
        return _Epoch(self)

    def val_dataloader(self) -> list[int]:
        return [0]  # the module holds the validation set, and scores all of it in one step


class _Epoch:
    def __init__(self, data: Batches) -> None:
        self.data = data

    def __len__(self) -> int:
        return EPOCH_STEPS

    def __iter__(self) -> Iterator[dict[str, Tensor]]:
        data, trainer = self.data, self.data.trainer
        assert trainer is not None
        first = trainer.global_step * trainer.accumulate_grad_batches
        for step in range(first, first + EPOCH_STEPS):
            key = (data.seed, step)
            batch = draw(data.source, data.problem, data.pool, data.size, key, trainer.global_rank, trainer.world_size)
            yield {"b": batch.b} | ({"reference": batch.reference(data.target)} if data.target else {})

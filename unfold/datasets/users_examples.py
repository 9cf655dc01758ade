"""Examples from a user's simulator or `Dataset`. Each draw depends only on its generator, so a run resumes exactly."""

import random
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch.utils.data import DataLoader, IterableDataset

from unfold.datasets.source import Samples
from unfold.errors import InputError, first_line
from unfold.problems import Problem
from unfold.tensors import as_tensor, to_single


@contextmanager
def seeded(rng: np.random.Generator) -> Iterator[None]:
    """Meanwhile the global generators of PyTorch, NumPy and Python follow `rng`. Then they are put back."""
    seed = int(rng.integers(2**32))
    states = np.random.get_state(), random.getstate()
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        np.random.seed(seed)
        random.seed(seed)
        try:
            yield
        finally:
            np.random.set_state(states[0])
            random.setstate(states[1])


def _checked(pair: Any, problem: Problem, leading: tuple[int, ...], name: str) -> list[torch.Tensor]:
    shapes = ((*leading, *problem.signal_shape), (*leading, *problem.code_shape))
    wanted = f"a pair (signal, code) of shapes {shapes[0]} and {shapes[1]}"
    if not isinstance(pair, list | tuple) or len(pair) != 2:
        raise InputError(f"{name} gives a {type(pair).__name__} that is no pair: let it give {wanted}.")
    b, x = (to_single(as_tensor(part, name)).cpu() for part in pair)
    if (b.shape, x.shape) != shapes:
        raise InputError(f"{name} gives shapes {tuple(b.shape)} and {tuple(x.shape)}: let it give {wanted}.")
    return [b, x]


@contextmanager
def _failure_explained(name: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # it is the user's code
        raise InputError(f"{name} fails ({type(error).__name__}: {first_line(error)}): correct it.") from error


def simulated(simulate: Callable[[int], Any], problem: Problem, rng: np.random.Generator, count: int) -> Samples:
    with seeded(rng), torch.no_grad(), _failure_explained(f"data.simulate({count})"):
        return Samples(*_checked(simulate(count), problem, (count,), f"data.simulate({count})"))


def items_of(dataset: Any, rows: Sequence[int], problem: Problem, rng: np.random.Generator) -> Samples:
    pairs = []
    with seeded(rng), torch.no_grad():
        for row in rows:
            with _failure_explained(f"item {row} of data.dataset"):
                pairs.append(_checked(dataset[row], problem, (), f"item {row} of data.dataset"))
    return Samples(*map(torch.stack, zip(*pairs, strict=True)))


def check_dataset(dataset: Any) -> None:
    if isinstance(dataset, DataLoader):
        raise InputError("data.dataset is a DataLoader: give its .dataset, and set training.batch_size.")
    has_items = hasattr(dataset, "__len__") and hasattr(dataset, "__getitem__")
    if isinstance(dataset, IterableDataset | str | type) or not has_items:
        raise InputError(
            f"data.dataset is a {type(dataset).__name__}: give a Dataset with a length and items by index, "
            "or a function as data.simulate."
        )


def rows_of_dataset(length: int, held_out: np.ndarray, rng: np.random.Generator, count: int) -> list[int]:
    """Random rows that are not among the sorted `held_out`. No list of all rows is made."""
    left = length - len(held_out)
    ranks = rng.choice(left, count, replace=count > left)
    return (ranks + np.searchsorted(held_out - np.arange(len(held_out)), ranks, side="right")).tolist()

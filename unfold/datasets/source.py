"""What training and evaluation need from data."""

import dataclasses
import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from torch import Tensor

from unfold.errors import InputError, check_count, is_number, unknown
from unfold.problems import Operator, Problem
from unfold.settings import plain

#: The splits that data is divided into.
PARTS = ("train", "validation", "test")
#: Each split has its own random stream, so no two share a draw. `stress` is a large extra test set.
SPLITS = ("setup", *PARTS, "stress", "stream")


@dataclass(frozen=True)
class Samples:
    b: Tensor
    #: What generated the signals: the codes, or what `Source.readout` makes of them.
    truth: Tensor | None = None
    solution: Tensor | None = None
    #: How much each counts in training, if not all the same.
    weight: Tensor | None = None

    def __len__(self) -> int:
        return len(self.b)

    def __getitem__(self, rows: Any) -> "Samples":
        return Samples(**{name: value[rows] for name, value in vars(self).items() if value is not None})


class Case(NamedTuple):
    """One of many problems, with its samples."""

    name: str
    problem: Problem
    samples: Samples
    readout: Operator | None = None


@dataclass(frozen=True, kw_only=True)
class Source:
    """A problem, and disjoint training, validation and test samples for it. The fields are the keys under `data.`."""

    kind: ClassVar[str]
    kinds: ClassVar[dict[str, type["Source"]]] = {}
    #: Whether each batch brings its own problem. Such a source gives `case` in place of `samples`.
    varies: ClassVar[bool] = False
    #: Whether such a source measures through an operator that the user gives, in place of its random ones.
    takes_operator: ClassVar[bool] = False
    seed: int = 0
    train_size: int | None = None
    validation_size: int | None = None
    test_size: int | None = None
    default_sizes: ClassVar[dict[str, int]]
    #: The keys that shape the operator, which a trained network holds.
    operator_keys: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        if "kind" in vars(cls):
            cls.kinds[cls.kind] = cls

    def __post_init__(self) -> None:
        check_count("data.seed", self.seed, least=0)
        for split in PARTS:
            check_count(f"data.{split}_size", self.count(split))

    def problem(self, lam: float) -> Problem:
        raise NotImplementedError

    def samples(self, problem: Problem, split: str) -> Samples:
        raise NotImplementedError

    def case(self, problem: Problem, split: str, rng: np.random.Generator, count: int | None = None) -> Case:
        """A random problem with the loss, penalty and λ of `problem`. Without `count`, it is one to be scored on."""
        raise NotImplementedError

    def expanded(self) -> "Source":
        """The source that these settings stand for, which is another if they hold ranges of problems."""
        return self

    def readout(self, problem: Problem) -> Operator | None:
        """The map from codes to the space in which the truth is known, if that is another."""
        return None

    def fresh(self, problem: Problem, rng: np.random.Generator, count: int) -> Samples | None:
        """New samples, where there is no end to them."""
        return None

    def renewed(self, problem: Problem, samples: Samples, rng: np.random.Generator) -> Samples:
        """Training samples with new noise, where their signals are simulated."""
        return samples

    def suited(self, problem: Problem, is_asked: bool = False) -> Problem:
        """Its own problem, with the penalty under which FISTA comes nearest to the truth, if it has a choice."""
        return problem

    def unused_keys(self) -> list[str]:
        """Those that were set, though the others leave them nothing to do."""
        return []

    @property
    def synthetic(self) -> bool:
        """Whether there is a `stress` split, and `fresh` has samples."""
        return False

    @property
    def streams(self) -> bool:
        """Whether `fresh` has samples."""
        return self.synthetic

    @property
    def never_repeats(self) -> bool:
        """Whether every example is simulated anew."""
        return self.streams and not self.is_read_in_batches

    @property
    def is_read_in_batches(self) -> bool:
        """Whether the training split may be too large to hold."""
        return False

    def count(self, split: str) -> int:
        given = getattr(self, f"{split}_size", None)
        return self.default_sizes[split] if given is None else given

    def rng(self, split: str, *keys: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, SPLITS.index(split), *keys])

    def but(self, **changes: Any) -> Self:
        """A copy with these keys changed."""
        self.check_keys(changes)
        return dataclasses.replace(self, **changes)

    def recipe(self) -> dict[str, Any]:
        """The settings as JSON. An array in memory is noted as such, since it cannot be found again."""
        return {"kind": self.kind, **{name: plain(getattr(self, name)) for name in self.key_names()}}

    @classmethod
    def key_names(cls) -> list[str]:
        return [field.name for field in dataclasses.fields(cls) if field.init]

    @classmethod
    def check_keys(cls, keys: Iterable[str]) -> None:
        for key in set(keys) - set(cls.key_names()):
            raise unknown("key", f"data.{key}", [f"data.{name}" for name in cls.key_names()])


def check_range(name: str, setting: Any, above: float, most: float, meaning: str) -> None:
    ends = list(setting) if isinstance(setting, list | tuple) else [setting] * 2
    if len(ends) != 2 or not all(map(is_number, ends)) or not above < ends[0] <= ends[1] <= most:
        raise InputError(f"{name} is {setting!r}: give a number or a range [low,high], {meaning}.")


def from_range(rng: np.random.Generator, setting: Any, geometric: bool = True) -> float:
    """The number itself, or a draw from a range [low, high]."""
    if not isinstance(setting, list | tuple):
        return float(setting)
    return math.exp(rng.uniform(*np.log(setting))) if geometric else float(rng.uniform(*setting))

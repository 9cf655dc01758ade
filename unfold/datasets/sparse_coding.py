"""`Data`: the user's forward model and examples, with what is missing synthesised."""

import hashlib
import math
from collections.abc import Mapping
from copy import deepcopy
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from unfold.datasets.family import Family
from unfold.datasets.source import PARTS, Samples, Source, check_range
from unfold.datasets.sparsity import penalty_for
from unfold.datasets.synthetic import draw_codes, gaussian_dictionary, observe
from unfold.datasets.users_examples import check_dataset, items_of, rows_of_dataset, simulated
from unfold.dictionaries.learner import learned_atoms
from unfold.errors import InputError, check_choice, check_count, is_number
from unfold.io.layout import (
    dictionary_names,
    name_of,
    read_dictionary,
    read_named_rows,
    read_tensor,
    signal_rows,
)
from unfold.io.names import in_order
from unfold.io.tables import Names
from unfold.problems import L1, Problem
from unfold.problems.targets import TRUTH
from unfold.settings import is_gone
from unfold.tensors import to_single

#: With ranges of problems, the sizes of the splits count problems, up to this many.
MOST_PROBLEMS = 32
#: For large codes, a split that is given no size has about so many entries, but at least so many codes.
LIMITS = {"train": (2**24, 256), "validation": (2**18, 16), "test": (2**20, 100), "stress": (2**22, 100)}


@dataclass(frozen=True, kw_only=True)
class Data(Source):
    """A forward model and its examples. What is not given is synthesised: a dictionary, codes, and their signals.

    Given examples are shuffled, and a tenth each, up to 2,000, is kept for validation and for the test. To split them
    yourself, give `signals`, `codes` or `dataset` as a mapping with the keys "train", "validation" and "test".
    A range [low, high] of `m`, `n` or `condition`, or any `coherence`, gives each batch a dictionary of its own.

    Args:
        operator: The forward model: an `Operator` such as `problems.Linear`, or a matrix.
        dictionary: In its place: an m×n array, a file, or "learned" for `n` atoms that are learned from the signals.
        signals: An array or a file.
        codes: The true codes, as an array or a file. Without signals, those are simulated, with new noise each time.
        simulate: A function from a count to (signals, codes). PyTorch's and NumPy's generators are seeded for it.
        dataset: A torch `Dataset` of (signal, code), which is never read whole.
        layout: "rows" or "columns", for signals and codes that fit both ways.
        m: The entries of a synthetic signal.
        n: The atoms of a synthetic or learned dictionary.
        density: The share of a synthetic code that is nonzero, or a range.
        snr_db: That of simulated signals, a range, or None for no noise.
        condition: The synthetic dictionary's condition number.
        coherence: The correlation of its neighbouring atoms.
        complex: Make the synthetic data complex.
        seed: Fixes the dictionary and the splits.
        train_size: The signals to train on: by default 20,000, or with `operator` all that are given.
        validation_size: By default 2,000, or with `operator` fewer for large codes.
        test_size: By default 1,000, or fewer in the same way.

    Raises:
        InputError: A setting is out of its range. Files are checked when they are first read.

    Examples:
        >>> data = unfold.Data(m=20, n=40, density=[0.05, 0.15], snr_db=None)
        >>> data.problem(lam=0.1)
        LeastSquares + 0.1·L1 on Dense (40 → 20)
    """

    kind: ClassVar[str] = "sparse_coding"
    default_sizes: ClassVar[dict[str, int]] = {"train": 20_000, "validation": 2000, "test": 1000, "stress": 10_000}
    operator_keys = ("operator", "dictionary", "m", "n", "condition", "coherence")

    operator: Any = None
    dictionary: Any = None
    signals: Any = None
    codes: Any = None
    simulate: Any = None
    dataset: Any = None
    layout: str = "auto"
    m: Any = 250
    n: Any = 500
    density: Any = 0.1
    snr_db: Any = 40
    condition: Any = None
    coherence: Any = None
    complex: bool = False
    _loaded: dict[Any, Any] = field(default_factory=dict, init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("data.layout", self.layout, "auto", "rows", "columns")
        self._check_examples()
        if self.expanded() is not self:
            return
        check_count("data.m", self.m)
        check_count("data.n", self.n)
        check_range("data.density", self.density, 0, 1, "above 0 and at most 1")
        if self.snr_db is not None:
            check_range("data.snr_db", self.snr_db, -200, 1000, "in dB, or null for no noise")
        if self.condition is not None and not (is_number(self.condition) and self.condition >= 1):
            raise InputError(f"data.condition is {self.condition!r}: give a number of 1 or more, or null.")

    def _given(self, *keys: str) -> list[str]:
        return [key for key in keys if getattr(self, key) is not None]

    def _check_examples(self) -> None:
        kinds = self._given("signals", "codes")[:1] + self._given("simulate", "dataset")
        for keys in (kinds, self._given("operator", "dictionary")):
            if len(keys) > 1:
                raise InputError(f"data.{keys[0]} and data.{keys[1]} are two ways to give the same: leave one out.")
        values = [getattr(self, key) for key in self._given("signals", "codes", "dataset")]
        if any(isinstance(value, Mapping) for value in values) and not all(
            isinstance(value, Mapping) and value.keys() == set(PARTS) for value in values
        ):
            raise InputError("examples that are split need the keys train, validation and test: give all three.")
        if not (self.simulate is None or callable(self.simulate) or is_gone(self.simulate)):
            raise InputError("data.simulate is no function: give one from a count to (signals, codes).")
        for dataset in self.dataset.values() if isinstance(self.dataset, Mapping) else [self.dataset]:
            if dataset is not None and not is_gone(dataset):
                check_dataset(dataset)

    def unused_keys(self) -> list[str]:
        if not self._is_open:
            return []
        unused = ["m", "n", "condition"] * (self.operator is not None) + ["density", "complex"] * (not self.synthetic)
        unused += ["snr_db"] * bool(self._given("signals", "simulate", "dataset"))
        unused += ["layout"] * (not self.has_arrays) + ["train_size"] * (self.dataset is not None)
        return [key for key in unused if getattr(self, key) != getattr(Data, key)]

    def expanded(self) -> Source:
        shape = {key: getattr(self, key) for key in ("m", "n", "condition", "coherence")}
        if self.coherence is None and not any(isinstance(value, list | tuple) for value in shape.values()):
            return self
        if self._given("operator", "dictionary") or not self.synthetic or self.complex:
            raise InputError(
                "ranges of data.m, n and condition, and data.coherence, are for real synthetic data alone."
            )
        plain = {"rank": None, "lengths": None, "nonnegative": 0}
        sizes = {"validation_size": self.validation_size, "test_size": self.test_size}
        sizes = {key: size and min(size, MOST_PROBLEMS) for key, size in sizes.items()}
        return Family(**shape, **plain, **sizes, density=self.density, snr_db=self.snr_db, seed=self.seed)  # type: ignore[arg-type]

    @property
    def has_arrays(self) -> bool:
        return bool(self._given("signals", "codes"))

    @property
    def is_split(self) -> bool:
        return any(isinstance(value, Mapping) for value in (self.signals, self.codes, self.dataset))

    @property
    def synthetic(self) -> bool:
        return not self._given("signals", "codes", "simulate", "dataset")

    @property
    def streams(self) -> bool:
        return not self.has_arrays

    @property
    def is_read_in_batches(self) -> bool:
        return self.dataset is not None

    @property
    def _is_open(self) -> bool:
        """Whether it has a user's own code. Runs on a dictionary keep the sizes and the penalty that they had."""
        return bool(self._given("operator", "simulate", "dataset"))

    @property
    def names(self) -> Names:
        """Those of the dictionary's rows and atoms, where it is a table that has some."""
        if self.operator is not None:
            return dictionary_names(self.operator)
        return dictionary_names(
            self.dictionary, self.signals["train"] if isinstance(self.signals, Mapping) else self.signals
        )

    def problem(self, lam: float) -> Problem:
        if (family := self.expanded()) is not self:
            return family.problem(lam)
        if self.operator is not None:
            return Problem(
                read_dictionary(self.operator) if isinstance(self.operator, str | Path) else self.operator, lam=lam
            )
        if isinstance(self.dictionary, str) and self.dictionary == "learned":
            return Problem(self._learned_dictionary(lam), lam=lam)
        if self.dictionary is not None:
            is_operator = callable(self.dictionary) or hasattr(self.dictionary, "rmatmat")
            signals = self.signals["train"] if isinstance(self.signals, Mapping) else self.signals
            return Problem(self.dictionary if is_operator else read_dictionary(self.dictionary, signals), lam=lam)
        if self._given("simulate", "dataset"):
            raise InputError("these examples need the forward model that measured them: add operator=.")
        if self.signals is not None:
            raise InputError(
                "signals need the dictionary that they are sparse in: add data.dictionary=FILE, or =learned."
            )
        return Problem(gaussian_dictionary(self.rng("setup"), self.m, self.n, self.condition, self.complex), lam=lam)

    def suited(self, problem: Problem, is_asked: bool = False) -> Problem:
        if not (self._is_open or is_asked) or self.synthetic or type(problem.penalty) is not L1:
            return problem
        codes = TRUTH.reference(self.samples(problem, "validation"))
        return Problem(problem.operator, problem.loss, penalty_for(codes, problem.operator), problem.lam)

    def fresh(self, problem: Problem, rng: np.random.Generator, count: int) -> Samples | None:
        if self.simulate is not None:
            return simulated(self.simulate, problem, rng, count)
        if self.dataset is not None:
            dataset = self.dataset["train"] if self.is_split else self.dataset
            held_out = [] if self.is_split else [self._rows_of_dataset(problem, split) for split in PARTS[1:]]
            rows = rows_of_dataset(len(dataset), np.sort(np.concatenate([np.zeros(0, int), *held_out])), rng, count)
            return items_of(dataset, rows, problem, rng)
        if not self.synthetic:
            return None
        is_complex = self.complex or problem.zeros(to_single([0.0])).is_complex()
        codes = draw_codes(rng, problem, count, self.density, is_complex)
        return Samples(self._observed(rng, problem, codes), codes)

    def renewed(self, problem: Problem, samples: Samples, rng: np.random.Generator) -> Samples:
        if self.signals is not None or samples.solution is not None or samples.truth is None:
            return samples
        return replace(samples, b=self._observed(rng, problem, samples.truth))

    @torch.no_grad()
    def _observed(self, rng: np.random.Generator, problem: Problem, codes: Tensor) -> Tensor:
        """An operator that learns goes on measuring as it did at first."""
        if problem.operator.held_modules():
            key = ("sensing", problem.operator.original)
            if key not in self._loaded:
                self._loaded[key] = deepcopy(problem)
            problem = self._loaded[key]
        return observe(rng, problem, codes, self.snr_db)

    def samples(self, problem: Problem, split: str) -> Samples:
        if self.dataset is not None:
            dataset = self.dataset[split] if self.is_split else self.dataset
            return items_of(dataset, self._rows_of_dataset(problem, split).tolist(), problem, self.rng(split))
        if self.streams:
            drawn = self.fresh(problem, self.rng(split), self._size(problem, split))
            assert drawn is not None
            return drawn
        given = self.given(problem, split)
        if self.is_split:
            return given[self._spread(problem, split, len(given))]
        items = given.b if self.signals is not None else TRUTH.reference(given)
        return given[self._rows(items.numpy(), split, problem)]

    def _size(self, problem: Problem | None, split: str) -> int:
        if problem is None or not self._is_open or getattr(self, f"{split}_size", None):
            return self.count(split)
        entries, least = LIMITS[split]
        return min(self.count(split), max(least, entries // math.prod(problem.code_shape)))

    def _spread(self, problem: Problem, split: str, length: int) -> np.ndarray:
        """Rows from all over a part that the user has split off."""
        count = self.train_size or length if split == "train" else self._size(problem, split)
        return np.linspace(0, length - 1, min(count, length)).round().astype(int)

    def _held_out(self, problem: Problem | None, length: int) -> tuple[int, int]:
        """How many of so many examples are for the test, and for validation."""
        tenth = min(2000, max(1, length // 10))
        test, validation = (
            getattr(self, f"{split}_size") or (min(tenth, self._size(problem, split)) if self._is_open else tenth)
            for split in ("test", "validation")
        )
        if length <= test + validation:
            raise InputError(f"{length} distinct signals are too few to train, validate and test on: give more.")
        return test, validation

    def _rows_of_dataset(self, problem: Problem, split: str) -> np.ndarray:
        if self.is_split:
            return self._spread(problem, split, len(self.dataset[split]))
        test, validation = self._held_out(problem, len(self.dataset))
        rows = self.rng("setup").choice(len(self.dataset), test + validation, replace=False)
        return rows[:test] if split == "test" else rows[test:]

    def _learned_dictionary(self, lam: float) -> np.ndarray:
        """From the training split alone, so that the test stays unseen."""
        if self.signals is None:
            raise InputError("data.dictionary=learned needs signals to learn from: add data.signals=FILE.")
        if self.codes is not None or self.is_split:
            raise InputError(
                "data.dictionary=learned finds atoms of its own order and sign, from signals in one array: "
                "leave out data.codes, or give the dictionary that the codes are for."
            )
        given = read_tensor(self.signals, "signals").numpy()
        signals = to_single(signal_rows(given, self.layout, self.signals)).numpy()
        return learned_atoms(signals[self._rows(signals, "train")], self.n, lam, self.seed)

    def _rows(self, items: np.ndarray, split: str, problem: Problem | None = None) -> np.ndarray:
        # Repeated items would otherwise be in two splits at once.
        distinct = list({hashlib.blake2b(item.data).digest(): row for row, item in enumerate(items)}.values())
        order = self.rng("setup").permutation(distinct)
        test, validation = self._held_out(problem, len(order))
        parts = {"test": order[:test], "validation": order[test : test + validation]}
        return parts.get(split, order[test + validation :][: self.train_size if self._is_open else self.count("train")])

    def given(self, problem: Problem, split: str = "test") -> Samples:
        """All of the user's signals and codes in their order, or where the user has split them, those of one part."""
        part = split if self.is_split else None
        if (part, problem.operator.original) not in self._loaded:
            self._loaded[part, problem.operator.original] = self._read(problem, part)
        return self._loaded[part, problem.operator.original]

    def _read(self, problem: Problem, part: str | None) -> Samples:
        signals, source = (value[part] if part and value else value for value in (self.signals, self.codes))
        codes = labels = None
        if source is not None:
            codes, labels = read_named_rows(source, problem.code_shape, self.layout, "codes", self.names.columns)
            codes = to_single(codes)
        if signals is None:
            assert codes is not None
            b = self._observed(self.rng(part or "setup", 1), problem, codes)
        else:
            b, own_labels = read_named_rows(signals, problem.signal_shape, self.layout, "signals", self.names.rows)
            b = to_single(b)
            if codes is not None:
                codes = to_single(in_order(codes.numpy(), 0, labels, own_labels, source, str(signals)))
        name = name_of(source if signals is None else signals, "signals")
        if codes is not None and len(codes) != len(b):
            raise InputError(f"there are {len(b)} signals but {len(codes)} codes: give one code for each signal.")
        if not len(b) or not 1e-15 < b.abs().max() < 1e15:
            raise InputError(f"{name}: all zero, or beyond the scales of 1e-15 to 1e15. Give other or rescaled data.")
        problem.check(b)
        return Samples(b, codes)

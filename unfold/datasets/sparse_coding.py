"""Sparse coding data: synthetic, or the user's dictionary, signals and codes."""

import hashlib
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from unfold.datasets.family import Family
from unfold.datasets.source import Samples, Source, check_range
from unfold.datasets.synthetic import draw_codes, gaussian_dictionary, observe
from unfold.dictionaries.learner import learned_atoms
from unfold.errors import InputError, check_choice, check_count, is_number
from unfold.io.layout import name_of, read_dictionary, read_rows, read_tensor, signal_rows
from unfold.problems import Problem
from unfold.problems.targets import TRUTH
from unfold.tensors import to_single

#: With ranges of problems, the sizes of the splits count problems, up to this many.
MOST_PROBLEMS = 32


@dataclass(frozen=True, kw_only=True)
class Data(Source):
    """Sparse coding data. What is not given is synthesised: a dictionary, codes for it, and signals from the codes.

    Given signals or codes are shuffled, and a tenth each, up to 2,000, is kept for validation and for the test.
    A range [low, high] of `m`, `n` or `condition`, or any `coherence`, gives each batch a dictionary of its own.

    Args:
        dictionary: An m×n array, a file, an operator, or "learned" for `n` atoms that are learned from the signals.
        signals: An array or a file.
        codes: The true codes, as an array or a file.
        layout: "rows" or "columns", for signals and codes that fit both ways.
        m: The entries of a synthetic signal.
        n: The atoms of a synthetic or learned dictionary.
        density: The share of a synthetic code that is nonzero, or a range.
        snr_db: That of synthetic signals, a range, or None for no noise.
        condition: The synthetic dictionary's condition number.
        coherence: The correlation of its neighbouring atoms.
        complex: Make the synthetic data complex.
        seed: Fixes the dictionary and the splits.
        train_size: The signals to train on, by default 20,000.
        validation_size: By default 2,000.
        test_size: By default 1,000.

    Raises:
        InputError: A setting is out of its range. Files are checked when they are first read.

    Examples:
        >>> data = unfold.Data(m=20, n=40, density=[0.05, 0.15], snr_db=None)
        >>> data.problem(lam=0.1)
        LeastSquares + 0.1·L1 on Dense (40 → 20)
    """

    kind: ClassVar[str] = "sparse_coding"
    default_sizes: ClassVar[dict[str, int]] = {"train": 20_000, "validation": 2000, "test": 1000, "stress": 10_000}
    operator_keys = ("dictionary", "m", "n", "condition", "coherence")

    dictionary: Any = None
    signals: Any = None
    codes: Any = None
    layout: str = "auto"
    m: Any = 250
    n: Any = 500
    density: Any = 0.1
    snr_db: Any = 40
    condition: Any = None
    coherence: Any = None
    complex: bool = False
    _loaded: dict[Any, Samples] = field(default_factory=dict, init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("data.layout", self.layout, "auto", "rows", "columns")
        if self.expanded() is not self:
            return
        check_count("data.m", self.m)
        check_count("data.n", self.n)
        check_range("data.density", self.density, 0, 1, "above 0 and at most 1")
        if self.snr_db is not None:
            check_range("data.snr_db", self.snr_db, -200, 1000, "in dB, or null for no noise")
        if self.condition is not None and not (is_number(self.condition) and self.condition >= 1):
            raise InputError(f"data.condition is {self.condition!r}: give a number of 1 or more, or null.")

    def expanded(self) -> Source:
        shape = {key: getattr(self, key) for key in ("m", "n", "condition", "coherence")}
        if self.coherence is None and not any(isinstance(value, list | tuple) for value in shape.values()):
            return self
        if self.dictionary is not None or not self.synthetic or self.complex:
            raise InputError(
                "ranges of data.m, n and condition, and data.coherence, are for real synthetic data alone."
            )
        plain = {"rank": None, "lengths": None, "nonnegative": 0}
        sizes = {"validation_size": self.validation_size, "test_size": self.test_size}
        sizes = {key: size and min(size, MOST_PROBLEMS) for key, size in sizes.items()}
        return Family(**shape, **plain, **sizes, density=self.density, snr_db=self.snr_db, seed=self.seed)  # type: ignore[arg-type]

    @property
    def synthetic(self) -> bool:
        return self.signals is None and self.codes is None

    def problem(self, lam: float) -> Problem:
        if (family := self.expanded()) is not self:
            return family.problem(lam)
        if isinstance(self.dictionary, str) and self.dictionary == "learned":
            return Problem(self._learned_dictionary(lam), lam=lam)
        if self.dictionary is not None:
            is_operator = callable(self.dictionary) or hasattr(self.dictionary, "rmatmat")
            return Problem(self.dictionary if is_operator else read_dictionary(self.dictionary, self.signals), lam=lam)
        if self.signals is not None:
            raise InputError(
                "signals need the dictionary that they are sparse in: add data.dictionary=FILE, or =learned."
            )
        return Problem(gaussian_dictionary(self.rng("setup"), self.m, self.n, self.condition, self.complex), lam=lam)

    def fresh(self, problem: Problem, rng: np.random.Generator, count: int) -> Samples | None:
        if not self.synthetic:
            return None
        is_complex = self.complex or problem.zeros(to_single([0.0])).is_complex()
        codes = draw_codes(rng, problem, count, self.density, is_complex)
        return Samples(observe(rng, problem, codes, self.snr_db), codes)

    def samples(self, problem: Problem, split: str) -> Samples:
        if self.synthetic:
            drawn = self.fresh(problem, self.rng(split), self.count(split))
            assert drawn is not None
            return drawn
        given = self.given(problem)
        items = given.b if self.signals is not None else TRUTH.reference(given)
        return given[self._rows(items.numpy(), split)]

    def _learned_dictionary(self, lam: float) -> np.ndarray:
        """From the training split alone, so that the test stays unseen."""
        if self.signals is None:
            raise InputError("data.dictionary=learned needs signals to learn from: add data.signals=FILE.")
        given = read_tensor(self.signals, "signals").numpy()
        signals = to_single(signal_rows(given, self.layout, self.signals)).numpy()
        return learned_atoms(signals[self._rows(signals, "train")], self.n, lam, self.seed)

    def _rows(self, items: np.ndarray, split: str) -> np.ndarray:
        # Repeated items would otherwise be in two splits at once.
        distinct = list({hashlib.blake2b(item.data).digest(): row for row, item in enumerate(items)}.values())
        order = self.rng("setup").permutation(distinct)
        tenth = min(2000, max(1, len(order) // 10))
        test = self.test_size or tenth
        validation = self.validation_size or tenth
        if len(order) <= test + validation:
            raise InputError(f"{len(order)} distinct signals are too few to train, validate and test on: give more.")
        parts = {"test": order[:test], "validation": order[test : test + validation]}
        return parts.get(split, order[test + validation :][: self.count("train")])

    def given(self, problem: Problem) -> Samples:
        """All of the user's signals and codes, in their order."""
        if problem.operator.original not in self._loaded:
            self._loaded[problem.operator.original] = self._read(problem)
        return self._loaded[problem.operator.original]

    def _read(self, problem: Problem) -> Samples:
        codes = (
            None if self.codes is None else to_single(read_rows(self.codes, problem.code_shape, self.layout, "codes"))
        )
        if self.signals is None:
            assert codes is not None
            b = observe(self.rng("setup", 1), problem, codes, self.snr_db)
        else:
            b = to_single(read_rows(self.signals, problem.signal_shape, self.layout, "signals"))
        name = name_of(self.codes if self.signals is None else self.signals, "signals")
        if codes is not None and len(codes) != len(b):
            raise InputError(f"there are {len(b)} signals but {len(codes)} codes: give one code for each signal.")
        if not 1e-15 < b.abs().max() < 1e15:
            raise InputError(f"{name}: all zero, or beyond the scales of 1e-15 to 1e15. Give other or rescaled data.")
        problem.check(b)
        return Samples(b, codes)

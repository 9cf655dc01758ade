"""Sparse coding data: synthetic, or the user's dictionary, signals and codes."""

import hashlib
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from unfold.data.layout import name_of, read_dictionary, read_rows
from unfold.data.source import Samples, Source, single
from unfold.data.synthetic import draw_codes, gaussian_dictionary, observe
from unfold.errors import InputError, check_choice, check_count, is_number
from unfold.problems import Problem


@dataclass(frozen=True, kw_only=True)
class Data(Source):
    """What is not given is synthesised: a dictionary of m×n, codes for the dictionary, signals from the codes.

    `dictionary`, `signals` and `codes` are arrays or files. `density` and `snr_db` are numbers or [low, high] ranges.
    Given signals or codes are shuffled, and a tenth each, up to 2,000, is kept for validation and for the test.
    """

    kind: ClassVar[str] = "sparse_coding"
    default_sizes: ClassVar[dict[str, int]] = {"train": 20_000, "validation": 2000, "test": 1000, "stress": 10_000}
    operator_keys = ("dictionary", "m", "n", "condition")

    dictionary: Any = None
    signals: Any = None
    codes: Any = None
    layout: str = "auto"
    m: int = 250
    n: int = 500
    density: Any = 0.1
    snr_db: Any = 40
    condition: float | None = None
    complex: bool = False
    _loaded: dict[Any, Samples] = field(default_factory=dict, init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("data.layout", self.layout, "auto", "rows", "columns")
        check_count("data.m", self.m)
        check_count("data.n", self.n)
        _check_range("data.density", self.density, 0, 1, "above 0 and at most 1")
        if self.snr_db is not None:
            _check_range("data.snr_db", self.snr_db, -200, 1000, "in dB, or null for no noise")
        if self.condition is not None and not (is_number(self.condition) and self.condition >= 1):
            raise InputError(f"data.condition is {self.condition!r}: give a number of 1 or more, or null.")

    @property
    def synthetic(self) -> bool:
        return self.signals is None and self.codes is None

    def problem(self, lam: float) -> Problem:
        if self.dictionary is not None:
            is_operator = callable(self.dictionary) or hasattr(self.dictionary, "rmatmat")
            return Problem(self.dictionary if is_operator else read_dictionary(self.dictionary, self.signals), lam=lam)
        if self.signals is not None:
            raise InputError("signals need the dictionary that they are sparse in: add data.dictionary=FILE.")
        return Problem(gaussian_dictionary(self.rng("setup"), self.m, self.n, self.condition, self.complex), lam=lam)

    def fresh(self, problem: Problem, rng: np.random.Generator, count: int) -> Samples | None:
        if not self.synthetic:
            return None
        is_complex = self.complex or problem.zeros(single([0.0])).is_complex()
        codes = draw_codes(rng, problem, count, self.density, is_complex)
        return Samples(observe(rng, problem, codes, self.snr_db), codes)

    def samples(self, problem: Problem, split: str) -> Samples:
        if self.synthetic:
            drawn = self.fresh(problem, self.rng(split), self.count(split))
            assert drawn is not None
            return drawn
        given = self.given(problem)
        # Repeated items would otherwise be in two splits at once.
        items = (given.b if self.signals is not None else given.reference("truth")).numpy()
        distinct = list({hashlib.blake2b(item.data).digest(): row for row, item in enumerate(items)}.values())
        order = self.rng("setup").permutation(distinct)
        tenth = min(2000, max(1, len(order) // 10))
        test, validation = self.test_size or tenth, self.validation_size or tenth
        if len(order) <= test + validation:
            raise InputError(f"{len(order)} distinct signals are too few to train, validate and test on: give more.")
        parts = {"test": order[:test], "validation": order[test : test + validation]}
        return given[parts.get(split, order[test + validation :][: self.count("train")])]

    def given(self, problem: Problem) -> Samples:
        """All of the user's signals and codes, in their order."""
        if problem.operator.original not in self._loaded:
            self._loaded[problem.operator.original] = self._read(problem)
        return self._loaded[problem.operator.original]

    def _read(self, problem: Problem) -> Samples:
        codes = None if self.codes is None else single(read_rows(self.codes, problem.code_shape, self.layout, "codes"))
        if self.signals is None:
            assert codes is not None
            b = observe(self.rng("setup", 1), problem, codes, self.snr_db)
        else:
            b = single(read_rows(self.signals, problem.signal_shape, self.layout, "signals"))
        name = name_of(self.codes if self.signals is None else self.signals, "signals")
        if codes is not None and len(codes) != len(b):
            raise InputError(f"there are {len(b)} signals but {len(codes)} codes: give one code for each signal.")
        if not 1e-15 < b.abs().max() < 1e15:
            raise InputError(f"{name}: all zero, or beyond the scales of 1e-15 to 1e15. Give other or rescaled data.")
        problem.check(b)
        return Samples(b, codes)


def _check_range(name: str, setting: Any, above: float, most: float, meaning: str) -> None:
    ends = list(setting) if isinstance(setting, list | tuple) else [setting] * 2
    if len(ends) != 2 or not all(map(is_number, ends)) or not above < ends[0] <= ends[1] <= most:
        raise InputError(f"{name} is {setting!r}: give a number or a range [low,high], {meaning}.")

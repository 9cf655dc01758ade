"""A family of problems of which some are real: patches of photographs, on dictionaries that were learned from them."""

import math
import warnings
from dataclasses import dataclass
from functools import cached_property
from importlib.util import find_spec
from typing import ClassVar

import numpy as np
import torch

from unfold.datasets.family import SIGNALS, Family
from unfold.datasets.photo_files import photographs, random_crops
from unfold.datasets.source import PARTS, Case, Samples, from_range
from unfold.dictionaries.learner import Learner, Settings
from unfold.dictionaries.pools import pool_of_rows
from unfold.errors import InputError, is_number
from unfold.problems import Problem

#: The dictionaries need only be typical, so their learning is short.
DICTIONARIES, LEARNING_PATCHES, LEARNING_STEPS = 12, 6000, 40
#: For pixels from 0 to 1. Patches are scaled so that a problem's own λ acts as one of these.
LAMS = (0.03, 0.3)


@dataclass(frozen=True, kw_only=True)
class PatchFamily(Family):
    """`patches` is the share of the problems that come from scikit-image's photographs. Those have no true codes."""

    kind: ClassVar[str] = "patch_family"

    patches: float = 0.1

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (is_number(self.patches) and 0 <= self.patches <= 1):
            raise InputError(f"data.patches is {self.patches!r}: give a share from 0 to 1.")

    @cached_property
    def _has_photographs(self) -> bool:
        is_installed = find_spec("skimage") is not None
        if not is_installed:
            warnings.warn("the problems with patches are left out: install the imaging extra for them.", stacklevel=1)
        return is_installed

    @cached_property
    def _photographs(self) -> dict[str, list[np.ndarray]]:
        return {split: list(photographs(None, split).values()) for split in PARTS}

    def _patches(self, split: str, rng: np.random.Generator, count: int, side: int) -> np.ndarray:
        patches = random_crops(self._photographs[split], rng, count, side).reshape(count, -1)
        return patches - patches.mean(1, keepdims=True)

    @cached_property
    def _learned(self) -> dict[int, np.ndarray]:
        return {}

    def _learn(self, index: int) -> np.ndarray:
        rng = self.rng("setup", index)
        side = max(2, round(math.sqrt(from_range(rng, self.m))))
        atoms = round(side**2 * rng.uniform(1.5, 3))
        pool = pool_of_rows(self._patches("train", rng, LEARNING_PATCHES, side), "the patches", index)
        settings = Settings(atoms=atoms, lam=from_range(rng, LAMS), max_steps=LEARNING_STEPS, seed=index)
        return Learner(pool, settings).run()

    def case(self, problem: Problem, split: str, rng: np.random.Generator, count: int | None = None) -> Case:
        if rng.random() >= self.patches or not self._has_photographs:
            return super().case(problem, split, rng, count)
        index = int(rng.integers(DICTIONARIES))
        if index not in self._learned:
            self._learned[index] = self._learn(index)
        matrix = self._learned[index]
        scale = problem.lam / from_range(rng, LAMS)
        b = scale * torch.from_numpy(self._patches(split, rng, count or SIGNALS, math.isqrt(len(matrix))))
        problem = Problem(matrix, problem.loss.original, problem.penalty.original, problem.lam)
        return Case(f"{'×'.join(map(str, matrix.shape))}, patches", problem, Samples(b))

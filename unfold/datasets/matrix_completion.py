"""Matrix completion: a low-rank matrix from some of its entries, by the nuclear norm."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from torch import Tensor

from unfold.datasets.application import Application
from unfold.datasets.synthetic import gaussian
from unfold.errors import InputError, check_count, is_number
from unfold.io.layout import read_tensor
from unfold.problems import Mask, NuclearNorm, Problem
from unfold.storage import check_fits


@dataclass(frozen=True, kw_only=True)
class MatrixCompletion(Application):
    """A measurement is the matrix, with zeros or NaN off the `mask`. The truths' entries have variance 1."""

    kind: ClassVar[str] = "matrix_completion"
    gives_images: ClassVar[bool] = False
    naive_name: ClassVar[str] = "observed"
    default_sizes: ClassVar[dict[str, int]] = {"train": 4000, "validation": 32, "test": 64}
    operator_keys = ("size", "observed", "mask")

    size: int = 32
    rank: int = 3
    observed: float = 0.55
    mask: Any = None
    snr_db: float | None = 40

    def __post_init__(self) -> None:
        super().__post_init__()
        check_fits("a matrix of data.size²", [check_count("data.size", self.size, least=2)] * 2)
        check_count("data.rank", self.rank)
        if not (is_number(self.observed) and 0 < self.observed <= 1):
            raise InputError(f"data.observed is {self.observed!r}: give a share above 0 and at most 1.")

    def problem(self, lam: float) -> Problem:
        drawn = self.rng("setup").random((self.size, self.size)) < self.observed
        return Problem(
            Mask(drawn if self.mask is None else read_tensor(self.mask, "mask")), penalty=NuclearNorm(), lam=lam
        )

    def truths(self, problem: Problem, split: str, rng: np.random.Generator, count: int) -> Tensor:
        rows, columns = problem.code_shape
        check_fits("the set of matrices", (count, rows, columns), 16)
        return gaussian(rng, (count, rows, self.rank)) @ gaussian(rng, (count, self.rank, columns)) / self.rank**0.5

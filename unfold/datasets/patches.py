"""Denoising of whole images by sparse coding of their patches (after Elad and Aharon 2006)."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from unfold.datasets.source import Samples
from unfold.datasets.synthetic import gaussian
from unfold.datasets.tiled import Tiled, cosine_dictionary, means
from unfold.dictionaries.learner import learned_atoms
from unfold.errors import check_count, check_positive
from unfold.io.layout import as_rows, name_of, read_tensor
from unfold.problems import Lasso, Operator, Problem
from unfold.tensors import to_single


@dataclass(frozen=True, kw_only=True)
class Patches(Tiled):
    """`dictionary` is "dct", "learned" or a file. `noise` is the standard deviation, for pixels from 0 to 1."""

    kind: ClassVar[str] = "patches"
    naive_name: ClassVar[str] = "noisy"
    default_sizes: ClassVar[dict[str, int]] = {"train": 50_000, "validation": 4000, "test": 4000}
    operator_keys = ("dictionary", "size", "atoms")

    size: int = 8
    dictionary: Any = "dct"
    atoms: int = 256
    noise: float = 0.1

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("data.atoms", self.atoms, least=4)
        check_positive("data.noise", self.noise, or_zero=True)

    def problem(self, lam: float) -> Problem:
        if not isinstance(self.dictionary, str) or self.dictionary not in ("dct", "learned"):
            matrix = read_tensor(self.dictionary, "dictionary").numpy()
            name = name_of(self.dictionary, "dictionary")
            return Lasso(as_rows(matrix, (self.size**2,), "columns", f"{name}, for data.size={self.size},").T, lam)
        return Lasso(
            cosine_dictionary(self.size, round(self.atoms**0.5)) if self.dictionary == "dct" else self._learn(), lam
        )

    def _learn(self) -> np.ndarray:
        patches = self.crops("train", self.rng("setup"), min(self.count("train"), 20_000), self.size).flatten(1).numpy()
        patches = patches - patches.mean(1, keepdims=True)
        return learned_atoms(patches, self.atoms, 0.1, self.seed)

    def readout(self, problem: Problem) -> Operator:
        return problem.operator

    def samples(self, problem: Problem, split: str) -> Samples:
        rng = self.rng(split)
        clean = self.truths(problem, split, rng, self.count(split))
        noisy = clean + self.noise * gaussian(rng, tuple(clean.shape))
        return Samples(noisy - means(noisy), clean - means(clean))

    def degrade(self, problem: Problem, image: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return (to_single(image) + self.noise * gaussian(rng, image.shape)).numpy()

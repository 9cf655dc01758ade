"""The matrices that turn a layer into one sparse product: with G = AᵀW stored, Wᵀ(b − Ax) is bW − xG."""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from unfold.kernels.products import multiply, pack
from unfold.kernels.threads import in_slices


class Gram(NamedTuple):
    analysis: ndarray
    gram: ndarray

    @classmethod
    def of(cls, dictionary: ndarray, analysis: ndarray, threads: int) -> "Gram":
        """From A and W, both m×n in double precision."""
        panels, gram = pack(analysis), np.empty((dictionary.shape[1],) * 2)
        in_slices(multiply, [np.ascontiguousarray(dictionary.T), gram], [panels], threads)
        return cls(analysis, gram)

    def packed(self, dtype: np.dtype) -> tuple[ndarray, ndarray]:
        return pack(self.analysis, dtype), pack(self.gram, dtype)

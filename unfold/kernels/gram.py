"""The matrices that turn a layer into one sparse product: with G = AᵀW stored, Wᵀ(b − Ax) is bW − xG."""

import numpy as np
from numpy import ndarray

from unfold.kernels.products import multiply, pack
from unfold.kernels.threads import in_slices


class Gram:
    def __init__(self, analysis: ndarray, gram: ndarray) -> None:
        self.analysis = analysis
        self.gram = gram
        self._packed: dict[np.dtype, tuple[ndarray, ndarray]] = {}

    @classmethod
    def of(cls, dictionary: ndarray, analysis: ndarray, threads: int) -> "Gram":
        """From A and W, both m×n in double precision."""
        gram = np.empty((dictionary.shape[1],) * 2)
        in_slices(multiply, [np.ascontiguousarray(dictionary.T), gram], [pack(analysis)], threads)
        return cls(analysis, gram)

    def packed(self, dtype: np.dtype) -> tuple[ndarray, ndarray]:
        """W and G, as `product` takes them."""
        if dtype not in self._packed:
            self._packed[dtype] = (pack(self.analysis, dtype), pack(self.gram, dtype))
        return self._packed[dtype]

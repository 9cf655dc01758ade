"""The matrices that turn a layer into one sparse product: with G = AᵀW stored, Wᵀ(b − Ax) is bW − xG."""

import numpy as np
from numpy import ndarray
from torch import Tensor

from unfold.kernels.products import pack


class Gram:
    def __init__(self, analysis: ndarray, gram: ndarray) -> None:
        self.analysis = analysis
        self.gram = gram
        self._packed: dict[np.dtype, tuple[ndarray, ndarray]] = {}

    @classmethod
    def of(cls, dictionary: Tensor, analysis: Tensor) -> "Gram":
        """From A and W, both m×n in double precision."""
        # NumPy's product would leave a second pool of threads spinning beside the kernels.
        return cls(analysis.numpy(), (dictionary.T @ analysis).numpy())

    def packed(self, dtype: np.dtype) -> tuple[ndarray, ndarray]:
        """W and G, as `product` takes them."""
        if dtype not in self._packed:
            self._packed[dtype] = (pack(self.analysis, dtype), pack(self.gram, dtype))
        return self._packed[dtype]

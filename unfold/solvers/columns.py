"""A dense or sparse matrix as a working set sees it: all columns against one vector, and a few in depth."""

from typing import Any

import numpy as np
from numpy import ndarray

from unfold.kernels import kernel

#: The entries of a dense block that are centred and weighted at once.
BLOCK_ENTRIES = 2**21
#: A pass over so few nonzeros takes less time than the Python around it.
SMALL_NONZEROS = 2**17


class Columns:
    """A dense matrix is never copied. Its `centre` is taken from each row, so that a large offset costs no digits."""

    def __init__(self, matrix: Any, centre: ndarray | None = None) -> None:
        self.is_sparse = hasattr(matrix, "tocsc")
        self.matrix = matrix.tocsc() if self.is_sparse else matrix
        is_known = matrix.format == "csr" and matrix.has_canonical_format if self.is_sparse else True
        if not (is_known or self.matrix.has_canonical_format):  # SciPy remembers the answer for the user's own matrix
            self.matrix = self.matrix.copy() if self.matrix is matrix else self.matrix
            self.matrix.sum_duplicates()
        self.centre = None if self.is_sparse else centre
        self.shape: tuple[int, int] = matrix.shape

    def correlations(self, u: ndarray, working: ndarray | None = None) -> ndarray:
        """Each column's product with u. With `working`, the others' are left at zero."""
        if working is None and not self.is_sparse:
            return u @ self.matrix if self.centre is None else u @ self.matrix - self.centre * u.sum()
        products = np.zeros(self.shape[1])
        if self.is_sparse:
            working = np.arange(self.shape[1]) if working is None else working
            kernel("sweeps").correlate(*self.by_columns(working), u, products)
        elif working is not None:
            products[working] = u @ self.dense(working)
        return products

    def is_few(self, working: ndarray) -> bool:
        """Whether taking these columns out is cheaper than a pass over all."""
        if self.is_sparse:
            return self.matrix.nnz > SMALL_NONZEROS
        return 8 * len(working) < self.shape[1] and len(working) * self.shape[0] <= BLOCK_ENTRIES

    def dense(self, working: ndarray, rows: slice = slice(None)) -> ndarray:
        if self.is_sparse:
            return self.matrix[:, working].toarray()[rows]
        block = self.matrix[rows] if len(working) == self.shape[1] else self.matrix[rows, working]
        return block if self.centre is None else block - self.centre[working]

    def times(self, working: ndarray, x: ndarray) -> ndarray:
        """The product with these values on the `working` columns."""
        if self.is_sparse:
            product = np.zeros(self.shape[0])
            kernel("sweeps").combine(*self.by_columns(working), x, product)
            return product
        if self.is_few(working):
            return self.dense(working) @ x
        whole = np.zeros(self.shape[1])
        whole[working] = x
        return self.matrix @ whole - (0 if self.centre is None else self.centre @ whole)

    def gram(self, working: ndarray, weights: ndarray, is_centred: bool) -> ndarray:
        """AᵀWA on the sorted `working` columns. With `is_centred`, they first lose their weighted means."""
        if self.is_sparse and len(working) * self.shape[0] > BLOCK_ENTRIES // 16:
            part = self.matrix[:, working]
            gram = (part.T @ part.multiply(weights[:, None])).toarray()
            sums = part.T @ weights
        else:
            sums = np.zeros(len(working))
            is_even = weights.min() == weights.max()
            step = max(1024, BLOCK_ENTRIES // len(working))
            for rows in (slice(first, first + step) for first in range(0, len(weights), step)):
                block = self.dense(working, rows)
                sums += weights[rows] @ block if is_centred else 0
                block = block if is_even else block * np.sqrt(weights[rows, None])
                gram = block.T @ block if rows.start == 0 else gram + block.T @ block
            if is_even and weights[0] != 1:
                gram *= weights[0]
        if is_centred:
            squares = gram.diagonal().copy()
            gram -= np.outer(sums, sums / weights.sum())
            is_constant = gram.diagonal() <= 1e-14 * squares
            gram[is_constant] = gram[:, is_constant] = 0
        return gram

    def by_columns(self, working: ndarray) -> tuple[ndarray, ...]:
        """A CSC matrix's values, rows and starts, and the places in it of the `working` columns."""
        if self.is_sparse:
            return self.matrix.data, self.matrix.indices, self.matrix.indptr, working
        m = self.shape[0]
        places = np.arange(len(working) + 1)
        return (
            self.dense(working).T.ravel(),
            np.tile(np.arange(m, dtype=np.int32), len(working)),
            m * places,
            places[:-1],
        )

"""Operators that live in SciPy: sparse matrices, and any SciPy or PyLops LinearOperator."""

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfold.errors import InputError, first_line
from unfold.problems.adjoints import LinearMap
from unfold.problems.operators import Dense, Operator
from unfold.storage import check_fits
from unfold.tensors import constant

LANCZOS_MARGIN = 1.001  # a thousand times the tolerance that Lanczos runs to


def _in_numpy(apply: Callable[[np.ndarray], np.ndarray], rows: Tensor) -> Tensor:
    result = torch.from_numpy(np.ascontiguousarray(apply(rows.cpu().resolve_conj().numpy())))
    return result.to(rows.dtype.to_complex() if result.is_complex() else rows.dtype).to(rows.device)


class NumpyOperator(Operator):
    """An operator that runs on the CPU, on flattened rows in NumPy."""

    def multiply(self, rows: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def multiply_adjoint(self, rows: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def __call__(self, x: Tensor) -> Tensor:
        return self._apply(x, self.multiply, self.multiply_adjoint, self.output_shape)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._apply(y, self.multiply_adjoint, self.multiply, self.input_shape)

    def _apply(self, values: Tensor, apply: Any, adjoint: Any, shape: tuple[int, ...]) -> Tensor:
        if not len(values):
            return values.new_zeros(0, *shape, dtype=values.dtype.to_complex() if self.is_complex else values.dtype)
        maps = (partial(_in_numpy, apply), partial(_in_numpy, adjoint))
        return LinearMap.apply(values.flatten(1), *maps).unflatten(1, shape)

    def squared_norm(self) -> float:
        return self.original._top_eigenvalue * LANCZOS_MARGIN

    @cached_property
    def _top_eigenvalue(self) -> float:
        from scipy.sparse.linalg import LinearOperator, eigsh

        n = math.prod(self.input_shape)
        if n <= 32:  # ARPACK needs room for its basis
            return float(np.linalg.norm(self.multiply(np.eye(n)), 2) ** 2)
        dtype = complex if self.is_complex else float
        gram = LinearOperator((n, n), lambda v: self.multiply_adjoint(self.multiply(v.reshape(1, n))), dtype=dtype)
        start = np.random.default_rng(0).standard_normal(n).astype(dtype)
        if not (gram @ start).any():
            raise InputError("the operator is zero: give one that is not.")
        return float(eigsh(gram, k=1, which="LA", v0=start, tol=1e-6, return_eigenvectors=False)[0])


class External(NumpyOperator):
    """Anything with `shape`, `dtype`, `matmat` and `rmatmat`. It is stored as a dense matrix."""

    is_foreign = True

    def __init__(self, operator: Any) -> None:
        self.operator = operator
        self.output_shape = (int(operator.shape[0]),)
        self.input_shape = (int(operator.shape[1]),)
        self.is_complex = np.dtype(operator.dtype).kind == "c"

    def _product(self, method: Callable[[np.ndarray], Any], rows: np.ndarray) -> np.ndarray:
        if np.iscomplexobj(rows) and not self.is_complex:
            return self._product(method, rows.real) + 1j * self._product(method, rows.imag)
        return np.asarray(method(rows.T.astype(complex if self.is_complex else float))).T

    def multiply(self, rows: np.ndarray) -> np.ndarray:
        return self._product(self.operator.matmat, rows)

    def multiply_adjoint(self, rows: np.ndarray) -> np.ndarray:
        try:
            return self._product(self.operator.rmatmat, rows)
        except (NotImplementedError, TypeError) as error:  # SciPy raises either
            raise InputError(
                f"the operator's adjoint cannot be applied ({first_line(error)}): give it rmatvec."
            ) from error

    def stored_as(self) -> Operator:
        # Foreign code cannot be stored without pickle, but its matrix can.
        check_fits("the LinearOperator, which a model stores as a matrix,", self.output_shape + self.input_shape)
        return Dense(self.multiply_adjoint(np.eye(self.output_shape[0])).conj())


class Sparse(External):
    """A SciPy sparse matrix, or the (values, columns, row starts, shape) of its CSR form."""

    is_foreign = False

    def __init__(self, matrix: Any) -> None:
        from scipy import sparse

        if isinstance(matrix, list | tuple):
            matrix = sparse.csr_array(tuple(np.asarray(part) for part in matrix[:3]), shape=tuple(matrix[3]))
            matrix.check_format()
        self.csr = sparse.csr_array(matrix, copy=True)
        self.csr.data = constant(self.csr.data, "the sparse matrix").numpy()
        super().__init__(sparse.linalg.aslinearoperator(self.csr))

    def stored_as(self) -> Operator:
        return self

    def arguments(self) -> dict[str, Any]:
        return {"matrix": [self.csr.data, self.csr.indices, self.csr.indptr, self.csr.shape]}


def as_operator(source: Any) -> Operator:
    """An Operator from a matrix, a SciPy sparse matrix, or a SciPy or PyLops LinearOperator."""
    if isinstance(source, Operator):
        return source
    if hasattr(source, "tocsr"):
        return Sparse(source)
    if hasattr(source, "rmatmat"):
        return External(source)
    if callable(source):
        raise InputError("the operator is a plain function or module: give problems.Linear(function, input_shape).")
    return Dense(source)

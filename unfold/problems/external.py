"""Operators that live in SciPy: sparse matrices, and any SciPy or PyLops LinearOperator."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfold.errors import InputError
from unfold.problems.operators import Dense, Operator
from unfold.storage import check_fits
from unfold.tensors import as_tensor, constant

LANCZOS_MARGIN = 1.001  # a thousand times the tolerance that Lanczos runs to


class _Linear(torch.autograd.Function):
    """A linear map in NumPy, whose gradient is its adjoint."""

    @staticmethod
    def forward(ctx: Any, rows: Tensor, apply: Callable[..., Any], adjoint: Callable[..., Any]) -> Tensor:
        ctx.maps, ctx.complex_input = (adjoint, apply), rows.is_complex()
        result = torch.from_numpy(np.ascontiguousarray(apply(rows.detach().cpu().resolve_conj().numpy().T).T))
        return result.to(rows.device, rows.dtype.to_complex() if result.is_complex() else rows.dtype)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None, None]:
        gradient = _Linear.apply(gradients[0], *ctx.maps)
        return gradient if ctx.complex_input else gradient.real, None, None


class External(Operator):
    """Anything with `shape`, `dtype`, `matmat` and `rmatmat`. It runs on the CPU, and is stored as a dense matrix."""

    def __init__(self, operator: Any) -> None:
        self.operator = operator
        self.output_shape, self.input_shape = ((int(side),) for side in operator.shape)
        self.is_complex = np.dtype(operator.dtype).kind == "c"

    def _product(self, method: str, columns: np.ndarray) -> np.ndarray:
        if np.iscomplexobj(columns) and not self.is_complex:
            return self._product(method, columns.real) + 1j * self._product(method, columns.imag)
        if columns.shape[1] == 0:
            return np.zeros((self.operator.shape[method == "rmatmat"], 0), self.operator.dtype)
        return np.asarray(getattr(self.operator, method)(columns.astype(complex if self.is_complex else float)))

    def _forward(self, columns: np.ndarray) -> np.ndarray:
        return self._product("matmat", columns)

    def _backward(self, columns: np.ndarray) -> np.ndarray:
        return self._product("rmatmat", columns)

    def __call__(self, x: Tensor) -> Tensor:
        return _Linear.apply(x, self._forward, self._backward)

    def adjoint(self, y: Tensor) -> Tensor:
        return _Linear.apply(y, self._backward, self._forward)

    def squared_norm(self) -> float:
        return self.original._top_eigenvalue * LANCZOS_MARGIN

    @cached_property
    def _top_eigenvalue(self) -> float:
        from scipy.sparse.linalg import LinearOperator, eigsh

        (n,) = self.input_shape
        if n <= 32:  # ARPACK needs room for its basis
            return float(np.linalg.norm(self._forward(np.eye(n)), 2) ** 2)
        dtype = complex if self.is_complex else float
        gram = LinearOperator((n, n), lambda v: self._backward(self._forward(v.reshape(n, 1))), dtype=dtype)
        start = np.random.default_rng(0).standard_normal(n).astype(dtype)
        if not (gram @ start).any():
            raise InputError("the operator is zero: give one that is not.")
        return float(eigsh(gram, k=1, which="LA", v0=start, tol=1e-6, return_eigenvectors=False)[0])

    def stored_as(self) -> Operator:
        # Foreign code cannot be stored without pickle, but its matrix can.
        check_fits("the LinearOperator, which a model stores as a matrix,", self.output_shape + self.input_shape)
        return Dense(self._backward(np.eye(self.output_shape[0])).conj().T)


class Sparse(External):
    """A SciPy sparse matrix, or the (values, columns, row starts, shape) of its CSR form."""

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
    return Dense(as_tensor(source, "the dictionary"))

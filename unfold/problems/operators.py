"""Linear operators: the interface, explicit matrices, masks and composition."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from unfold.errors import InputError, check_count
from unfold.problems.adjoints import LinearMap, pulled_back
from unfold.problems.krylov import Map, conjugate_gradients, top_eigenvalue
from unfold.problems.part import Part
from unfold.tensors import cast, constant

T = TypeVar("T")
ROUNDING_MARGIN = 1 + 1e-12
#: Singular values under this share of the largest are zero to single precision.
RANK_TOLERANCE = 1e-6


class Operator(Part):
    """A linear map on batches, from (batch, *input_shape) to (batch, *output_shape).

    A subclass sets the two shapes and gives `__call__`. Without an `adjoint` autograd gives one, and a dot test checks
    either at the first use. Its constructor's arguments are its own. `outer @ inner` composes two operators.

    Examples:
        >>> class Flip(problems.Operator):
        ...     input_shape = output_shape = (2,)
        ...
        ...     def __call__(self, x):
        ...         return x.flip(1)
        ...
        ...     adjoint = __call__
        >>> unfold.solve(unfold.Lasso(Flip(), 1), [3.0, 0.0]).x.round(3)
        array([0., 2.])
    """

    input_shape: tuple[int, ...]
    output_shape: tuple[int, ...]
    #: Whether it gives complex output for real input.
    is_complex: bool = False

    #: The axes of a code that hold snapshots with one support.
    joint_axes: tuple[int, ...] = ()

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "__call__" in vars(cls) and "inverse" not in vars(cls):  # its parent's is that of another map
            cls.inverse = Operator.inverse  # type: ignore[method-assign]

    def __call__(self, x: Tensor) -> Tensor:
        raise InputError(f"{self} has no __call__: give it one, or use problems.Linear(function, input_shape).")

    def adjoint(self, y: Tensor) -> Tensor:
        def apply(values: Tensor) -> Tensor:
            return pulled_back(self, values, self.input_shape, self.is_complex or values.is_complex())

        return apply(y) if self.is_learning() else LinearMap.apply(y, apply, self)

    def gram(self, x: Tensor) -> Tensor:
        """AᴴAx."""
        return self.adjoint(self(x))

    def inverse(self, y: Tensor, rho: Tensor) -> Tensor:
        """(AᴴA + ρ)⁻¹Aᴴy, or as near as the operator comes at a small cost. `rho` broadcasts against a batch."""
        return self.inverse_by_steps(y, rho, 8)

    def inverse_by_steps(
        self, y: Tensor, rho: Tensor, steps: int, precondition: Map | None = None, squared_norm: float = 1
    ) -> Tensor:
        """The steps' products hold the gain to the sixth power, so a `squared_norm` far from 1 is divided out."""
        gradient = self.adjoint(y) / squared_norm
        return conjugate_gradients(lambda x: (self.gram(x) + rho * x) / squared_norm, gradient, steps, precondition)

    def as_written(self) -> "Operator":
        """The same map, without any shortcut that was found by probing it."""
        return self

    def squared_norm(self) -> float | None:
        """An upper bound on ‖A‖₂², or None if there is none, in which case solvers backtrack."""
        return None

    def estimated_squared_norm(self) -> float:
        """‖A‖₂² by Lanczos, at the present values of any parameters."""
        return self.kept_measure("norm", _lanczos)

    def kept_measure(self, name: str, measure: Callable[["Operator"], T]) -> T:
        """measure(self), kept until a parameter changes."""
        original = self.original
        state = original.learned_values()
        if name not in original._measures or original._measures[name][0] != state:
            with torch.inference_mode(False), torch.no_grad():
                original._measures[name] = (state, measure(original))
        return original._measures[name][1]

    @cached_property
    def _measures(self) -> dict[str, tuple[bytes, Any]]:
        return {}

    def is_learning(self) -> bool:
        """Whether gradients must now reach its parameters."""
        return torch.is_grad_enabled() and bool(self.weights_to_learn())

    def check(self, b: Tensor) -> None:
        """Raise InputError, or warn, for signals that do not suit the operator."""

    @property
    def is_foreign(self) -> bool:
        """Whether its adjoint is someone else's code, which is tested before it is trusted."""
        return self.has_user_part

    def __matmul__(self, inner: "Operator") -> "Composition":
        return Composition(self, inner)


def random_codes(
    shape: tuple[int, ...], is_complex: bool, count: int, precision: torch.dtype = torch.float32
) -> Tensor:
    """Gaussian, on the CPU, and the same at each call."""
    dtype = precision.to_complex() if is_complex else precision
    return torch.randn(count, *shape, dtype=dtype, device="cpu", generator=torch.Generator().manual_seed(0))


def probes_for(operator: Operator, count: int = 1) -> Tensor:
    """Random codes of the kind that the adjoint gives."""
    y = random_codes(operator.output_shape, False, 1)
    return random_codes(operator.input_shape, operator.like(y).adjoint(y).is_complex(), count)


def _lanczos(operator: Operator) -> float:
    start = probes_for(operator)
    return top_eigenvalue(operator.like(start).gram, start)


class SVD(NamedTuple):
    """A = left·diag(values)·right, without the directions that are zero to single precision."""

    left: Tensor
    values: Tensor
    right: Tensor


def matmul(rows: Tensor, matrix: Tensor) -> Tensor:
    """rows @ matrix, where either may be complex."""
    if rows.is_complex() == matrix.is_complex():
        return rows @ matrix
    if rows.is_complex():
        return torch.complex(rows.real @ matrix, rows.imag @ matrix)
    return rows.to(matrix.dtype) @ matrix


class Dense(Operator):
    """An explicit matrix. Wherever an operator is wanted, a plain array stands for this.

    Args:
        matrix: m×n, real or complex.
        shape: That of a code, which is flattened before the product. The default is (n,).
        snapshots: If given, codes are (snapshots, n) with one support, and signals are (snapshots, m).

    Raises:
        InputError: The matrix is zero, not finite, or does not fit the shape.

    Examples:
        >>> problems.Dense(np.ones((3, 4)), shape=(2, 2)).input_shape
        (2, 2)
    """

    def __init__(self, matrix: Any, shape: tuple[int, ...] | None = None, snapshots: int | None = None) -> None:
        self.matrix = constant(matrix, "the dictionary", keeps_order=True)
        if self.matrix.dim() != 2 or 0 in self.matrix.shape:
            raise InputError(f"the dictionary has shape {tuple(self.matrix.shape)}: give an m×n matrix.")
        if not (self.matrix[0].any() or self.matrix.any()):
            raise InputError("the dictionary is all zeros: give one with a nonzero column.")
        m, n = self.matrix.shape
        self.input_shape = tuple(shape or (n,))
        self.output_shape = (m,)
        if math.prod(self.input_shape) != n:
            raise InputError(f"codes of shape {shape} do not fit {n} columns: give a shape with {n} entries.")
        self.is_complex = self.matrix.is_complex()
        if snapshots is not None:
            count = check_count("snapshots", snapshots)
            self.input_shape = (count, *self.input_shape)
            self.output_shape = (count, m)
            self.joint_axes = (0,)

    def __call__(self, x: Tensor) -> Tensor:
        return matmul(x.flatten(len(self.output_shape)), self.matrix.T)

    def adjoint(self, y: Tensor) -> Tensor:
        return matmul(y, self.matrix.conj()).reshape(y.shape[0], *self.input_shape)

    def inverse(self, y: Tensor, rho: Tensor) -> Tensor:
        left, values, right = self.svd()
        gains = values / (values**2 + rho.reshape(-1, *[1] * len(self.output_shape)))
        return matmul(matmul(y, left.conj()) * gains, right.conj()).reshape(len(y), *self.input_shape)

    def squared_norm(self) -> float:
        return self.original._top_eigenvalue * ROUNDING_MARGIN

    @cached_property
    def _top_eigenvalue(self) -> float:
        wide = self.matrix if self.matrix.shape[0] <= self.matrix.shape[1] else self.matrix.mH
        return torch.linalg.eigvalsh(wide @ wide.mH)[-1].item()

    def svd(self) -> SVD:
        """In the precision, and on the device, of this copy of the matrix."""
        return self._svd

    @cached_property
    def _svd(self) -> SVD:
        with torch.inference_mode(False):  # it outlives the caller's mode
            if "original" in vars(self):  # torch.compile misjudges `is not`
                return SVD(*(cast(factor, self.matrix.dtype).to(self.matrix.device) for factor in self.original.svd()))
            is_wide = self.matrix.shape[0] <= self.matrix.shape[1]
            wide = self.matrix if is_wide else self.matrix.mH
            # The small Gram matrix is several times as fast, and squares the condition number, which float64 affords.
            squares, short = torch.linalg.eigh(wide @ wide.mH)
            if squares[0] > 1e-7 * squares[-1]:
                values = squares.flip(0).sqrt()
                short = short.flip(1)
                long = short.mH @ wide / values[:, None]
                return SVD(short, values, long) if is_wide else SVD(long.mH.contiguous(), values, short.mH.contiguous())
            left, values, right = torch.linalg.svd(self.matrix, full_matrices=False)
            kept = values > RANK_TOLERANCE * values[0]
            return SVD(left[:, kept], values[kept], right[kept])

    @cached_property
    def column_lengths(self) -> Tensor:
        """Each column's length. A zero column counts as long as the longest."""
        lengths = torch.linalg.vector_norm(self.original.matrix, dim=0)
        return torch.where(lengths > 1e-12 * lengths.max(), lengths, lengths.max())

    @property
    def has_unequal_columns(self) -> bool:
        return bool(self.column_lengths.max() > 1.01 * self.column_lengths.min())

    @property
    def with_unit_columns(self) -> "Dense":
        return self.original._rescaled or self.original

    @cached_property
    def _rescaled(self) -> "Dense | None":
        """Kept, so that every λ shares its factors and its Gram matrix."""
        if (self.column_lengths - 1).abs().max() < 1e-15:
            return None
        return Dense(self.matrix / self.column_lengths, self.input_shape)


class Mask(Operator):
    """Keeps some entries and zeroes the others.

    Args:
        mask: 1 for kept entries and 0 elsewhere, in the shape of a code. Other values act as weights.

    Raises:
        InputError: The mask keeps nothing.

    Examples:
        >>> problems.Mask([1, 0, 1])(torch.ones(1, 3)).tolist()
        [[1.0, 0.0, 1.0]]
    """

    def __init__(self, mask: Any) -> None:
        self.mask = constant(mask, "the mask")
        if self.mask.is_complex() or self.mask.dim() == 0 or not self.mask.any():
            raise InputError("the mask keeps nothing, or is not a real array: give 1 for kept entries and 0 elsewhere.")
        self.input_shape = self.output_shape = tuple(self.mask.shape)

    def __call__(self, x: Tensor) -> Tensor:
        return x * self.mask

    def adjoint(self, y: Tensor) -> Tensor:
        return y * self.mask

    def inverse(self, y: Tensor, rho: Tensor) -> Tensor:
        return self.adjoint(y) / (self.mask**2 + rho)

    def squared_norm(self) -> float:
        return self.original.mask.abs().max().item() ** 2


class Crop(Operator):
    """Removes entries from both ends of every axis.

    Args:
        shape: That of a code.
        margin: How many entries go at each end.

    Raises:
        InputError: Nothing would be left.

    Examples:
        >>> problems.Crop((6, 8), 2).output_shape
        (2, 4)
    """

    def __init__(self, shape: tuple[int, ...], margin: int) -> None:
        self.input_shape = tuple(shape)
        self.margin = margin
        self.output_shape = tuple(side - 2 * margin for side in shape)
        if margin < 0 or min(self.output_shape) < 1:
            raise InputError(f"a margin of {margin} does not fit the shape {tuple(shape)}: give a smaller one.")

    def __call__(self, x: Tensor) -> Tensor:
        return torch.nn.functional.pad(x, [-self.margin] * 2 * len(self.input_shape))

    def adjoint(self, y: Tensor) -> Tensor:
        return torch.nn.functional.pad(y, [self.margin] * 2 * len(self.input_shape))

    def squared_norm(self) -> float:
        return 1.0


def plain_matrix(operator: Operator) -> Dense | None:
    """The operator, if it is one matrix on the whole code."""
    return operator if isinstance(operator, Dense) and not operator.joint_axes else None


class Composition(Operator):
    """outer(inner(x)), also written `outer @ inner`."""

    def __init__(self, outer: Operator, inner: Operator) -> None:
        if outer.input_shape != inner.output_shape:
            raise InputError(
                f"{outer} takes shape {outer.input_shape}, but {inner} gives {inner.output_shape}: make them agree."
            )
        self.outer = outer
        self.inner = inner
        self.input_shape = inner.input_shape
        self.output_shape = outer.output_shape
        self.is_complex = outer.is_complex or inner.is_complex
        self.joint_axes = inner.joint_axes

    def __call__(self, x: Tensor) -> Tensor:
        return self.outer(self.inner(x))

    def adjoint(self, y: Tensor) -> Tensor:
        return self.inner.adjoint(self.outer.adjoint(y))

    def squared_norm(self) -> float | None:
        outer = self.outer.squared_norm()
        inner = self.inner.squared_norm()
        return None if outer is None or inner is None else outer * inner

    def check(self, b: Tensor) -> None:
        self.outer.check(b)

    @property
    def is_foreign(self) -> bool:
        return self.outer.is_foreign or self.inner.is_foreign

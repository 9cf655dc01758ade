"""A problem: an operator, a loss and a penalty together."""

import math
from functools import cached_property
from typing import Any
from weakref import WeakSet

import torch
from torch import Tensor

from unfold.errors import InputError, check_positive
from unfold.problems.checks import check_adjoint
from unfold.problems.external import as_operator
from unfold.problems.losses import LeastSquares, Logistic, Loss, Poisson
from unfold.problems.operators import Dense, Operator, plain_matrix
from unfold.problems.part import Part
from unfold.problems.penalties import L1, GroupLasso, Norm, Penalty, check_broadcast
from unfold.shield import shielded
from unfold.tensors import norm, per_signal, tiny

#: The operators that are built in, or have passed the dot test.
_trusted: WeakSet[Operator] = WeakSet()


def _usual_penalty(operator: Operator) -> Penalty:
    if not operator.joint_axes:
        return L1()
    count, *sides = operator.input_shape
    return GroupLasso(list(range(math.prod(sides))) * count)


class Problem(Part):
    """Minimise loss(Ax, b) + lam·penalty(x) over x, for each signal b. Its methods take and give batches of tensors.

    Args:
        operator: A: an `Operator`, a matrix, a SciPy sparse matrix, or a SciPy or PyLops `LinearOperator`.
        loss: A `Loss`. The default is `LeastSquares()`.
        penalty: A `Penalty`. The default is `L1()`, or for snapshots the group Lasso across them.
        lam: λ, in the scale of the signals. Constraints ignore it.

    Raises:
        InputError: The parts do not fit each other, or λ is not positive.

    Examples:
        >>> unfold.Problem(np.ones((3, 5)), problems.Logistic(), problems.ElasticNet(), lam=0.5)
        Logistic + 0.5·ElasticNet on Dense (5 → 3)
    """

    @shielded
    def __init__(self, operator: Any, loss: Loss | None = None, penalty: Penalty | None = None, lam: float = 1.0):
        self.operator = as_operator(operator)
        if not all(hasattr(self.operator, name) for name in ("input_shape", "output_shape")):
            raise InputError(f"{self.operator} does not say what it takes and gives: set input_shape and output_shape.")
        self.loss = loss or LeastSquares()
        self.penalty = penalty or _usual_penalty(self.operator)
        if not isinstance(self.loss, Loss) or not isinstance(self.penalty, Penalty):
            raise InputError("give the operator, then a Loss, then a Penalty, such as Problem(A, Logistic(), L1()).")
        self.lam = check_positive("lam", lam, or_zero=not self.penalty.uses_lam)
        self.code_shape = self.operator.input_shape
        self.signal_shape = self.loss.signal_shape(self.operator.output_shape)
        self.penalty.check(self.code_shape)
        if (offset := getattr(self.loss, "offset", None)) is not None and isinstance(self.loss, Poisson):
            check_broadcast("the offsets", offset, self.signal_shape)
        if self.operator.is_complex and isinstance(self.loss, Logistic | Poisson):
            raise InputError(f"the {self.loss} loss needs real predictions: use a real operator, or least squares.")

    def __repr__(self) -> str:
        sizes = "×".join(map(str, self.signal_shape)), "×".join(map(str, self.code_shape))
        return f"{self.loss} + {self.lam:.3g}·{self.penalty} on {self.operator} ({sizes[1]} → {sizes[0]})"

    def with_lam(self, lam: float) -> "Problem":
        return Problem(self.operator.original, self.loss.original, self.penalty.original, lam)

    @property
    def lipschitz(self) -> float | None:
        """An upper bound L on the Lipschitz constant of the smooth part's gradient, if there is one."""
        bound = self.operator.squared_norm()
        return None if bound is None or self.loss.curvature is None else bound * self.loss.curvature

    @property
    def has_gap(self) -> bool:
        return self.loss.has_conjugate and self.penalty.has_dual

    @cached_property
    def is_dense_lasso(self) -> bool:
        """Whether this is a Lasso on a real matrix."""
        return self.is_matrix_lasso and not self.operator.is_complex

    @cached_property
    def is_matrix_lasso(self) -> bool:
        """Whether this is a Lasso, perhaps weighted or non-negative, on an explicit matrix."""
        operator = self.operator
        loss = self.loss
        penalty = self.penalty
        dense = type(operator) is Dense and len(self.code_shape) == 1
        plain = type(loss) is LeastSquares and not loss.intercept
        return dense and plain and type(penalty) is L1 and penalty.has_dual

    def check(self, b: Tensor) -> None:
        """Refuse signals that do not suit the problem."""
        self.loss.check(b)
        self.operator.check(b)
        if self.operator.original not in _trusted:
            if self.operator.is_foreign:
                check_adjoint(self.operator, self.zeros(b[:1]))
            _trusted.add(self.operator.original)
        may_be_complex = b.is_complex() or self.operator.is_complex
        if may_be_complex and not self.penalty.takes_complex and self.zeros(b[:1]).is_complex():
            raise InputError(f"{self.penalty} needs real codes, but the operator or the signals are complex.")

    def zeros(self, b: Tensor) -> Tensor:
        """The zero code of each signal, complex where the gradient is."""
        if type(self.operator) is Dense:
            is_complex = b.is_complex() or self.operator.is_complex
        else:
            probe = b.new_zeros(1, *self.operator.output_shape)
            is_complex = self.operator.like(b).adjoint(probe).is_complex()
        dtype = b.dtype.to_complex() if is_complex else b.dtype.to_real()
        return b.new_zeros(b.shape[0], *self.code_shape, dtype=dtype)

    def gradient(self, z: Tensor, b: Tensor) -> Tensor:
        """The gradient of the smooth part at the x for which z = Ax."""
        return self.operator.adjoint(self.loss.gradient(z, b))

    def objective(self, x: Tensor, b: Tensor, z: Tensor | None = None) -> Tensor:
        problem = self.like(x)
        penalty = problem.penalty.value(x) * (self.lam if self.penalty.uses_lam else 1)
        return problem.loss.value(problem.operator(x) if z is None else z, b) + penalty

    def beats_zero(self, x: Tensor, b: Tensor, *, penalised: bool = True) -> Tensor:
        """Whether each code's objective, or its loss alone, is at most that of the zero code. False for NaN."""
        z = self.operator.like(x)(x)
        if penalised:
            return self.objective(x, b, z) <= self.objective(torch.zeros_like(x), b, torch.zeros_like(z))
        loss = self.loss.like(x)
        return loss.value(z, b) <= loss.value(torch.zeros_like(z), b)

    def gap(self, x: Tensor, b: Tensor, z: Tensor | None = None) -> Tensor:
        """The duality gap over the objective. The dual point is the loss's gradient, scaled to be feasible."""
        problem = self.like(x)
        z = problem.operator(x) if z is None else z
        u = problem.loss.gradient(z, b)
        scale, conjugate = problem.penalty.dual(-problem.operator.adjoint(u), self.lam)
        primal = problem.objective(x, b, z)
        gap = primal + problem.loss.conjugate(per_signal(scale, u) * u, b) + conjugate
        return gap.clamp(min=0) / primal.abs().clamp(min=tiny(x))

    def lam_max(self, b: Tensor) -> Tensor:
        """For each signal, the least λ at which the solution is zero."""
        problem = self.like(b)
        pull = -problem.gradient(problem.operator(self.zeros(b)), b)
        if isinstance(problem.penalty, Norm) and problem.penalty.has_dual:
            return problem.penalty.dual_norm(pull)

        def is_zero(lam: Tensor) -> Tensor:  # zero is the solution exactly where a proximal step stays there
            return (problem.penalty.prox(pull, per_signal(lam, pull)) == 0).flatten(1).all(1)

        size = norm(pull).clamp(min=tiny(b))
        low, high = size / 2**24, size * 2**24
        if not (self.penalty.uses_lam and is_zero(high).all()):
            raise InputError(f"this {self.penalty} has no λ at which the solution is zero: give the values of λ.")
        for _ in range(60):
            middle = low.sqrt() * high.sqrt()
            is_above = is_zero(middle)
            low, high = torch.where(is_above, low, middle), torch.where(is_above, middle, high)
        return high * (norm(pull) > 0)

    @cached_property
    def column_lengths(self) -> Tensor | None:
        """The lengths that `equilibrated` divides the columns by, or None where it changes nothing.

        Whoever gives a weight for each atom has chosen the atoms' scales too, so those are left alone.
        """
        dense = plain_matrix(self.operator)
        if dense is None or type(self.penalty) is not L1 or self.penalty.weights.dim():
            return None
        lengths = dense.original.column_lengths
        return None if (lengths - 1).abs().max() < 1e-3 else lengths.reshape(self.code_shape)

    def equilibrated(self, *, weighted: bool = True) -> "Problem":
        """The same problem in the variable x·column_lengths, where the dictionary has unit columns.

        Without `weighted`, a plain ℓ1 norm becomes the plain one on the unit columns, which suits true codes better.
        """
        original = self.original
        if original.column_lengths is None:
            return original
        return original._weighted_unit_problem if weighted else original._on_unit_columns(weighted=False)

    @cached_property
    def _weighted_unit_problem(self) -> "Problem":
        """Kept, so that the networks on this problem share it."""
        return self._on_unit_columns(weighted=True)

    def _on_unit_columns(self, *, weighted: bool) -> "Problem":
        lengths = self.column_lengths
        operator = self.operator.original
        penalty = self.penalty.original
        assert lengths is not None and isinstance(operator, Dense) and isinstance(penalty, L1)
        typical = lengths.log().mean().exp().item()
        weights = penalty.weights * typical / lengths if weighted else penalty.weights
        return Problem(
            operator.with_unit_columns, self.loss.original, L1(weights, penalty.nonnegative), self.lam / typical
        )


class Lasso(Problem):
    """The problem ½‖Ax − b‖² + lam·‖x‖₁.

    Args:
        A: An m×n matrix, or any operator that `Problem` takes.
        lam: λ, above 0, in the scale of the signals.

    Raises:
        InputError: The matrix is zero or not finite, or λ is not positive.

    Examples:
        >>> unfold.solve(unfold.Lasso(np.eye(3), lam=1), [3.0, -2.0, 0.5]).x
        array([ 2., -1.,  0.])
    """

    def __init__(self, A: Any, lam: float) -> None:
        super().__init__(A, penalty=L1(), lam=lam)

    def stored_as(self) -> Problem:
        return self.with_lam(self.lam)


def dictionary(problem: Problem) -> Dense:
    """The operator of a problem that is known to have an explicit one."""
    assert isinstance(problem.operator, Dense)
    return problem.operator


def l1_weights(problem: Problem) -> Tensor:
    """The weights of a problem that is known to have an ℓ1 penalty."""
    assert isinstance(problem.penalty, L1)
    return problem.penalty.weights


def is_nonnegative(problem: Problem) -> bool:
    return isinstance(problem.penalty, L1) and bool(problem.penalty.nonnegative)

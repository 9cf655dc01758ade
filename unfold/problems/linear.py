"""An operator from a user's function."""

import copy
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from unfold.errors import InputError, check_count, first_line
from unfold.problems.adjoints import LinearMap, pulled_back
from unfold.problems.checks import check_linear
from unfold.problems.filtering import agree, filtering_of
from unfold.problems.operators import Operator, random_codes
from unfold.tensors import cast

#: Lanczos approaches the norm from below.
NORM_MARGIN = 1.02


class Linear(Operator):
    """Any linear forward model that is written in PyTorch.

    A model file holds no code, so `unfold.load(run, operator=...)` takes the operator again.

    Args:
        function: From a batch of codes to a batch of signals. The parameters of a module learn, unless they are frozen.
        input_shape: That of one code, with any number of axes.
        adjoint: From a batch of signals to a batch of codes. By default, autograd gives it.
        complex: Whether the codes are complex.

    Raises:
        InputError: The function fails on codes of this shape, or is not linear.

    Examples:
        >>> differences = problems.Linear(lambda x: x.diff(dim=1), (3,))
        >>> differences.output_shape, differences.adjoint(torch.ones(1, 2)).tolist()
        ((2,), [[-1.0, 0.0, 1.0]])
    """

    has_user_part = True
    #: Whether its working copies in single precision may run as a `Filtering`.
    _may_filter = False

    def __init__(
        self,
        function: Callable[[Tensor], Tensor],
        input_shape: Sequence[int] | int,
        adjoint: Callable[[Tensor], Tensor] | None = None,
        complex: bool = False,
    ) -> None:
        if not callable(function) or not (adjoint is None or callable(adjoint)):
            raise InputError("function and adjoint must be callable: in a YAML, add _partial_: true to a function.")
        sides = input_shape if hasattr(input_shape, "__len__") else [input_shape]
        self.input_shape = tuple(check_count("a side of input_shape", side) for side in sides)  # type: ignore[union-attr]
        self.function = function
        self.given_adjoint = adjoint
        self.owner = getattr(function, "__self__", None)  # a module's method learns as the module does
        self.takes_complex = bool(complex)
        #: A function may hold tensors that serve one precision only.
        self.precisions: list[torch.dtype] = []
        example = self._try_precisions()
        self._copies.clear()  # they were made before the shapes were known
        self.output_shape = tuple(example.shape[1:])
        self.is_complex = self.takes_complex or example.is_complex()
        self.gives_complex = example.is_complex()
        check_linear(self, random_codes(self.input_shape, self.takes_complex, 3, self.precisions[-1]))
        self._may_filter = True
        self._holds_modules = bool(self.held_modules())
        self._copies.clear()

    def __repr__(self) -> str:
        function = self.function.func if isinstance(self.function, partial) else self.function
        return f"Linear({getattr(function, '__name__', type(function).__name__)})"

    @torch.no_grad()
    def _try_precisions(self) -> Tensor:
        results: dict[torch.dtype, Any] = {}
        failures = []
        for precision in (torch.float32, torch.float64):
            x = random_codes(self.input_shape, self.takes_complex, 3, precision)
            try:
                results[precision] = self.like(x).function(x)
            except Exception as error:  # it is the user's code
                failures.append(error)
        if not results:
            raise InputError(
                f"{self} fails on a batch of codes of shape {(3, *self.input_shape)} ({first_line(failures[0])}): "
                "check input_shape and complex, and let it take a batch."
            ) from failures[0]
        self.precisions = list(results)
        example = results[self.precisions[0]]
        if not isinstance(example, Tensor) or example.dim() < 2 or len(example) != 3:
            found = f"shape {tuple(example.shape)}" if isinstance(example, Tensor) else f"a {type(example).__name__}"
            raise InputError(f"{self} gives {found} for a batch of 3 codes: return a tensor with the batch first.")
        return example

    def _in_own_precision(self, method: Callable[["Linear", Tensor], Tensor], values: Tensor) -> Tensor:
        if values.is_complex() and not self.is_complex:
            return torch.complex(*(self._in_own_precision(method, part) for part in (values.real, values.imag)))
        precision = values.dtype.to_real()
        inner = cast(values, precision if precision in self.precisions else self.precisions[0])
        return cast(method(self.like(inner), inner), precision)

    def _forward(self, x: Tensor) -> Tensor:
        return self.function(x.to(x.dtype.to_complex()) if self.takes_complex else x)

    def _backward(self, y: Tensor) -> Tensor:
        if self.given_adjoint is None:
            return pulled_back(self._forward, y, self.input_shape, self.takes_complex)
        x = self.given_adjoint(y.to(y.dtype.to_complex()) if self.gives_complex else y)
        return x if self.takes_complex else x.real

    def unwrapped(self, x: Tensor) -> Tensor:
        """The function's result, with its own graph of gradients."""
        return self._in_own_precision(Linear._forward, x)

    def as_written(self) -> "Linear":
        twin = copy.copy(self.original)
        twin._may_filter = False
        return twin

    def _shortcut(self, values: Tensor) -> Operator | None:
        """The user's own calls run the function, and so does double precision, in which gaps are proved."""
        if not self._may_filter or self.original is self or values.dtype != torch.float32:
            return None
        # Every product comes this way, and only a module's values have to be looked at anew.
        known = None if self._holds_modules else self.original._measures.get("filtering")
        filtering = known[1] if known else filtering_of(self)
        return filtering and filtering.like(values)

    @torch.no_grad()
    def check(self, b: Tensor) -> None:
        if (filtering := filtering_of(self)) and not agree(self.as_written(), filtering):
            self.original._measures.clear()  # a tensor that the function uses has been changed

    def __call__(self, x: Tensor) -> Tensor:
        if not len(x):  # few functions take an empty batch
            return self(x.new_zeros(1, *x.shape[1:]))[:0]
        if shortcut := self._shortcut(x):
            return LinearMap.apply(x, shortcut, shortcut.adjoint)
        if self.given_adjoint is None or self.is_learning():
            return self.unwrapped(x)
        return LinearMap.apply(x, self.unwrapped, self.adjoint)

    def adjoint(self, y: Tensor) -> Tensor:
        if not len(y):
            return self.adjoint(y.new_zeros(1, *y.shape[1:]))[:0]
        if self.given_adjoint is None and (shortcut := self._shortcut(y)):
            return LinearMap.apply(y, shortcut.adjoint, shortcut)
        apply = partial(self._in_own_precision, Linear._backward)
        return apply(y) if self.is_learning() else LinearMap.apply(y, apply, self)

    def squared_norm(self) -> float:
        return self.estimated_squared_norm() * NORM_MARGIN

    def stored_as(self) -> Operator:
        raise InputError(f"{self} is code, which is not stored: pass it again.")

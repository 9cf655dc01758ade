"""Compiles a kernel's helpers in half of Numba's usual time. Kernels are the same without it.

Numba optimises each helper and makes its machine code, and does both again in every caller, although only the kernel's
is ever run. Here a helper stays plain LLVM code until it is in its kernel. That takes Numba's private classes, so it is
done only on the releases where it was tried.
"""

from collections.abc import Callable
from typing import Any

import numba
from numba.core import codegen, compiler, registry, types

IS_TRIED = (0, 61) <= tuple(numba.version_info.short) <= (0, 68)  # type: ignore[attr-defined]
_Library: Any = codegen.JITCodeLibrary if IS_TRIED else object
_Compiler: Any = compiler.Compiler if IS_TRIED else object
_Dispatcher: Any = registry.CPUDispatcher if IS_TRIED else object


class _LinkedOnly(_Library):
    @property
    def codegen(self) -> Any:
        return _WithoutEngine(self._codegen)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0


class _WithoutEngine:
    def __init__(self, codegen: Any) -> None:
        self.inner = codegen

    def __getattr__(self, name: str) -> Any:
        return getattr(self.inner, name)

    def set_env(self, *_: Any) -> None:
        pass


class _HelperCompiler(_Compiler):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.state.library = _LinkedOnly(self.state.targetctx.codegen(), "helper")


class _Helper(_Dispatcher):
    #: The same function, compiled as usual, for a call from Python.
    whole: Any

    def __call__(self, *arguments: Any) -> Any:
        return self.whole(*arguments)

    def get_call_template(self, given: Any, named: Any) -> Any:
        """A constant argument would be a type of its own, for which all is compiled once more."""
        return super().get_call_template(tuple(map(types.unliteral, given)), named)


def helper(**options: Any) -> Any:
    """A decorator like `numba.njit`, for a function that kernels call."""

    def decorate(function: Callable[..., Any]) -> Any:
        whole = numba.njit(**options)(function)
        if not (IS_TRIED and isinstance(whole, _Dispatcher)):
            return whole
        own = options | {"nopython": True, "no_cpython_wrapper": True}
        linked = _Helper(function, targetoptions=own, pipeline_class=_HelperCompiler)
        linked.whole = whole
        return linked

    return decorate

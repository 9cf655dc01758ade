"""Users' arrays in and out, and reductions over each signal of a batch."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfold.errors import InputError


def as_tensor(values: Any, name: str, *, may_hold_nan: bool = False) -> Tensor:
    """A finite tensor in single or double precision. Half precision becomes single, integers double."""
    if isinstance(values, Tensor):
        tensor = values.detach().resolve_conj()
        tensor = tensor if tensor.layout == torch.strided else tensor.to_dense()
        if not (tensor.is_floating_point() or tensor.is_complex()):
            tensor = tensor.double()
        elif tensor.dtype.itemsize < 4:
            tensor = tensor.float()
    else:
        tensor = torch.from_numpy(_native(values, name))
    if may_hold_nan:
        return tensor
    # NumPy leaves PyTorch's threads asleep, which would otherwise spin against the kernels'.
    if not (np.isfinite(tensor.numpy()).all() if tensor.is_cpu else tensor.isfinite().all()):
        where = tuple((~tensor.isfinite()).nonzero()[0].tolist())
        raise InputError(f"{name}: NaN or infinite value at index {where}. Remove or replace such values.")
    return tensor


def refuse_masked(values: Any, name: str) -> None:
    """What lies under a masked array's mask is not data."""
    if isinstance(values, np.ma.MaskedArray) and np.ma.is_masked(values):
        raise InputError(f"{name}: some entries are masked. Fill them with .filled(), or leave them out.")


def _native(values: Any, name: str) -> np.ndarray:
    for part in values if isinstance(values, list | tuple) else [values]:
        refuse_masked(part, name)
    try:
        array = np.asarray(values.toarray() if hasattr(values, "toarray") else values)
    except ValueError:
        raise InputError(f"{name}: the rows differ in length. Give a rectangular array.") from None
    if array.dtype.kind not in "biufc":
        raise InputError(f"{name}: expected numbers, not {array.dtype}. Give a numeric array.")
    if array.dtype.kind == "c":
        dtype = "complex64" if array.itemsize <= 8 else "complex128"
    else:
        dtype = "float32" if array.dtype.kind == "f" and array.itemsize <= 4 else "float64"
    array = np.asarray(array, dtype, order="C")
    return (
        array if array.flags.writeable and array.flags.aligned and min(array.strides, default=0) >= 0 else array.copy()
    )


def constant(values: Any, name: str, keeps_order: bool = False) -> Tensor:
    """A private copy in double precision on the CPU, from which working copies are cast.

    With `keeps_order`, a table that lies column by column stays so, since turning it takes longer than many a solve.
    """
    if keeps_order and type(values) is np.ndarray and values.ndim == 2 and np.isfortran(values):
        with suppress(InputError):  # which is raised again below, with its index the right way round
            return constant(values.T, name).T
    if isinstance(values, Tensor):
        values = values.detach().cpu()  # first, since its device may have no double precision
    tensor = cast(as_tensor(values, name), torch.float64)
    is_copy = isinstance(values, np.ndarray) and not np.may_share_memory(values, tensor.numpy())
    return tensor if is_copy else torch.from_numpy(tensor.numpy().copy())


def cast(tensor: Tensor, precision: torch.dtype) -> Tensor:
    """Change the precision, and keep complex numbers complex."""
    dtype = precision.to_complex() if tensor.is_complex() else precision.to_real()
    return tensor.to(dtype)


def widen(tensor: Tensor) -> Tensor:
    """Double precision, on the CPU where the device has none."""
    return cast(tensor.cpu() if tensor.is_mps else tensor, torch.float64)


@dataclass(frozen=True)
class Batch:
    """A user's signals as a batch, and the way to hand results back in the same form."""

    values: Tensor
    #: The axes before a signal's own: none for one signal, two for the pixels of a cube.
    leading: tuple[int, ...]
    numpy: bool
    #: Which of the user's signals are in `values`, if those that hold NaN were left out.
    kept: Tensor | None = None

    @classmethod
    def of(cls, values: Any, shape: tuple[int, ...], name: str = "signals", skip_nan: bool = False) -> "Batch":
        if skip_nan and isinstance(values, np.ma.MaskedArray):
            values = values.astype(np.result_type(values, np.float32)).filled(np.nan)  # type: ignore[attr-defined]
        tensor = as_tensor(values, name, may_hold_nan=skip_nan)
        leading = leading_axes(tensor, shape, name)
        tensor = tensor if len(leading) == 1 else tensor.reshape(-1, *shape)
        kept = ~tensor.isnan().flatten(1).any(1) if skip_nan else None
        return cls(
            tensor if kept is None else as_tensor(tensor[kept], name), leading, not isinstance(values, Tensor), kept
        )

    def restore(self, result: Tensor, skipped: float | None = None) -> Any:
        """`skipped` is the value for signals that were left out: by default NaN, or 0 for a count."""
        if self.kept is not None:
            usual = torch.nan if result.is_floating_point() or result.is_complex() else 0
            whole = result.new_full((len(self.kept), *result.shape[1:]), usual if skipped is None else skipped)
            result = whole.index_put((self.kept.to(result.device),), result)
        if not self.numpy:
            return result.reshape((*self.leading, *result.shape[1:])).to(self.values.device)
        array = result.numpy()
        return array if len(self.leading) == 1 else array.reshape(self.leading + array.shape[1:])[()]


def leading_axes(tensor: Tensor, shape: tuple[int, ...], name: str = "signals") -> tuple[int, ...]:
    """The axes of `tensor` before those of its items, which must have this shape."""
    count = tensor.dim() - len(shape)
    if count >= 0 and tensor.shape[count:] == shape:
        return tuple(tensor.shape[:count])
    fix = "Transpose them" if tensor.shape[: len(shape)] == shape else "Check that they fit the operator"
    wanted = ", ".join(map(str, shape))
    raise InputError(f"{name} have shape {tuple(tensor.shape)}, but (batch, {wanted}) is needed. {fix}.")


def is_single_precision(tensor: Tensor) -> bool:
    return tensor.dtype.to_real() == torch.float32


def to_single(values: Any) -> Tensor:
    """A contiguous tensor in single precision, in which samples are kept and networks train."""
    tensor = torch.as_tensor(values)
    return tensor.to(torch.complex64 if tensor.is_complex() else torch.float32).contiguous()


def total(values: Tensor) -> Tensor:
    return values.flatten(1).sum(1)


def as_reals(values: Tensor) -> Tensor:
    """PyTorch reduces pairs of reals many times faster than complex numbers."""
    return torch.view_as_real(values.resolve_conj()) if values.is_complex() else values


def dot(left: Tensor, right: Tensor) -> Tensor:
    """The real inner product of each pair of rows."""
    if left.is_complex() and right.is_complex():
        return total(as_reals(left) * as_reals(right))
    return total(left.real * right.real)


def energy(values: Tensor) -> Tensor:
    return dot(values, values)


def norm(values: Tensor) -> Tensor:
    return torch.linalg.vector_norm(as_reals(values).flatten(1), dim=1)


def rms(values: Tensor) -> Tensor:
    """The root mean square of each row, shaped to broadcast against it."""
    return per_signal(norm(values), values) / values.shape[1:].numel() ** 0.5


def per_signal(values: Tensor, like: Tensor) -> Tensor:
    """One value for each signal, shaped to broadcast against `like`."""
    return values.reshape(-1, *[1] * (like.dim() - 1))


def tiny(like: Tensor) -> float:
    return torch.finfo(like.dtype).tiny


@cache
def keep_freed_memory() -> None:
    """glibc hands freed memory back, beyond twice the largest block that it has seen freed, up to 32 MB.

    Each temporary would then fault its pages in again, which takes a third of the time. This block is never touched.
    """
    torch.empty(31 * 2**20, dtype=torch.uint8, device="cpu")

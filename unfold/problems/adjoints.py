"""Adjoints from autograd, and gradients from adjoints."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor

from unfold.errors import InputError, first_line
from unfold.problems.krylov import Map


class LinearMap(torch.autograd.Function):
    """A linear map whose gradient is its adjoint, so that neither has to be differentiable itself."""

    @staticmethod
    def forward(ctx: Any, values: Tensor, apply: Map, adjoint: Map) -> Tensor:
        ctx.maps = (adjoint, apply)
        ctx.complex_input = values.is_complex()
        return apply(values.detach())

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None, None]:
        gradient = LinearMap.apply(gradients[0], *ctx.maps)
        return gradient if ctx.complex_input else gradient.real, None, None


def nodes_behind(value: Tensor) -> set[Any]:
    """Those of autograd's graph."""
    seen = set()
    waiting = [value.grad_fn]
    while waiting:
        node = waiting.pop()
        if node is not None and node not in seen:
            seen.add(node)
            waiting += [following for following, _ in node.next_functions]
    return seen


def _has_thin_convolution(image: Tensor) -> bool:
    """One of 1 or 2 axes, on one channel. oneDNN's gradient of it takes up to ten times as long as PyTorch's."""
    kernels = (node._saved_weight for node in nodes_behind(image) if node.name() == "ConvolutionBackward0")
    is_thin = any(kernel.dim() <= 4 and kernel.shape[:2] == (1, 1) for kernel in kernels)
    return is_thin and bool(torch.backends.mkldnn.enabled)


@contextmanager
def _without_onednn() -> Iterator[None]:
    torch._C._set_mkldnn_enabled(False)
    try:
        yield
    finally:
        torch._C._set_mkldnn_enabled(True)  # not as it was before, which another thread may have changed


def pulled_back(apply: Map, y: Tensor, shape: tuple[int, ...], is_complex: bool) -> Tensor:
    """Aᴴy, as the gradient of ⟨Ax, y⟩ over codes of this shape."""
    is_differentiated = torch.is_grad_enabled()
    dtype = y.dtype.to_complex() if is_complex else y.dtype.to_real()
    with torch.inference_mode(False), torch.enable_grad():
        x = torch.zeros(len(y), *shape, dtype=dtype, device=y.device, requires_grad=True)
        x.is_probe = True  # type: ignore[attr-defined]
        try:
            image = apply(x)
            y = y.clone() if y.is_inference() else y
            y = y.to(image.dtype) if image.is_complex() else y.real.to(image.dtype)
            with _without_onednn() if _has_thin_convolution(image) else nullcontext():
                return torch.autograd.grad(image, x, y, create_graph=is_differentiated)[0]
        except (RuntimeError, AttributeError) as error:
            raise InputError(
                f"autograd cannot give the operator's adjoint ({first_line(error)}): "
                "write the operator in PyTorch, or give its adjoint."
            ) from error

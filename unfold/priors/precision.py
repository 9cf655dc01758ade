"""When the denoisers compute in bfloat16. That nearly halves their time, and costs under 0.01 dB."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache

import torch
from torch import Tensor, nn

_is_allowed: ContextVar[bool] = ContextVar("is_allowed", default=False)


@contextmanager
def bfloat16_allowed(is_allowed: bool) -> Iterator[None]:
    """Meanwhile also outside training, where it always is."""
    token = _is_allowed.set(is_allowed)
    try:
        yield
    finally:
        _is_allowed.reset(token)


def runs_in_bfloat16(module: nn.Module, values: Tensor) -> bool:
    is_allowed = _is_allowed.get() or (module.training and torch.is_grad_enabled())
    return is_allowed and values.is_cpu and values.dtype == torch.float32 and has_bfloat16()


@cache
def has_bfloat16() -> bool:
    """Whether the CPU computes in it. Emulated, it would be slower."""
    return bool(getattr(torch.cpu, "_is_avx512_bf16_supported", bool)())

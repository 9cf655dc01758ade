"""Adam, with Muon (Jordan et al. 2024) for banks of filters.

PyTorch's own Muon takes only 2-D parameters, one at a time, and in bfloat16, which most CPUs emulate.
"""

import math
from collections import defaultdict
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

MOMENTUM = 0.95
#: Five steps of this odd polynomial bring every singular value near 1.
NEWTON_SCHULZ = (3.4445, -4.775, 2.0315)


def orthogonalised(matrices: Tensor) -> Tensor:
    """A stack of matrices with their singular vectors kept, and their singular values near 1."""
    if matrices.shape[1] > matrices.shape[2]:
        return orthogonalised(matrices.mT).mT
    linear, cubic, quintic = NEWTON_SCHULZ
    x = matrices / matrices.norm(dim=(1, 2), keepdim=True).clamp(min=1e-20)
    for _ in range(5):
        gram = x @ x.mH
        x = torch.baddbmm(x, torch.baddbmm(gram, gram, gram, beta=cubic, alpha=quintic), x, beta=linear)
    return x


class AdamWithMuon(torch.optim.Adam):
    """Groups marked `muon` step along their orthogonalised momentum, with each filter as a row."""

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:  # type: ignore[override]
        with torch.enable_grad():
            loss = None if closure is None else closure()
        for group in self.param_groups:
            if group.get("muon"):
                self._muon_step(group)
        super().step()
        return loss

    def _muon_step(self, group: dict[str, Any]) -> None:
        by_shape = defaultdict(list)
        for bank in group["params"]:
            if bank.grad is not None:
                # Adam's loader looks for a step in every state.
                state = self.state[bank] or {"momentum": torch.zeros_like(bank), "step": torch.zeros(())}
                self.state[bank] = state
                state["momentum"].lerp_(bank.grad, 1 - MOMENTUM)
                by_shape[bank.shape].append((bank, bank.grad.lerp(state["momentum"], MOMENTUM).flatten(1)))
                bank.grad = None  # so that Adam passes over it
        for shape, pairs in by_shape.items():
            banks, updates = zip(*pairs, strict=True)
            rate = group["lr"] * math.sqrt(max(1, shape[0] / shape[1:].numel()))
            for bank, update in zip(banks, orthogonalised(torch.stack(updates)), strict=True):
                bank.add_(update.reshape(shape), alpha=-rate)

"""Analytic LISTA (Liu, Chen, Wang and Yin 2019)."""

import torch

from unfold.networks.fusing import layers_kernel
from unfold.networks.lista_cpss import LISTACPSS
from unfold.networks.network import Kernel
from unfold.tensors import to_single


class ALISTA(LISTACPSS, name="alista"):
    """Support selection on x + γₖWᵀ(b − Ax), where W = (AAᵀ)⁺A, scaled to diag(WᵀA) = 1, is not learned.

    The paper finds W by projected gradient descent. This is that problem's closed form, with a small ridge.
    """

    def build(self, support: float | None = None) -> None:  # type: ignore[override]
        self.check_support()
        self.register_buffer("weights", to_single(self.build_scalars("analytic"))[None], persistent=False)

    def kernel(self) -> Kernel:
        kept = torch.tensor([self.kept(k) for k in range(self.layers)])
        return layers_kernel(self, [self.weights[0]], kept=kept, **self.learned())

"""LISTA-CP with support selection (Chen, Liu, Wang and Yin 2018)."""

from torch import Tensor

from unfold.errors import InputError, is_number
from unfold.networks.lista_cp import LISTACP
from unfold.networks.shrinkage import select_support
from unfold.problems import Problem

#: The paper spares min(1.2k, 13)% of the entries at a density of 10%.
PAPER_SHARE, PAPER_GROWTH, PAPER_DENSITY = 0.13, 0.012, 0.1


class LISTACPSS(LISTACP, name="lista_cpss"):
    """LISTA-CP in which the largest entries above θₖ are not shrunk. Their share grows to `support` by layer 11.

    The paper's 13% is for codes of 10% density. Unless `support` is given, it is scaled to the training codes'.
    """

    def build(self, init: str = "auto", support: float | None = None) -> None:
        self.check_support()
        super().build(init)

    def check_support(self) -> None:
        support = self.options["support"]
        if support is not None and not (is_number(support) and 0 < support <= 1):
            raise InputError(f"model.support is {support!r}: give a share above 0 and at most 1, or null.")

    def calibrate(self, b: Tensor, codes: Tensor | None) -> None:
        if self.options["support"] is None and codes is not None and codes.any():
            density = (codes != 0).float().mean().item()
            self.options["support"] = round(
                min(PAPER_SHARE / PAPER_DENSITY * density, b.shape[1] / codes.shape[1], 1), 3
            )

    def kept(self, k: int) -> int:
        share = (self.options["support"] or PAPER_SHARE) * min(PAPER_GROWTH * (k + 1) / PAPER_SHARE, 1)
        return max(1, round(share * self.problem.code_shape[0]))

    def shrink(self, problem: Problem, v: Tensor, threshold: Tensor, k: int) -> Tensor:
        return select_support(problem, v, threshold, self.kept(k))

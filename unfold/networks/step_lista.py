"""Step-LISTA (Ablin, Moreau, Massias and Gramfort 2019)."""

from unfold.errors import InputError
from unfold.networks.proximal import ProximalNetwork


class StepLISTA(ProximalNetwork, name="step_lista"):
    """x₊ = η(x + γₖAᵀ(b − Ax); γₖλ), or the same with any problem's gradient and prox. It starts as ISTA.

    Unlike the paper's, its step is cut where a signal's curvature calls for it: see `capped_by_curvature`.
    """

    def build(self) -> None:
        if not self.goal.is_solved:
            raise InputError(
                "step_lista thresholds at a fixed λ, which target=truth lacks: use target=solution, or lfista."
            )
        self.build_steps()

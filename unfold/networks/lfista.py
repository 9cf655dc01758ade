"""Learned FISTA, with the momentum as a skip connection."""

from collections.abc import Iterator

from torch import Tensor

from unfold.errors import InputError
from unfold.networks import starts
from unfold.networks.network import Kernel
from unfold.networks.proximal import ProximalNetwork, Scalars
from unfold.problems.problem import Problem, dictionary
from unfold.solvers.momentum import fista_momenta


class LFISTA(ProximalNetwork, name="lfista"):
    """y = x + βₖ(x − x₋), then x₊ = η(y + γAᵀ(b − Ay); γθ), or the same with any problem's gradient and prox.

    θ = λₖ + wₖ·max(cₖ·rms(gradient) − λₖ, 0): a floor that keeps the iterate sparse while the gradient is large.
    γ is γₖ, capped by the curvature. It starts as FISTA, with wₖ = 0.

    With `matrices`, x₊ = η(Sₖx + Mₖx₋ + Wₖb; θₖ) as in Moreau and Bruna 2017, from the start that `init` names. Each
    matrix is learned with βₖ and γₖ factored out, since those learn much faster as scalars.
    """

    def build(self, matrices: bool = False, init: str = "classical") -> None:
        momenta = fista_momenta(self.layers)
        if matrices:
            return self._build_matrices(momenta, init)
        if init != "classical":
            raise InputError(f"model.init={init} is a start for learned matrices: add model.matrices=true.")
        self.build_steps()
        self.momentum = self.per_layer(momenta)
        self.log_threshold = self.per_layer(0)
        self.log_floor = self.per_layer(0)
        self.floor_weight = self.per_layer(0)

    def _build_matrices(self, momenta: Tensor, init: str) -> None:
        if not self.problem.is_dense_lasso:
            raise InputError(f"model.matrices needs a real Lasso on a dense dictionary, not {self.problem}: unset it.")
        weights, self.unit_step, thresholds = starts.start(self, init)
        matrix = dictionary(self.unit_problem).matrix
        self.on_code, self.on_previous = (starts.matrices(matrix.T @ weights, self.layers) for _ in range(2))
        self.on_signal = starts.matrices(weights, self.layers)
        # The analytic step is already as long as is stable, so it starts without momentum.
        self.momentum = self.per_layer(momenta if weights is matrix else 0)
        self.log_step = self.per_layer(0)
        self.log_threshold = self.per_layer(thresholds.log())
        self.general = False  # type: ignore[misc]
        self.follows_lam = False
        self.products_per_layer = 1 + 2 * matrix.shape[1] / len(matrix)

    def schedule(self) -> Scalars:
        return (
            super()
            .schedule()
            ._replace(
                threshold=self.unit_problem.lam * self.log_threshold.exp(),
                momentum=self.momentum,
                floor=self.log_floor.exp(),
                floor_weight=self.floor_weight.clamp(min=0),
            )
        )

    def learned(self) -> dict[str, Tensor]:
        if not self.options["matrices"]:
            return super().learned()
        step = self.unit_step * self.log_step.exp()
        return {"momentum": self.momentum, "step": step, "threshold": self.log_threshold.exp()}

    def constrain(self) -> None:
        if not self.options["matrices"]:  # under 0 it would get no gradient to come back on
            self.floor_weight.clamp_(min=0)

    def unroll(self, problem: Problem, b: Tensor) -> Iterator[Tensor]:
        return self._unroll_matrices(problem, b) if self.options["matrices"] else super().unroll(problem, b)

    def _unroll_matrices(self, problem: Problem, b: Tensor) -> Iterator[Tensor]:
        x = x_before = problem.zeros(b)
        layers = zip(self.on_code, self.on_previous, self.on_signal, *self.learned().values(), strict=True)
        for on_code, on_previous, on_signal, momentum, step, threshold in layers:
            y = x + momentum * (x - x_before)
            descent = b @ on_signal - (1 + momentum) * (x @ on_code) + momentum * (x_before @ on_previous)
            x_before = x
            x = problem.penalty.prox(y + step * descent, threshold)
            yield x

    def kernel(self) -> Kernel:
        return super().kernel()  # said here, since a kernel counts only for the class that wrote `unroll`

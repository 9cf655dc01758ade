"""Learned FISTA, with the momentum as a skip connection."""

from collections.abc import Callable, Iterator

from torch import Tensor

from unfold.errors import InputError
from unfold.networks import starts
from unfold.networks.network import Kernel
from unfold.networks.proximal import ProximalNetwork, Scalars
from unfold.networks.starts import times
from unfold.problems.problem import Problem, dictionary
from unfold.solvers.momentum import fista_momenta


class LFISTA(ProximalNetwork, name="lfista"):
    """y = x + βₖ(x − x₋), then x₊ = η(y + γAᵀ(b − Ay); γθ), or the same with any problem's gradient and prox.

    θ = λₖ + wₖ·max(cₖ·rms(gradient) − λₖ, 0): a floor that keeps the iterate sparse while the gradient is large.
    γ is γₖ, capped by the curvature. It starts as FISTA, with wₖ = 0. With `prox`, that module or function takes
    the place of η and θ in every layer.

    With `matrices`, x₊ = η(Sₖx + Mₖx₋ + Wₖb; θₖ) as in Moreau and Bruna 2017, from the start that `init` names. Each
    matrix is learned with βₖ and γₖ factored out, since those learn much faster as scalars.
    """

    def build(
        self, matrices: bool = False, init: str = "classical", prox: Callable[[Tensor], Tensor] | None = None
    ) -> None:
        momenta = fista_momenta(self.layers)
        if prox is not None and (matrices or not callable(prox) or isinstance(prox, type)):
            raise InputError("model.prox must be a module or a function from codes to codes, without model.matrices.")
        if matrices:
            return self._build_matrices(momenta, init)
        if init != "classical":
            raise InputError(f"model.init={init} is a start for learned matrices: add model.matrices=true.")
        self.build_steps()
        self.momentum = self.per_layer(momenta)
        if prox is not None:
            self.prox = prox
            self.follows_lam = False
            return
        self.log_threshold = self.per_layer(0)
        self.log_floor = self.per_layer(0)
        self.floor_weight = self.per_layer(0)

    def check_problem(self, problem: Problem) -> None:
        if self.options["matrices"] and not problem.is_matrix_lasso:
            raise InputError(f"model.matrices needs a Lasso on a dense dictionary, not {problem}: unset it.")

    def _build_matrices(self, momenta: Tensor, init: str) -> None:
        weights, self.unit_step, thresholds, is_classical = starts.start(self, init)
        matrix = dictionary(self.unit_problem).matrix
        self.on_code, self.on_previous = (starts.matrices(matrix.T @ weights, self.layers) for _ in range(2))
        self.on_signal = starts.matrices(weights, self.layers)
        # The analytic step is already as long as is stable, so it starts without momentum.
        self.momentum = self.per_layer(momenta if is_classical else 0)
        self.log_step = self.per_layer(0)
        self.log_threshold = self.per_layer(thresholds.log())
        self.follows_lam = False
        self.products_per_layer = 1 + 2 * matrix.shape[1] / len(matrix)

    def schedule(self) -> Scalars:
        if self.options["prox"] is not None:
            return super().schedule()._replace(momentum=self.momentum)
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
        if hasattr(self, "floor_weight"):  # under 0 it would get no gradient to come back on
            self.floor_weight.clamp_(min=0)

    def proximal(
        self, problem: Problem, z: Tensor, threshold: Tensor, memory: Tensor | None
    ) -> tuple[Tensor, Tensor | None]:
        if self.options["prox"] is None:
            return super().proximal(problem, z, threshold, memory)
        x = self.prox(self.binding.to_users_scale(z))
        if not isinstance(x, Tensor) or x.shape != z.shape:
            found = tuple(x.shape) if isinstance(x, Tensor) else type(x).__name__
            raise InputError(f"the prox gives {found} for codes of shape {tuple(z.shape)}: return the same shape.")
        return self.binding.to_unit_scale(x), None

    def unroll(self, problem: Problem, b: Tensor) -> Iterator[Tensor]:
        return self._unroll_matrices(problem, b) if self.options["matrices"] else super().unroll(problem, b)

    def _unroll_matrices(self, problem: Problem, b: Tensor) -> Iterator[Tensor]:
        x = x_before = problem.zeros(b)
        layers = zip(self.on_code, self.on_previous, self.on_signal, *self.learned().values(), strict=True)
        for on_code, on_previous, on_signal, momentum, step, threshold in layers:
            y = x + momentum * (x - x_before)
            descent = times(b, on_signal) - (1 + momentum) * times(x, on_code) + momentum * times(x_before, on_previous)
            x_before = x
            x = problem.penalty.prox(y + step * descent, threshold)
            yield x

    def kernel(self) -> Kernel:
        return super().kernel()  # said here, since a kernel counts only for the class that wrote `unroll`

"""What all unfolded networks share. A network itself gives its parameters and `unroll`."""

import inspect
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor, nn

from unfold.errors import InputError, check_choice, check_count, check_positive, choose, unknown
from unfold.problems import Problem
from unfold.solvers.api import checked_batch, present
from unfold.solvers.fused import fits_kernels
from unfold.solvers.precision import finish, narrow
from unfold.solvers.solution import Solution
from unfold.storage import check_fits
from unfold.tensors import cast, is_single, per_signal

#: Fills its second argument with the codes of its first.
Kernel = Callable[[np.ndarray, np.ndarray], None]
NETWORKS: dict[str, type["Network"]] = {}
#: Code entries that go through PyTorch at once in `encode`, which bounds its memory.
CHUNK_ENTRIES = 2**19


class Network(nn.Module):
    """A solver of `problem`, unfolded into `layers` learnable iterations.

    A subclass names itself (`class Mine(Network, name="mine")`), makes its parameters in `build`, whose keyword
    arguments are its options, and yields each layer's codes from `unroll`.
    """

    name: ClassVar[str]
    #: Whether it unfolds any problem, or only a real Lasso on a dense dictionary.
    general: ClassVar[bool] = False
    #: Whether its layers know of λ, as they must to approach the problem's solution.
    solves_lasso: ClassVar[bool] = True
    #: Products with a matrix of the dictionary's size in one layer.
    products_per_layer: float = 2

    def __init_subclass__(cls, name: str | None = None) -> None:
        super().__init_subclass__()
        if name is not None:
            cls.name, NETWORKS[name] = name, cls

    def __init__(self, problem: Problem, layers: int = 16, target: str = "lasso", **options: Any) -> None:
        super().__init__()
        check_choice("target", target, "lasso", "truth")
        self.problem, self.layers, self.target = problem.original, check_count("model.layers", layers), target
        check_fits("model.layers × the code", (self.layers, *problem.code_shape))
        if not (self.general or problem.is_dense_lasso):
            raise InputError(f"{self.name} needs a real Lasso on a dense dictionary, not {problem}: use model=lfista.")
        defaults = {name: option.default for name, option in inspect.signature(self.build).parameters.items()}
        for name, value in options.items():
            if name not in defaults:
                raise unknown(f"option of {self.name}", name, [*defaults, "layers"])
            if isinstance(defaults[name], bool) and not isinstance(value, bool):
                raise InputError(f"model.{name} is {value!r}: give true or false.")
        self.options = {**defaults, **options}
        #: The problem that the layers see: the user's, with unit columns.
        self.unit_problem = problem.equilibrated(weighted=target == "lasso")
        #: How it was trained: the data's recipe, the time taken and so on.
        self.provenance: dict[str, Any] = {}
        lengths = self.problem.column_lengths
        self.lengths: Tensor | None
        self.register_buffer("lengths", None if lengths is None else lengths.float(), persistent=False)
        self._kernel: tuple[list[bytes], Kernel | None] = ([], None)
        self.build(**options)

    def build(self, *args: Any, **options: Any) -> None:
        """Make the parameters, from `self.unit_problem`."""
        raise NotImplementedError

    def unroll(self, problem: Problem, b: Tensor) -> Iterator[Tensor]:
        """Yield each layer's codes. `problem` is `unit_problem` in b's precision and on its device."""
        raise NotImplementedError

    def calibrate(self, b: Tensor, codes: Tensor | None) -> None:
        """Fit the start to signals, and their target codes on unit columns where known. Runs before training."""

    def learned(self) -> dict[str, Tensor]:
        """Each learned scalar by layer, for plots."""
        return {name: value for name, value in self.named_parameters() if value.shape == (self.layers,)}

    def constrain(self) -> None:
        """Bring parameters back into their range after an optimiser's step."""

    def kernel(self) -> Kernel | None:
        """The fused equivalent of `unroll` at the current parameters, if there is one."""
        return None

    def per_layer(self, start: float | Tensor) -> nn.Parameter:
        return nn.Parameter(torch.zeros(self.layers) + torch.as_tensor(start).float())

    def iterates(self, b: Tensor, *, guarded: bool = True) -> Iterator[Tensor]:
        """Each layer's codes for a batch, in the user's scale.

        A last code whose objective, or for true codes whose loss, is above that of zero becomes zero. Training turns
        that guard off, since it would hide the very signals that there is most to learn from.
        """
        b = cast(b, next(self.parameters()).dtype)
        if b.is_complex() and not self.general:
            raise InputError(f"the signals are complex, but {self.name} is for real ones: use model=lfista.")
        problem = self.unit_problem.like(b)
        for layer, x in enumerate(self.unroll(problem, b), 1):
            if guarded and layer == self.layers:
                sound = problem.beats_zero(x.detach(), b.detach(), penalised=self.target == "lasso")
                x = torch.where(per_signal(sound, x), x, 0)
            yield x if self.lengths is None else x / self.lengths

    def forward(self, b: Tensor) -> Tensor:
        """The last layer's codes, differentiably."""
        if not isinstance(b, Tensor):
            raise InputError(f"the network takes tensors, not {type(b).__name__}: call its encode() instead.")
        single = is_single(b, self.problem.signal_shape)
        x = deque(self.iterates(b[None] if single else b), maxlen=1)[0]
        x = cast(x, b.dtype) if b.dtype.to_real() == torch.float64 else x
        return x[0] if single else x

    def encode(self, b: Any, tol: float | None = None) -> Any:
        """The codes by the fastest path, as NumPy for NumPy and tensors for tensors. With `tol`, `solve(b, tol).x`."""
        if tol is not None:
            return self.solve(b, tol).x
        batch = checked_batch(self.problem, b)
        return batch.restore(self._encode(batch.values))

    def solve(self, b: Any, tol: float = 1e-4, max_iter: int = 1_000_000) -> Solution:
        """The network's codes, finished by restarted FISTA until each relative duality gap is at most `tol`.

        `iterations` counts FISTA's alone. The codes are in double precision if single precision cannot hold `tol`.
        """
        self.check_certifiable(tol)
        batch = checked_batch(self.problem, b)
        start = self._encode(batch.values)
        solution = finish(self.problem, batch.values, start, tol, check_count("max_iter", max_iter, least=0))
        if start.dtype.to_real() == torch.float32:
            solution = narrow(self.problem, batch.values, solution, tol)
        solution.warn()
        return present(self.problem, solution, batch)

    def check_certifiable(self, tol: float) -> None:
        check_positive("tol", tol)
        if self.target == "truth":
            raise InputError(
                "this network was trained on true codes, so it solves no Lasso whose gap tol could bound: "
                "leave out tol, or train with target=lasso."
            )
        if not self.problem.has_gap:
            raise InputError(f"{self.problem} has no duality gap that tol could bound: leave out tol.")

    def _encode(self, b: Tensor) -> Tensor:
        if kernel := self._kernel_for(b):
            signals = np.ascontiguousarray(b.numpy())
            codes = np.empty((len(signals), *self.problem.code_shape), signals.dtype)
            kernel(signals, codes)
            if self.lengths is not None:
                codes /= self.lengths.numpy()
            return torch.from_numpy(codes)
        with torch.no_grad():
            device = next(self.parameters()).device
            rows = max(1, CHUNK_ENTRIES // int(np.prod(self.problem.code_shape)))
            chunks = [self(chunk.to(device)).to(b.device) for chunk in b.split(rows) if len(chunk)]
        return cast(torch.cat(chunks), b.dtype) if chunks else self.problem.zeros(b)

    def is_fused(self, b: Tensor) -> bool:
        """Whether `encode` runs such signals on a fused kernel."""
        return self._kernel_for(b) is not None

    def _kernel_for(self, b: Tensor) -> Kernel | None:
        """The kernel is made again when the parameters have changed, by whatever means."""
        tensors = [tensor for tensor in self._parameters.values() if tensor is not None]
        scalars = all(tensor.is_cpu and tensor.dim() < 2 and tensor.dtype.itemsize >= 4 for tensor in tensors)
        if not (scalars and fits_kernels(self.unit_problem, b)):
            return None
        values = [tensor.detach().numpy().tobytes() for tensor in tensors]
        if values != self._kernel[0]:
            with torch.no_grad():
                self._kernel = (values, self.kernel())
        return self._kernel[1]

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_kernel": ([], None)}

    def extra_repr(self) -> str:
        return f"{self.layers} layers, target={self.target}, {self.problem}"

    @classmethod
    def named(cls, name: str, problem: Problem, **settings: Any) -> Self:
        """An untrained network by its name, such as `Network.named("lfista", problem, layers=8)`."""
        return choose("model", name, NETWORKS)(problem, **settings)  # type: ignore[return-value]

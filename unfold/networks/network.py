"""What all unfolded networks share. A network itself is its parameters and `unroll`."""

import warnings
from collections import deque
from collections.abc import Iterator
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from unfold.errors import InputError, check_count, choose
from unfold.networks.binding import PARTS, Binding, Parts, rebound
from unfold.networks.encoding import Encoder, Kernel, check_certifiable, finished
from unfold.networks.registry import NETWORKS, USERS_CLASSES, checked_options, stored_name
from unfold.problems import Problem
from unfold.problems.targets import as_target
from unfold.settings import options_of_format_1
from unfold.shield import shielded, without_autocast
from unfold.solvers.batches import checked_batch, in_users_form
from unfold.solvers.solution import Solution
from unfold.tensors import cast, leading_axes, per_signal


class Network(nn.Module):
    """A solver unfolded into learnable layers, and the problem that it runs on.

    A subclass names itself (`class Mine(Network, name="mine")`), makes its parameters in `build`, whose keyword
    arguments are its options, and yields each layer's codes from `unroll`.

    Args:
        problem: A `Problem`. None leaves a network that is made for any problem unbound, until `on` gives it one.
        layers: The number of layers: by default 16, or 6 for `conv_lfista`.
        target: "solution" (or "lasso") for the problem's solution, and "truth" for what generated the signals.
        **options: Those of the subclass's `build`.

    Raises:
        InputError: The network does not suit the problem, or an option is unknown.

    Examples:
        >>> net = unfold.Network.named("lfista", unfold.Lasso(np.eye(2), lam=1), layers=4)
        >>> net.encode([3.0, 0.5]).round(3)
        array([2., 0.])
    """

    name: ClassVar[str]
    usual_layers: ClassVar[int] = 16
    #: Whether it unfolds any problem, or only a Lasso on a dense dictionary, and whether that may be complex.
    general: ClassVar[bool] = False
    takes_complex: ClassVar[bool] = False
    #: Whether its layers know of λ, as they must to approach the problem's solution.
    solves_lasso: ClassVar[bool] = True
    #: Whether its thresholds are multiples of λ, so that the same weights serve another.
    follows_lam: bool = True
    #: Whether `build` looks at the problem. If not, the network can be stored without one.
    needs_problem: ClassVar[bool] = True
    #: Whether the layers see a dictionary with unit columns, and not the user's own.
    equilibrates: ClassVar[bool] = True
    #: Whether a last code that fits the signal worse than zero does becomes zero. If not, only one that is not finite.
    guarded: bool = True
    #: Products with a matrix of the dictionary's size in one layer.
    products_per_layer: float = 2

    def __init_subclass__(cls, name: str | None = None) -> None:
        super().__init_subclass__()
        if name is not None:
            cls.name = name
            NETWORKS[name] = cls
        elif not (hasattr(cls, "name") or cls.__module__.startswith("unfold.")):
            cls.name = cls.__name__
        if not cls.__module__.startswith("unfold."):
            USERS_CLASSES[stored_name(cls)] = cls

    @shielded
    def __init__(
        self, problem: Problem | None, layers: int | None = None, target: str = "lasso", **options: Any
    ) -> None:
        super().__init__()
        self.goal = as_target(target)
        self.target = self.goal.name
        self.layers = check_count("model.layers", self.usual_layers if layers is None else layers)
        self.options = checked_options(type(self), options)
        #: How it was trained: the data's recipe, the time taken and so on.
        self.provenance: dict[str, Any] = {}
        self.bind(problem)
        self.build(**options)

    @classmethod
    def named(cls, name: str, problem: Problem | None = None, **settings: Any) -> Self:
        """An untrained network.

        Args:
            name: A name that `model=` takes, such as "lfista".
            problem: As for the constructor.
            **settings: `layers`, `target`, and the network's options.

        Returns:
            The network, at its start.

        Examples:
            >>> unfold.Network.named("lista", unfold.Lasso(np.eye(2), 1), layers=8, tied=False).layers
            8
        """
        return choose("model", name, NETWORKS)(problem, **settings)

    # What a subclass gives

    def build(self, *args: Any, **options: Any) -> None:
        """Make the parameters, from `self.unit_problem`."""
        raise NotImplementedError

    def unroll(self, problem: Problem, b: Tensor) -> Iterator[Tensor]:
        """Yield each layer's codes. `problem` is `unit_problem` in b's precision and on its device."""
        raise NotImplementedError

    def check_problem(self, problem: Problem) -> None:
        """Raise InputError for a problem that the layers cannot run on."""
        if not (self.general or (problem.is_matrix_lasso if self.takes_complex else problem.is_dense_lasso)):
            kind = "Lasso" if self.takes_complex else "real Lasso"
            raise InputError(f"{self.name} needs a {kind} on a dense dictionary, not {problem}: use model=lfista.")

    def calibrate(self, b: Tensor, codes: Tensor | None) -> None:
        """Fit the start to signals, and their target codes on unit columns where known. Runs before training."""

    def learned(self) -> dict[str, Tensor]:
        """Each learned scalar by layer, for plots."""
        own = self.named_parameters(recurse=False)
        return {name: value for name, value in own if value.shape == (self.layers,) and not value.is_complex()}

    def matrices(self) -> list[nn.Parameter]:
        """The parameters that stand for the dictionary. They learn at a rate of their own, and serve no other."""
        others = {id(parameter) for parameter in (*self.filters(), *self.ordinary_weights())}
        return [each for each in self.own_parameters() if each.dim() >= 2 and id(each) not in others]

    def ordinary_weights(self) -> list[nn.Parameter]:
        """The parameters of PyTorch's own layers inside it, and of modules that it was given, but for filters."""
        given = [option for option in self.options.values() if isinstance(option, nn.Module)]
        containers = (nn.ParameterList, nn.ParameterDict)
        layers = [
            m for m in self.modules() if type(m).__module__.startswith("torch.") and not isinstance(m, containers)
        ]
        held = {id(each) for layer in layers for each in layer.parameters(recurse=False)}
        held |= {id(each) for module in given for each in module.parameters()}
        held -= {id(each) for each in self.filters()}
        return [each for each in self.own_parameters() if id(each) in held]

    def own_parameters(self) -> list[nn.Parameter]:
        """All but those of the problem's parts."""
        return [parameter for name, parameter in self.named_parameters() if not name.startswith(f"{PARTS}.")]

    def side_loss(self) -> Tensor | None:
        """A term that the last `unroll` adds to the error in training, if any."""
        return None

    def filters(self) -> list[nn.Parameter]:
        """The parameters that are banks of filters, which Muon trains."""
        return []

    def constrain(self) -> None:
        """Bring parameters back into their range after an optimiser's step."""

    def kernel(self) -> Kernel | None:
        """The fused equivalent of `unroll` at the current parameters, if there is one."""
        return None

    def per_layer(self, start: float | Tensor) -> nn.Parameter:
        """A learnable scalar for each layer."""
        return nn.Parameter(torch.zeros(self.layers) + torch.as_tensor(start).float())

    # The problem

    def bind(self, problem: Problem | None) -> None:
        """For `__init__` and `on`, which also see to whatever `build` derives from the problem."""
        if problem is None and self.needs_problem:
            raise InputError(f"{self.name} is built for a problem: give one, such as Lasso(A, lam).")
        self._binding = None if problem is None else Binding.of(self, problem)
        self._encoder = Encoder()
        self._modules.pop(PARTS, None)
        if problem is not None and (learnable := problem.held_modules()):
            self.add_module(PARTS, Parts(learnable))
        #: The user's problem, or None while the network is unbound.
        self.problem: Problem = problem and problem.original  # type: ignore[assignment]

    @property
    def binding(self) -> Binding:
        """The problem, which there must be by now."""
        if self._binding is None:
            raise InputError(f"{self.name} holds no dictionary: call .on(Lasso(A, lam)), or add data.dictionary=FILE.")
        return self._binding

    @property
    def unit_problem(self) -> Problem:
        """The problem that the layers see: the user's, with unit columns."""
        return self.binding.unit_problem

    @property
    def lengths(self) -> Tensor | None:
        """The lengths that the columns were divided by, if any."""
        lengths = self.binding.lengths
        return None if lengths is None else lengths.float()

    @property
    def first_weights(self) -> Tensor:
        """A tensor in the precision, and on the device, of the layers."""
        first = next((each for name, each in self.named_parameters() if not name.startswith(f"{PARTS}.")), None)
        return torch.zeros((), dtype=torch.float32, device="cpu") if first is None else first

    @property
    def depth(self) -> int:
        """How many codes `unroll` yields."""
        return self.layers

    @shielded
    def on(self, problem: Problem) -> Self:
        """The same weights on another problem. They are shared, so training either network trains both.

        Args:
            problem: The problem to run on.

        Returns:
            A new network. This one keeps its own problem.

        Raises:
            InputError: The weights belong to another dictionary or λ, or the layers do not suit the problem.

        Examples:
            >>> net = unfold.load("any_lasso").on(unfold.Lasso(np.eye(2), lam=1))
            >>> net.encode([3.0, 0.5]).round(1)
            array([2., 0.])
        """
        return rebound(self, problem)

    # Running it

    def iterates(self, b: Tensor, *, guarded: bool = True) -> Iterator[Tensor]:
        """Each layer's codes for a batch, in the user's scale.

        A last code that is worse than zero becomes zero. Training turns that guard off, since it would hide the very
        signals that there is most to learn from.
        """
        b = cast(b, self.first_weights.dtype)
        if b.is_complex() and not (self.general or self.takes_complex):
            raise InputError(f"the signals are complex, but {self.name} is for real ones: use model=lfista.")
        problem = self.unit_problem.like(b)
        if self.takes_complex and problem.operator.is_complex:
            b = b.to(b.dtype.to_complex())
        for layer, x in enumerate(self.unroll(problem, b), 1):
            if guarded and layer == self.depth:
                is_sound = self._is_sound(problem, x.detach(), b.detach())
                x = torch.where(per_signal(is_sound, x), x, 0)
            yield self.binding.to_users_scale(x)

    def _is_sound(self, problem: Problem, x: Tensor, b: Tensor) -> Tensor:
        return self.goal.passes_guard(problem, x, b) if self.guarded else x.isfinite().flatten(1).all(1)

    def forward(self, b: Tensor) -> Tensor:
        """The last layer's codes, differentiably."""
        if not isinstance(b, Tensor):
            raise InputError(f"the network takes tensors, not {type(b).__name__}: call its encode() instead.")
        shape = self.binding.problem.signal_shape
        is_batch = b.shape[1:] == shape
        leading = () if is_batch else leading_axes(b, shape)
        with without_autocast():
            (x,) = deque(self.iterates(b if is_batch else b.reshape(-1, *shape)), maxlen=1)
        x = cast(x, b.dtype) if b.dtype.to_real() == torch.float64 else x
        return x if is_batch else x.reshape(*leading, *x.shape[1:])

    @shielded
    def encode(self, b: Any, tol: float | None = None, *, skip_nan: bool = False) -> Any:
        """The codes, by the fastest path.

        Args:
            b: One signal, or many along any leading axes.
            tol: If given, each code is finished until its relative duality gap is at most this, as in `solve`.
            skip_nan: Give NaN codes for signals that hold NaN or are masked, and a warning with their count.

        Returns:
            The codes, as NumPy for NumPy and tensors for tensors.

        Raises:
            InputError: The signals do not fit the problem, or are not finite.

        Examples:
            >>> unfold.load("lfista").encode(np.zeros((10, 250))).shape
            (10, 500)
        """
        if tol is not None:
            return self.solve(b, tol, skip_nan=skip_nan).x
        batch = checked_batch(self.binding.problem, b, skip_nan)
        if batch.kept is not None and not batch.kept.all():
            warnings.warn(f"{int((~batch.kept).sum())} signals held NaN, and were skipped.", stacklevel=3)
        return batch.restore(self._encoder.encode(self, batch.values))

    @shielded
    def solve(self, b: Any, tol: float = 1e-4, max_iter: int = 1_000_000, *, skip_nan: bool = False) -> Solution:
        """The network's codes, finished by the active set or by FISTA.

        Args:
            b: One signal, or many along any leading axes.
            tol: The relative duality gap that each signal must reach.
            max_iter: The most iterations of FISTA for a signal.
            skip_nan: As for `unfold.solve`.

        Returns:
            A `Solution`, whose `iterations` count the finish alone. Its codes are in double precision if single
            precision cannot hold `tol`.

        Raises:
            InputError: The network was trained on true codes, or its problem has no gap.

        Examples:
            >>> bool(unfold.load("lfista").solve(np.ones(250), tol=1e-8).gap <= 1e-8)
            True
        """
        check_certifiable(self, tol)
        batch = checked_batch(self.problem, b, skip_nan)
        start = self._encoder.encode(self, batch.values)
        solution = finished(self, batch.values, start, tol, check_count("max_iter", max_iter, least=0))
        result = in_users_form(self.problem, solution, batch)
        result.warn()
        return result

    def check_certifiable(self, tol: float) -> None:
        """Raise InputError unless `solve` can finish codes to `tol`."""
        check_certifiable(self, tol)

    def is_fused(self, b: Tensor) -> bool:
        """Whether `encode` runs such signals on a fused kernel."""
        return self._encoder.kernel_for(self, b) is not None

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_binding" not in state:  # pickled by release 0.1, as inside a fitted estimator
            self.goal = as_target(self.target)
            self.options |= options_of_format_1(self.name)
        self.options = checked_options(type(self), {}) | self.options
        self.bind(self.problem)  # a binding holds nothing that the problem does not

    def extra_repr(self) -> str:
        return f"{self.layers} layers, target={self.target}, {self.problem or 'unbound'}"

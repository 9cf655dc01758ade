"""An operator, such as a user's function, as a convolution by FFT, where probing shows that it is one.

Autograd's adjoint of a blur can take sixty times as long as two FFTs, and the spectrum also gives an inverse.
"""

import math
from collections.abc import Iterator
from itertools import product

import numpy as np
import torch
from torch import Tensor

from unfold.problems.fourier import Convolution
from unfold.problems.operators import Operator, random_codes

#: How a function may continue a code beyond its edges, in NumPy's words.
EDGES = ("wrap", "constant", "reflect", "edge", "symmetric")
#: Taps under this share of the largest are rounding, and so is a relative difference under TOLERANCE.
FAINTEST, TOLERANCE = 3e-7, 1e-5
#: With fewer taps, the function itself is faster.
LEAST_TAPS = 5


def _every(strides: list[int]) -> tuple[slice, ...]:
    return (slice(None), *(slice(None, None, stride) for stride in strides))


def _corner(shape: tuple[int, ...]) -> tuple[slice, ...]:
    return (slice(None), *map(slice, shape))


def padded_to(values: Tensor, shape: tuple[int, ...]) -> Tensor:
    """A batch with zeros after the end of each axis."""
    margins = [side for have, want in zip(values.shape[:0:-1], shape[::-1], strict=True) for side in (0, want - have)]
    return torch.nn.functional.pad(values, margins) if any(margins) else values


def _fast_length(least: int, stride: int) -> int:
    """A multiple of the stride, and even, since an odd FFT takes twice as long."""
    from scipy.fft import next_fast_len

    step = math.lcm(2, stride)
    return step * next_fast_len(math.ceil(least / step), real=True)


class Ring(Convolution):
    """A circular convolution of which every so many outputs are kept. Its inverse is exact."""

    def __init__(self, kernel: Tensor, strides: list[int]) -> None:
        super().__init__(kernel, tuple(kernel.shape))
        self.strides = strides
        self.output_shape = tuple(side // stride for side, stride in zip(kernel.shape, strides, strict=True))
        folds = [length for pair in zip(strides, self.output_shape, strict=True) for length in pair]
        #: The spectrum of AAᴴ, in which the frequencies that alias are averaged, repeated to the code's shape.
        self.power = self.spectra[0].abs().square().reshape(folds).mean(tuple(range(0, len(folds), 2))).repeat(strides)

    def _spread(self, y: Tensor) -> Tensor:
        if self.output_shape == self.input_shape:
            return y
        values = y.new_zeros(len(y), *self.input_shape)
        values[_every(self.strides)] = y
        return values

    def __call__(self, x: Tensor) -> Tensor:
        return super().__call__(x)[_every(self.strides)]

    def adjoint(self, y: Tensor) -> Tensor:
        return super().adjoint(self._spread(y))

    def inverse(self, y: Tensor, rho: Tensor) -> Tensor:
        return self._filter(self._spread(y), self.spectra[0].conj() / (self.power + rho), summed=False)


class Filtering(Operator):
    """y[o] = Σⱼ taps[j]·x[first + strides·o + j], as a corner of a `Ring` that has room for the code's margins."""

    def __init__(self, taps: Tensor, first: list[int], strides: list[int], edge: str, like: Operator) -> None:
        self.input_shape = like.input_shape
        self.output_shape = like.output_shape
        #: For each axis, the entry of the code at each place of the ring. None where zeros lie beyond the edges.
        self.sources: list[Tensor] | None = None if edge in ("wrap", "constant") else []
        sides = []
        for n, m, size, start, stride in zip(
            self.input_shape, self.output_shape, taps.shape, first, strides, strict=True
        ):
            before, after = max(0, -start), max(0, start + stride * (m - 1) + size - n)
            room = max(n + (max(before, after) if self.sources is None else before + after), stride * m)
            sides.append(n if edge == "wrap" else _fast_length(room, stride))
            if self.sources is not None:
                places = np.pad(np.arange(n), (before, sides[-1] - n - before), edge)  # type: ignore[call-overload]
                self.sources.append(torch.from_numpy(np.roll(places, -before)))
        axes = tuple(range(taps.dim()))
        shifts = [side // 2 + 1 - start for start, side in zip(first, sides, strict=True)]  # a kernel is a mirrored row
        self.ring = Ring(padded_to(taps[None], tuple(sides))[0].flip(axes).roll(shifts, axes), strides)

    def cropped(self, x: Tensor) -> Tensor:
        """A code from its ring."""
        return x[_corner(self.input_shape)]

    def confined(self, x: Tensor) -> Tensor:
        """Of a batch on the ring: zero where the function has zeros beyond the edges, and free elsewhere."""
        return x if self.sources else padded_to(self.cropped(x), self.ring.input_shape)

    def filled(self, b: Tensor, x: Tensor) -> Tensor:
        """The signals on the whole ring, with those of x where nothing was measured."""
        if self.output_shape == self.ring.output_shape:
            return b
        whole = self.ring(x)
        whole[_corner(self.output_shape)] = b
        return whole

    def __call__(self, x: Tensor) -> Tensor:
        for axis, places in enumerate(self.sources or (), 1):
            x = x.index_select(axis, places)
        return self.ring(padded_to(x, self.ring.input_shape))[_corner(self.output_shape)].contiguous()

    def adjoint(self, y: Tensor) -> Tensor:
        x = self.ring.adjoint(padded_to(y, self.ring.output_shape))
        for axis, places in enumerate(self.sources or (), 1):
            shape = (*x.shape[:axis], self.input_shape[axis - 1], *x.shape[axis + 1 :])
            x = x.new_zeros(shape).index_add(axis, places, x)
        return self.cropped(x).contiguous()

    def inverse(self, y: Tensor, rho: Tensor) -> Tensor:
        """Exact but for the edges."""
        return self.cropped(self.ring.inverse(padded_to(y, self.ring.output_shape), rho))


def agree(first: Operator, second: Operator) -> bool:
    """On a random real code, in single precision."""
    x = random_codes(first.input_shape, False, 1)
    image = first.like(x)(x)
    return bool((image - second.like(x)(x)).norm() <= TOLERANCE * image.norm())


def filtering_of(operator: Operator) -> Filtering | None:
    """The same map, or None if it learns, or is no real convolution with any usual edges and strides."""
    return None if operator.weights_to_learn() else operator.kept_measure("filtering", _find)


def _find(operator: Operator) -> Filtering | None:
    operator = operator.as_written()
    if operator.is_complex or len(operator.input_shape) != len(operator.output_shape):
        return None
    return next((candidate for candidate in _candidates(operator) if agree(operator, candidate)), None)


def _candidates(operator: Operator) -> Iterator[Filtering]:
    """The taps are the row of the operator's matrix for the middle of a signal."""
    middle = [side // 2 for side in operator.output_shape]
    impulse = torch.zeros(1, *operator.output_shape, dtype=torch.float32, device="cpu")
    impulse[(0, *middle)] = 1
    row = operator.like(impulse).adjoint(impulse)[0]
    places = (row.abs() > FAINTEST * row.abs().max()).nonzero()
    if len(places) < LEAST_TAPS:
        return
    lows, highs = places.amin(0).tolist(), (places.amax(0) + 1).tolist()
    taps = row[tuple(map(slice, lows, highs))]
    lengths = list(zip(operator.input_shape, operator.output_shape, strict=True))
    guesses = [
        [max(1, round((n - spared * (size - 1)) / m)) for (n, m), size in zip(lengths, taps.shape, strict=True)]
        for spared in (0, 1)  # a convolution may keep only the outputs that see no edge
    ]
    for strides, edge in product(guesses[: 1 + (guesses[0] != guesses[1])], EDGES):
        if edge != "wrap" or all(n == stride * m for (n, m), stride in zip(lengths, strides, strict=True)):
            first = [low - stride * centre for low, stride, centre in zip(lows, strides, middle, strict=True)]
            yield Filtering(taps, first, strides, edge, operator)

"""An operator, such as a user's function, as a convolution by FFT, where probing shows that it is one.

Autograd's adjoint of a blur can take sixty times as long as two FFTs, and the spectrum also gives an inverse.
"""

import math
from collections.abc import Iterator
from itertools import product

import numpy as np
import torch
from torch import Tensor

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


class Ring(Operator):
    """A circular filter of which every so many outputs are kept. Its inverse is exact.

    `row` is the first of its matrix, in the shape of a code. The filter acts along `axes` only.
    """

    def __init__(self, row: Tensor, strides: list[int], axes: list[int]) -> None:
        self.strides = strides
        self.input_shape = tuple(row.shape)
        self.output_shape = tuple(side // stride for side, stride in zip(row.shape, strides, strict=True))
        self.axes = [axis - row.dim() for axis in axes]
        row = row[tuple(slice(None if axis in axes else 1) for axis in range(row.dim()))].double()
        self.spectrum = torch.fft.rfftn(row, dim=axes).conj().resolve_conj()
        folds = [length for side, stride in zip(row.shape, strides, strict=True) for length in (stride, side // stride)]
        aliased = torch.fft.fftn(row).abs().square().reshape(folds).mean(tuple(range(0, len(folds), 2)))
        #: The spectrum of AAᴴ, repeated to line up with `spectrum`.
        self.power = aliased.repeat(strides)[tuple(map(slice, self.spectrum.shape))]

    def _filtered(self, values: Tensor, spectrum: Tensor) -> Tensor:
        if values.is_complex():
            return torch.complex(self._filtered(values.real, spectrum), self._filtered(values.imag, spectrum))
        sides = [self.input_shape[axis] for axis in self.axes]
        return torch.fft.irfftn(torch.fft.rfftn(values, dim=self.axes) * spectrum, sides, self.axes)

    def _spread(self, y: Tensor) -> Tensor:
        if self.output_shape == self.input_shape:
            return y
        values = y.new_zeros(len(y), *self.input_shape)
        values[_every(self.strides)] = y
        return values

    def __call__(self, x: Tensor) -> Tensor:
        return self._filtered(x, self.spectrum)[_every(self.strides)]

    def adjoint(self, y: Tensor) -> Tensor:
        return self._filtered(self._spread(y), self.spectrum.conj())

    def inverse(self, y: Tensor, rho: Tensor) -> Tensor:
        return self._filtered(self._spread(y), self.spectrum.conj() / (self.power + rho))


class Filtering(Operator):
    """y[o] = Σⱼ taps[j]·x[first + strides·o + j], as a corner of a `Ring` that has room for the code's margins."""

    def __init__(self, taps: Tensor, first: list[int], strides: list[int], edge: str, like: Operator) -> None:
        self.input_shape = like.input_shape
        self.output_shape = like.output_shape
        #: For each axis, the entry of the code at each place of the ring. None where zeros lie beyond the edges.
        self.sources: list[Tensor] | None = None if edge in ("wrap", "constant") else []
        sides = list(self.input_shape)
        axes = []
        for axis, (n, m, size) in enumerate(zip(self.input_shape, self.output_shape, taps.shape, strict=True)):
            start, stride = first[axis], strides[axis]
            before, after = max(0, -start), max(0, start + stride * (m - 1) + size - n)
            if (size, start, stride, m) != (1, 0, 1, n):
                axes.append(axis)
                room = max(n + (max(before, after) if self.sources is None else before + after), stride * m)
                sides[axis] = n if edge == "wrap" else _fast_length(room, stride)
            if self.sources is not None:
                places = np.pad(np.arange(n), (before, sides[axis] - n - before), edge)  # type: ignore[call-overload]
                self.sources.append(torch.from_numpy(np.roll(places, -before)))
        row = padded_to(taps[None], tuple(sides))[0].roll(first, list(range(taps.dim())))
        self.ring = Ring(row, strides, axes)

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
    """On random real codes, entry by entry, in single precision."""
    x = random_codes(first.input_shape, False, 2)
    image = first.like(x)(x)
    return bool((image - second.like(x)(x)).abs().max() <= TOLERANCE * image.abs().max())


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
    if len(places) < LEAST_TAPS or row.shape != operator.input_shape:  # the dot test names a wrong adjoint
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

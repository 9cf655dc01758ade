"""The one matrix product of all kernels: a block of signals times a packed matrix, by sparse rows or dense tiles."""

import numpy as np
from numba.extending import register_jitable
from numpy import ndarray

from unfold.kernels.vectors import (
    NARROW_BYTES,
    WIDE_BYTES,
    add_scaled,
    compiled,
    count_bits,
    nonzero_bits,
    store,
    zero_vector,
)

HUGE_PAGE = 2**21
#: Above this share of nonzeros, dense tiles are faster than sparse rows.
DENSE_ABOVE = 0.4


@register_jitable
def block_size(n: int) -> int:
    """Signals that go through a kernel together, and share each panel while it is in the L2 cache.

    A small matrix stays there anyway, as long as the signals' own vectors leave it room.
    """
    return 16 if n <= 640 else 128


@register_jitable
def padded(length: int, like: ndarray) -> int:
    lanes = WIDE_BYTES // like.itemsize
    return (length + lanes - 1) // lanes * lanes


@compiled
def workspace(rows: int, length: int, like: ndarray) -> ndarray:
    """Zeroed rows that are padded to whole panels, and start on a cache line."""
    width = padded(length, like)
    memory = np.zeros(rows * width + 64, like.dtype)
    skip = (64 - np.int64(memory.ctypes.data) % 64) // like.itemsize
    return memory[skip : skip + rows * width].reshape(rows, width)


def pack(matrix: ndarray, dtype: np.dtype | None = None) -> ndarray:
    """The matrix as (panels, rows, lanes): strips of columns, each contiguous."""
    dtype = dtype or matrix.dtype
    (rows, columns), lanes = matrix.shape, WIDE_BYTES // dtype.itemsize
    count = -(-columns // lanes)
    # NumPy asks for huge pages from 4 MB on. On one, a matrix fills the L2 cache evenly and costs no TLB misses.
    size = count * rows * WIDE_BYTES
    alignment = HUGE_PAGE if size > HUGE_PAGE // 4 else 64
    memory = np.zeros(size + 2 * alignment, np.uint8)
    panels = memory[-memory.ctypes.data % alignment :][:size].view(dtype).reshape(count, rows, lanes)
    for panel, first in zip(panels, range(0, columns, lanes), strict=True):
        panel[:, : columns - first] = matrix[:, first : first + lanes]
    return panels


@compiled
def copy_row(source: ndarray, row: int, target: ndarray, place: int) -> None:
    """Copy as much as both rows hold."""
    for i in range(min(source.shape[1], target.shape[1])):
        target[place, i] = source[row, i]


@compiled
def index_space(rows: int, length: int) -> ndarray:
    """Room for `product` to list each signal's nonzeros. Entry 0 of a row is its count."""
    return np.empty((rows, length + 1), np.uint32)


@compiled
def product(x: ndarray, count: int, panels: ndarray, out: ndarray, indices: ndarray) -> None:
    """out[:count] = x[:count] @ matrix, for two workspaces.

    Both paths add the same terms in the same order, so a signal's result does not depend on its neighbours.
    """
    depth, nonzeros = panels.shape[1], 0
    for signal in range(count):
        for start in range(0, depth, 32):
            nonzeros += count_bits(nonzero_bits(x, signal * x.shape[1] + start))
    tiled = count // 4 * 4 if nonzeros > DENSE_ABOVE * count * depth else 0
    _dense_tiles(x, tiled, panels, out)
    _sparse_rows(x, tiled, count, panels, out, indices)


@compiled
def _dense_tiles(x: ndarray, count: int, panels: ndarray, out: ndarray) -> None:
    (_, depth, lanes), width = panels.shape, out.shape[1]
    for panel in range(len(panels)):
        for lane in range(0, lanes, NARROW_BYTES // x.itemsize):
            for signal in range(0, count, 4):
                first = second = third = fourth = zero_vector(x, NARROW_BYTES)
                for row in range(depth):
                    at = (panel * depth + row) * lanes + lane
                    first = add_scaled(first, x[signal, row], panels, at)
                    second = add_scaled(second, x[signal + 1, row], panels, at)
                    third = add_scaled(third, x[signal + 2, row], panels, at)
                    fourth = add_scaled(fourth, x[signal + 3, row], panels, at)
                at = signal * width + panel * lanes + lane
                store(first, out, at)
                store(second, out, at + width)
                store(third, out, at + 2 * width)
                store(fourth, out, at + 3 * width)


@compiled
def _sparse_rows(x: ndarray, begin: int, end: int, panels: ndarray, out: ndarray, indices: ndarray) -> None:
    depth, lanes = panels.shape[1], WIDE_BYTES // x.itemsize
    for signal in range(begin, end):
        found = 0
        for start in range(0, depth, 64):
            at = signal * x.shape[1] + start
            bits = nonzero_bits(x, at) | (nonzero_bits(x, at + 32) << 32 if start + 32 < depth else 0)
            while bits:
                found += 1
                indices[signal, np.uint64(found)] = start + count_bits((bits - 1) & ~bits)
                bits &= bits - 1
        indices[signal, 0] = found
    for panel in range(len(panels)):
        for signal in range(begin, end):
            total = zero_vector(x, WIDE_BYTES)
            for entry in range(indices[signal, 0]):
                row = indices[signal, entry + 1]
                total = add_scaled(total, x[signal, row], panels, (panel * depth + row) * lanes)
            store(total, out, signal * out.shape[1] + panel * lanes)


@compiled
def multiply(rows: ndarray, out: ndarray, panels: ndarray) -> None:
    """out = rows @ matrix, for ordinary arrays."""
    slots = min(block_size(out.shape[1]), len(rows))
    x, result = workspace(slots, rows.shape[1], out), workspace(slots, out.shape[1], out)
    indices = index_space(slots, rows.shape[1])
    for first in range(0, len(rows), slots):
        count = min(slots, len(rows) - first)
        for signal in range(count):
            copy_row(rows, first + signal, x, signal)
        product(x, count, panels, result, indices)
        for signal in range(count):
            copy_row(result, signal, out, first + signal)

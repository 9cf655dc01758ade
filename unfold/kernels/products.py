"""The matrix product of all kernels: a block of signals times a packed matrix, by sparse rows or dense tiles."""

import numpy as np
from numba.extending import register_jitable
from numpy import ndarray

from unfold.kernels.compiling import allocating, compiled, in_place
from unfold.kernels.vectors import (
    NARROW_BYTES,
    WIDE_BYTES,
    add_scaled,
    count_bits,
    lanes_of,
    lowest_bit,
    nonzero_bits,
    store,
    without_lowest_bit,
    zero_vector,
)

HUGE_PAGE = 2**21
#: Up to this n, most of an n×n matrix stays in the L2 cache.
CACHED_ATOMS = 640
#: Above this share of nonzeros, dense tiles are faster than sparse rows.
DENSE_ABOVE = 0.4
#: Nonzeros that are listed at a time. Among 64 entries of a sparse code there are seldom more.
RUN = 10


@register_jitable
def block_size(n: int) -> int:
    """Signals that go through a kernel together, and share each panel while it is in the L2 cache.

    A small matrix stays there anyway, as long as the signals' own vectors leave it room.
    """
    return 32 if n <= CACHED_ATOMS else 128


@register_jitable
def group_size(n: int) -> int:
    """Signals of a block that go from layer to layer together.

    With a small matrix, one dense tile of them: few enough to stay near the L1 cache, and enough to overlap.
    """
    return 4 if n <= CACHED_ATOMS else block_size(n)


@register_jitable
def padded(length: int, like: ndarray) -> int:
    lanes = WIDE_BYTES // like.itemsize
    return (length + lanes - 1) // lanes * lanes


@allocating
def aligned(size: int, like: ndarray) -> ndarray:
    """Uninitialised memory that starts on a cache line."""
    memory = np.empty(size + 64, like.dtype)
    skip = (64 - np.int64(memory.ctypes.data) % 64) // like.itemsize
    return memory[skip : skip + size]


@allocating
def workspace(rows: int, length: int, like: ndarray) -> ndarray:
    """Zeroed rows that are padded to whole panels, and start on a cache line."""
    width = padded(length, like)
    memory = aligned(rows * width, like)
    memory[:] = 0
    return memory.reshape(rows, width)


def pack(matrix: ndarray, dtype: np.dtype | None = None, strip_bytes: int = WIDE_BYTES) -> ndarray:
    """The matrix as (panels, rows, lanes): strips of columns, each contiguous."""
    dtype = dtype or matrix.dtype
    (rows, columns) = matrix.shape
    lanes = strip_bytes // dtype.itemsize
    count = -(-columns // lanes)
    # NumPy asks for huge pages from 4 MB on. On one, a matrix fills the L2 cache evenly and costs no TLB misses.
    size = count * rows * strip_bytes
    alignment = HUGE_PAGE if size > HUGE_PAGE // 4 else 64
    memory = np.zeros(size + 2 * alignment, np.uint8)
    panels = memory[-memory.ctypes.data % alignment :][:size].view(dtype).reshape(count, rows, lanes)
    for panel, first in zip(panels, range(0, columns, lanes), strict=True):
        panel[:, : columns - first] = matrix[:, first : first + lanes]
    return panels


@in_place
def copy_row(source: ndarray, row: int, target: ndarray, place: int) -> None:
    """Copy as much as both rows hold."""
    for i in range(min(source.shape[1], target.shape[1])):
        target[place, i] = source[row, i]


@allocating
def index_space(rows: int, length: int) -> ndarray:
    """Room for `product` to list each signal's nonzeros. Entry 0 of a row is its count."""
    return np.empty((rows, 1 + length + RUN), np.uint32)


@in_place
def product(x: ndarray, begin: int, end: int, panels: ndarray, out: ndarray, indices: ndarray) -> None:
    """out[begin:end] = x[begin:end] @ matrix, for two workspaces.

    Both paths add the same terms in the same order, so a signal's result does not depend on its neighbours.
    """
    depth = panels.shape[1]
    count = end - begin
    if count >= 4 and _count_nonzeros(x, begin, end) > DENSE_ABOVE * count * depth:
        _dense_tiles(x, begin, end - count % 4, panels, out)
        begin = end - count % 4
    for signal in range(begin, end):
        _list_nonzeros(x, signal, depth, indices, signal - begin)
    for panel in range(len(panels)):
        for signal in range(begin, end):
            at = signal * out.shape[1] + panel * lanes_of(x, WIDE_BYTES)
            _sparse_rows(x[signal], indices[signal - begin], panels[panel], out, at)


@in_place
def _count_nonzeros(x: ndarray, begin: int, end: int) -> int:
    nonzeros = 0
    for at in range(begin * x.shape[1], end * x.shape[1], 32):
        nonzeros += count_bits(nonzero_bits(x, at))
    return nonzeros


@in_place
def _dense_tiles(x: ndarray, begin: int, end: int, panels: ndarray, out: ndarray) -> None:
    depth = panels.shape[1]
    lanes = lanes_of(x, WIDE_BYTES)
    width = out.shape[1]
    for panel in range(len(panels)):
        for lane in range(0, lanes, lanes_of(x, NARROW_BYTES)):
            for signal in range(begin, end, 4):
                first = second = third = fourth = zero_vector(x, NARROW_BYTES)
                tile = x[signal : signal + 4]
                for row in range(depth):
                    at = (panel * depth + row) * lanes + lane
                    first = add_scaled(first, tile[0, row], panels, at)
                    second = add_scaled(second, tile[1, row], panels, at)
                    third = add_scaled(third, tile[2, row], panels, at)
                    fourth = add_scaled(fourth, tile[3, row], panels, at)
                at = signal * width + panel * lanes + lane
                store(first, out, at)
                store(second, out, at + width)
                store(third, out, at + 2 * width)
                store(fourth, out, at + 3 * width)


@in_place
def _list_nonzeros(x: ndarray, signal: int, depth: int, indices: ndarray, place: int) -> None:
    """Writes whole runs and then steps back over the excess, since a branch for each nonzero is mispredicted."""
    listed = indices[place]
    found = 0
    for start in range(0, depth, 64):
        at = signal * x.shape[1] + start
        bits = nonzero_bits(x, at) | (nonzero_bits(x, at + 32) << 32 if start + 32 < depth else 0)
        if depth - start < 64:  # an overflow leaves NaN in the padding, for which the matrix has no rows
            bits &= ~(-1 << (depth - start))
        entry = found + 1
        found = found + count_bits(bits)
        while True:
            for offset in range(RUN):
                listed[np.uint64(entry + offset)] = start + lowest_bit(bits)
                bits = without_lowest_bit(bits)
            entry += RUN
            if not bits:
                break
    listed[0] = found


@in_place
def _sparse_rows(x: ndarray, listed: ndarray, panel: ndarray, out: ndarray, at: int) -> None:
    total = zero_vector(x, WIDE_BYTES)
    for entry in range(listed[0]):
        row = listed[entry + 1]
        total = add_scaled(total, x[row], panel, row * lanes_of(x, WIDE_BYTES))
    store(total, out, at)


@compiled
def multiply(rows: ndarray, out: ndarray, panels: ndarray) -> None:
    """out = rows @ matrix, for ordinary arrays."""
    slots = min(block_size(out.shape[1]), len(rows))
    x = workspace(slots, rows.shape[1], out)
    result = workspace(slots, out.shape[1], out)
    indices = index_space(slots, rows.shape[1])
    for first in range(0, len(rows), slots):
        count = min(slots, len(rows) - first)
        for signal in range(count):
            copy_row(rows, first + signal, x, signal)
        product(x, 0, count, panels, result, indices)
        for signal in range(count):
            copy_row(result, signal, out, first + signal)

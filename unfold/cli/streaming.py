"""Takes a file of signals through an encoder or a solver in chunks, so that memory stays bounded."""

import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from tqdm import tqdm

from unfold.cli.outputs import checked_outputs
from unfold.errors import ConvergenceWarning, InputError
from unfold.io.files import read_array
from unfold.io.layout import as_items, layout_of
from unfold.io.writers import write_rows
from unfold.problems import Problem
from unfold.solvers.solution import NOT_CERTIFIED, Solution, describe_statuses

#: Code entries in one chunk.
CHUNK_ENTRIES = 2**21
#: The exit code when the output is written, but some signals did not converge.
NOT_CONVERGED = 3


def stream(config: dict[str, Any], problem: Problem, encode: Callable[[np.ndarray], np.ndarray | Solution]) -> int:
    """Write the codes of `input` to `output`, and return the exit code."""
    output, details = checked_outputs(config)
    source = config["input"]
    layout = layout_of(source, config["data"]["layout"])
    signals = as_items(read_array(source, mapped=True), problem.signal_shape, layout, source)
    leading = signals.shape[: signals.ndim - len(problem.signal_shape)]
    count = math.prod(leading)
    rows = max(1, CHUNK_ENTRIES // math.prod(problem.code_shape))
    statuses = []
    tables = []

    def chunks() -> Iterator[np.ndarray]:
        with tqdm(total=count, unit=" signals", unit_scale=True, disable=count <= rows) as bar:
            for first in range(0, count, rows):
                chunk = _chunk(signals, leading, first, min(first + rows, count))
                if not np.isfinite(chunk).all():
                    row = first + np.argwhere(~np.isfinite(chunk))[0, 0] + 1
                    raise InputError(f"{source}: NaN or infinite value in signal {row}. Remove or replace it.")
                result = encode(chunk)
                if isinstance(result, Solution):
                    intercept = [] if result.intercept is None else [result.intercept]
                    statuses.append(result.status)
                    tables.append(np.column_stack([result.gap, result.iterations, result.converged, *intercept]))
                    result = result.x
                elif not np.isfinite(result).all():
                    raise InputError("the network overflowed on these signals: scale them like its training data.")
                yield result
                bar.update(len(chunk))

    shape = (*leading, *problem.code_shape)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # one message for the whole file follows
        write_rows(output, chunks(), shape)
    arrangement = f"as {'×'.join(map(str, shape))}" if len(leading) > 1 else "one in each row"
    print(f"Wrote {count:,} codes, {arrangement}, to {output}.")
    if not tables:
        return 0
    table = np.concatenate(tables)
    if details:
        write_rows(details, [table], table.shape)
    return _summarise(np.concatenate(statuses), table.real, bool(config["tol"]))


def _chunk(signals: np.ndarray, leading: tuple[int, ...], first: int, end: int) -> np.ndarray:
    """Of a mapped cube in any order, only these signals are read."""
    if len(leading) > 1:
        return signals[np.unravel_index(np.arange(first, end), leading)]
    return signals[first:end] if leading else signals[None]


def _summarise(statuses: np.ndarray, table: np.ndarray, has_tolerance: bool) -> int:
    if statuses.any() and has_tolerance:
        warnings.warn(describe_statuses(statuses), ConvergenceWarning, stacklevel=1)
        return NOT_CONVERGED
    gaps, iterations = table.T[:2]
    is_certified = not np.isnan(gaps).any()
    gap = f" The largest relative gap is {gaps.max():.2g}." if is_certified else ""
    print(f"They took {iterations.mean():.0f} solver iterations on average.{gap}")
    if has_tolerance and not is_certified:
        warnings.warn(NOT_CERTIFIED, stacklevel=1)
    return 0


def in_double(chunk: np.ndarray) -> np.ndarray:
    """A file has one precision, and only double can hold every tolerance."""
    return chunk.astype(np.complex128 if np.iscomplexobj(chunk) else np.float64)

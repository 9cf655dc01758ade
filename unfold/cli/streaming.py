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
from unfold.io.layout import named_items
from unfold.io.tables import Names
from unfold.io.writers import write_rows
from unfold.problems import Problem
from unfold.solvers.solution import NOT_CERTIFIED, Solution, describe_statuses

#: Code entries in one chunk.
CHUNK_ENTRIES = 2**21
#: The exit code when the output is written, but some signals did not converge.
NOT_CONVERGED = 3


def stream(
    config: dict[str, Any], problem: Problem, encode: Callable[[np.ndarray], np.ndarray | Solution], names: Names
) -> int:
    """Write the codes of `input` to `output`, and return the exit code. `names` are the dictionary's."""
    output, details = checked_outputs(config)
    source = config["input"]
    stored = read_array(source, mapped=True, sparse=True)
    signals, labels = named_items(stored, source, problem.signal_shape, config["data"]["layout"], "signals", names.rows)
    leading = signals.shape[: signals.ndim - len(problem.signal_shape)]
    count = math.prod(leading)
    rows = max(1, CHUNK_ENTRIES // math.prod(problem.code_shape))
    statuses = []
    tables = []
    skipped = []

    def chunks() -> Iterator[np.ndarray]:
        with tqdm(total=count, unit=" signals", unit_scale=True, disable=count <= rows) as bar:
            for first in range(0, count, rows):
                chunk = _chunk(signals, leading, first, min(first + rows, count))
                kept = _kept_rows(chunk, config["skip_nan"], source, first)
                skipped.append(len(chunk) - kept.sum())
                result = encode(chunk if kept.all() else chunk[kept])
                if isinstance(result, Solution):
                    intercept = [] if result.intercept is None else [result.intercept]
                    statuses.append(result.status)
                    table = np.column_stack([result.gap, result.iterations, result.converged, *intercept])
                    tables.append(_with_nan_rows(table, kept))
                    result = result.x
                elif not np.isfinite(result).all():
                    raise InputError("the network overflowed on these signals: scale them like its training data.")
                yield _with_nan_rows(result, kept)
                bar.update(len(chunk))

    shape = (*leading, *problem.code_shape)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # one message for the whole file follows
        write_rows(output, chunks(), shape, Names(labels, names.columns))
    arrangement = f"as {'×'.join(map(str, shape))}" if len(leading) > 1 else "one in each row"
    print(f"Wrote {count:,} codes, {arrangement}, to {output}.")
    if config["skip_nan"]:
        print(f"{sum(skipped):,} signals held NaN, and have NaN for their codes.")
    if not tables:
        return 0
    table = np.concatenate(tables)
    if details:
        write_rows(details, [table], table.shape)
    solved = table.real[~np.isnan(table[:, 1])]
    return _summarise(np.concatenate(statuses), solved, bool(config["tol"])) if len(solved) else 0


def _kept_rows(chunk: np.ndarray, skip_nan: bool, source: str, first: int) -> np.ndarray:
    rows = chunk.reshape(len(chunk), -1)
    kept = np.isfinite(rows).all(1)
    for row in np.flatnonzero(~kept):
        has_nan = np.isnan(rows[row]).any()
        if not (has_nan and skip_nan):
            fix = "Remove or replace it, or add skip_nan=true" if has_nan else "Remove or replace it"
            raise InputError(f"{source}: NaN or infinite value in signal {first + row + 1}. {fix}.")
    return kept


def _with_nan_rows(values: np.ndarray, kept: np.ndarray) -> np.ndarray:
    if kept.all():
        return values
    whole = np.full((len(kept), *values.shape[1:]), np.nan, values.dtype)
    whole[kept] = values
    return whole


def _chunk(signals: Any, leading: tuple[int, ...], first: int, end: int) -> np.ndarray:
    """Of a mapped cube in any order, only these signals are read."""
    if hasattr(signals, "toarray"):
        return signals[first:end].toarray()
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

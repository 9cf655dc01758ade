"""Takes a file of signals through an encoder or a solver in chunks, so that memory stays bounded."""

import math
import warnings
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from unfold.data.files import read_array, split_key
from unfold.data.layout import as_rows
from unfold.data.writers import check_output, write_rows
from unfold.errors import ConvergenceWarning, InputError
from unfold.problems import Problem
from unfold.solvers.solution import Solution, describe_statuses

#: Code entries in one chunk.
CHUNK_ENTRIES = 2**21
#: The exit code when the output is written, but some signals did not converge.
NOT_CONVERGED = 3


def checked_outputs(config: dict[str, Any], other_suffixes: Iterable[str] = ()) -> tuple[Path, Path | None]:
    output, details = (config[key] and Path(config[key]).expanduser() for key in ("output", "details"))
    if not output or not config["input"]:
        raise InputError("input= and output= each need a file: give both.")
    check_output(output, other_suffixes)
    if details:
        check_output(details)
    inputs = [split_key(name)[0] for name in (config["input"], config["data"].get("dictionary")) if name]
    for path, others in ((output, inputs), (details, [*inputs, output])):
        if path and any(path.resolve() == other.resolve() for other in others):
            raise InputError(f"{path} would overwrite another of this command's files: choose another name.")
    return output, details or None


def stream(config: dict[str, Any], problem: Problem, encode: Callable[[np.ndarray], np.ndarray | Solution]) -> int:
    """Write the codes of `input` to `output`, and return the exit code."""
    output, details = checked_outputs(config)
    array = read_array(config["input"], mapped=True)
    signals = as_rows(array, problem.signal_shape, config["data"]["layout"], config["input"])
    rows, endings = max(1, CHUNK_ENTRIES // math.prod(problem.code_shape)), []

    def chunks() -> Iterator[np.ndarray]:
        with tqdm(total=len(signals), unit=" signals", unit_scale=True, disable=len(signals) <= rows) as bar:
            for first in range(0, len(signals), rows):
                chunk = signals[first : first + rows]
                if not np.isfinite(chunk).all():
                    row = first + np.argwhere(~np.isfinite(chunk))[0, 0] + 1
                    raise InputError(f"{config['input']}: NaN or infinite value in signal {row}. Remove or replace it.")
                result = encode(chunk)
                if isinstance(result, Solution):
                    intercept = [] if result.intercept is None else [result.intercept]
                    endings.append(
                        (result.status, np.column_stack([result.gap, result.iterations, result.converged, *intercept]))
                    )
                    result = result.x
                elif not np.isfinite(result).all():
                    raise InputError("the network overflowed on these signals: scale them like its training data.")
                yield result
                bar.update(len(chunk))

    single = array.shape == problem.signal_shape
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # one message for the whole file follows
        write_rows(output, chunks(), problem.code_shape if single else (len(signals), *problem.code_shape))
    print(f"Wrote {len(signals):,} codes, one in each row, to {output}.")
    if not endings:
        return 0
    statuses, table = (np.concatenate(parts) for parts in zip(*endings, strict=True))
    if details:
        write_rows(details, [table], table.shape)
    if statuses.any() and config["tol"]:
        warnings.warn(describe_statuses(statuses), ConvergenceWarning, stacklevel=1)
        return NOT_CONVERGED
    gap = f" The largest relative gap is {table[:, 0].real.max():.2g}." if problem.has_gap else ""
    print(f"They took {table[:, 1].real.mean():.0f} solver iterations on average.{gap}")
    return 0


def in_double(chunk: np.ndarray) -> np.ndarray:
    """A file has one precision, and only double can hold every tolerance."""
    return chunk.astype(np.complex128 if np.iscomplexobj(chunk) else np.float64)

"""Training targets from the classical solver, cached by content."""

import os
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path

import torch
from filelock import FileLock
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor
from tqdm import tqdm

from unfold.data.source import Samples, single
from unfold.errors import ConvergenceWarning
from unfold.problems import Problem
from unfold.problems.part import fingerprint
from unfold.solvers.precision import finish
from unfold.solvers.solution import describe_statuses
from unfold.storage import write_bytes

#: Relative gaps. The error of a Lasso's code falls in step with its gap, so 1e-7 is far below any network's.
TRAINING_TOL, TEST_TOL = 1e-7, 1e-9
MAX_ITER, CHUNK = 100_000, 1024


def cache_folder() -> Path:
    base = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "unfold"
    return Path(os.environ.get("UNFOLD_CACHE") or base)


def with_solutions(problem: Problem, samples: Samples, tol: float, progress: bool = False) -> Samples:
    """The samples with their solutions, which are solved for only if no run has done so before."""
    if problem.has_user_part:  # its code may change while its description does not
        return replace(samples, solution=_solve(problem, samples.b, tol, progress)[0])
    path = cache_folder() / f"targets-{fingerprint(problem, samples.b, tol, MAX_ITER)[:32]}.safetensors"
    with _locked(path):
        solved = _read(path)
        if solved is None:
            solved = _solve(problem, samples.b, tol, progress)
            _write(path, *solved)
    x, status = solved
    if status.any():
        warnings.warn(f"targets: {describe_statuses(status)}", ConvergenceWarning, stacklevel=2)
    return replace(samples, solution=x)


def _solve(problem: Problem, b: Tensor, tol: float, progress: bool) -> tuple[Tensor, Tensor]:
    codes, statuses = [], []
    with tqdm(total=len(b), desc="Solving targets", unit=" signals", disable=not progress, leave=False) as bar:
        for chunk in b.split(CHUNK):
            solution = finish(problem, chunk, None, tol if problem.has_gap else TRAINING_TOL * 10, MAX_ITER)
            codes.append(single(solution.x))
            statuses.append(solution.status)
            bar.update(len(chunk))
    return torch.cat(codes), torch.cat(statuses)


@contextmanager
def _locked(path: Path) -> Iterator[None]:
    """One process solves while the others wait. A cache that cannot be written is done without."""
    with ExitStack() as stack:
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            stack.enter_context(FileLock(path.with_suffix(".lock")))
        except OSError:
            pass
        yield


def _read(path: Path) -> tuple[Tensor, Tensor] | None:
    try:
        with safe_open(path, "pt") as file:
            x, status, checksum = file.get_tensor("x").clone(), file.get_tensor("status").clone(), file.metadata()
    except (OSError, SafetensorError):
        return None
    return (x, status) if checksum == {"checksum": fingerprint(x, status)} else None


def _write(path: Path, x: Tensor, status: Tensor) -> None:
    try:
        write_bytes(path, save({"x": x, "status": status}, {"checksum": fingerprint(x, status)}))
    except OSError as error:
        warnings.warn(f"targets are not cached ({error.strerror}): point UNFOLD_CACHE at another folder.", stacklevel=2)

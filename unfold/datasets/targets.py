"""Training targets from the classical solver, cached by content."""

import os
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path

import torch
from filelock import FileLock
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor
from tqdm import tqdm

from unfold.datasets.source import Samples
from unfold.errors import ConvergenceWarning
from unfold.problems import Problem
from unfold.problems.part import fingerprint
from unfold.solvers.route import finish
from unfold.solvers.solution import describe_statuses
from unfold.storage import cache_folder, gigabytes, write_bytes
from unfold.tensors import to_single

#: Relative gaps. The error of a Lasso's code falls in step with its gap, so 1e-7 is far below any network's.
TRAINING_TOL, TEST_TOL = 1e-7, 1e-9
MAX_ITER = 100_000
CHUNK = 1024
#: Part of each entry's name, so that the targets of a solver that could stop early are not used again.
SOLVER_VERSION = 2
#: Beyond this size, or UNFOLD_CACHE_GB, the entries that were used longest ago are deleted.
CACHE_GB = 2.0


def with_solutions(problem: Problem, samples: Samples, tol: float, progress: bool = False) -> Samples:
    """The samples with their solutions, which are solved for only if no run has done so before."""
    if problem.has_user_part:  # its code may change while its description does not
        return replace(samples, solution=solutions(problem, samples.b, tol, progress)[0])
    path = cache_folder() / f"targets-{fingerprint(problem, samples.b, tol, SOLVER_VERSION)[:32]}.safetensors"
    with _locked(path):
        solved = _read(path)
        if solved is None:
            solved = solutions(problem, samples.b, tol, progress)
            _write(path, *solved)
            _prune(keep=path)
        with suppress(OSError):
            os.utime(path)
    x, status = solved
    if status.any():
        warnings.warn(f"targets: {describe_statuses(status)}", ConvergenceWarning, stacklevel=2)
    return replace(samples, solution=x)


def solutions(problem: Problem, b: Tensor, tol: float, progress: bool = False) -> tuple[Tensor, Tensor]:
    """The codes in single precision, and their statuses."""
    codes = []
    statuses = []
    with tqdm(total=len(b), desc="Solving targets", unit=" signals", disable=not progress, leave=False) as bar:
        for chunk in b.split(CHUNK):
            solution = finish(problem, chunk, None, tol if problem.has_gap else TRAINING_TOL * 10, MAX_ITER)
            codes.append(to_single(solution.x))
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
        except (OSError, NotImplementedError):
            pass
        yield


def _read(path: Path) -> tuple[Tensor, Tensor] | None:
    try:
        with safe_open(path, "pt") as file:
            x = file.get_tensor("x").clone()
            status = file.get_tensor("status").clone()
            checksum = file.metadata()
    except (OSError, SafetensorError):
        return None
    return (x, status) if checksum == {"checksum": fingerprint(x, status)} else None


def _write(path: Path, x: Tensor, status: Tensor) -> None:
    try:
        write_bytes(path, save({"x": x, "status": status}, {"checksum": fingerprint(x, status)}))
    except OSError as error:
        warnings.warn(f"targets are not cached ({error.strerror}): point UNFOLD_CACHE at another folder.", stacklevel=2)


def _prune(keep: Path) -> None:
    room = gigabytes("UNFOLD_CACHE_GB") or CACHE_GB * 1e9
    with suppress(OSError):  # another run may be pruning too
        entries = {path: path.stat() for path in keep.parent.glob("targets-*.safetensors")}
        for path in sorted(entries, key=lambda path: (path == keep, entries[path].st_mtime), reverse=True):
            room -= entries[path].st_size
            if room < 0 and path != keep:
                path.unlink()
                path.with_suffix(".lock").unlink(missing_ok=True)

"""Online dictionary learning (Mairal et al. 2010) on the exact solver."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count

import numpy as np
import torch

from unfold.dictionaries.pools import Pool, pool_of_rows
from unfold.errors import InputError, check_count, check_positive
from unfold.problems import L1, Problem
from unfold.solvers.route import finish
from unfold.storage import check_fits

#: At step t, the statistics of earlier batches shrink by (1 − 1/t) to this power.
FORGETTING = 30
RELAXATION = 1.5
#: Steps between two scores. Atoms are replaced then too.
ROUND = 20
#: Learning ends once the second half of its steps has lowered the held-out objective by less than this share.
LEAST_GAIN = 2.5e-3
LEAST_STEPS = 120
#: An atom is replaced if it correlates this much with a busier one, or carries under this share of the median's energy.
DUPLICATE, UNUSED = 0.99, 0.02
CODE_TOL = 1e-4


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The arguments of `learn_dictionary`."""

    atoms: int
    lam: float | None = None
    nonzeros: float | None = None
    nonnegative_codes: bool = False
    nonnegative_atoms: bool = False
    batch_size: int = 512
    max_steps: int = 2000
    seed: int = 0

    def __post_init__(self) -> None:
        for name in ("atoms", "batch_size", "max_steps"):
            object.__setattr__(self, name, check_count(name, getattr(self, name)))
        check_count("seed", self.seed, least=0)
        check_fits("the products of all pairs of atoms", (self.atoms, self.atoms))
        if (self.lam is None) == (self.nonzeros is None):
            raise InputError("give either lam or nonzeros, the mean number of them in a code.")
        check_positive(*(("lam", self.lam) if self.nonzeros is None else ("nonzeros", self.nonzeros)))


class Learner:
    """Its atoms are in rows. `best` is the dictionary with the least held-out `objective` so far, as m×atoms."""

    def __init__(self, pool: Pool, settings: Settings, start: np.ndarray | None = None) -> None:
        self.pool = pool
        self.settings = settings
        self.rng = np.random.default_rng(settings.seed)
        self.atoms = self._first_atoms(start)
        self.lam = settings.lam or 0.2 * float(np.median(np.linalg.norm(pool.held_out, axis=1)))
        self._check_sparsity()
        self.code_products = np.zeros((settings.atoms, settings.atoms))
        self.signal_products = np.zeros_like(self.atoms)
        self.steps = 0
        self.best = self.atoms.T.copy()
        self.objective = np.inf

    def _first_atoms(self, start: np.ndarray | None) -> np.ndarray:
        shape = (self.settings.atoms, self.pool.held_out.shape[1])
        if start is not None and (start.T.shape != shape or np.iscomplexobj(start)):
            raise InputError(f"the start is {start.dtype} of shape {start.shape}: give a real {shape[1]}×{shape[0]}.")
        given = self.pool.draw(self.rng, shape[0]) if start is None else start.T
        if len(given) < shape[0] and len(self.pool.held_out) < shape[0]:
            warnings.warn(
                f"{len(given)} signals are fewer than the {shape[0]} atoms, which will mostly copy them.", stacklevel=2
            )
        atoms = np.zeros(shape)
        atoms[: len(given)] = given
        return self._as_atoms(atoms)

    def _as_atoms(self, rows: np.ndarray) -> np.ndarray:
        """Feasible, and of length 1. Random ones stand in for those that are then zero."""
        random = self.rng.standard_normal(rows.shape)
        if self.settings.nonnegative_atoms:
            rows = rows.clip(0)
            random = abs(random)
        rows = np.where(rows.any(1, keepdims=True), rows, random)
        return rows / np.linalg.norm(rows, axis=1, keepdims=True)

    def _check_sparsity(self) -> None:
        longest = np.linalg.norm(self.pool.held_out, axis=1).max()
        if self.lam >= longest:
            raise InputError(f"at lam={self.lam:g} every code is zero: give one well under {longest:.3g}.")
        if (self.settings.nonzeros or 0) > min(self.atoms.shape):
            raise InputError(f"a code has at most {min(self.atoms.shape)} nonzeros: ask for fewer.")

    def encode(self, atoms: np.ndarray, signals: np.ndarray) -> np.ndarray:
        problem = Problem(atoms.T, penalty=L1(nonnegative=self.settings.nonnegative_codes), lam=self.lam)
        return finish(problem, torch.from_numpy(signals), None, CODE_TOL, 2000).x.numpy()

    def score(self, atoms: np.ndarray) -> float:
        """The mean objective on the held-out signals."""
        codes = self.encode(atoms, self.pool.held_out)
        misfit = np.square(_product(codes, atoms) - self.pool.held_out).sum() / 2
        return float(misfit + self.lam * abs(codes).sum()) / len(codes)

    def step(self) -> None:
        from unfold.kernels.atoms import accumulate, sweep

        signals = self.pool.draw(self.rng, self.settings.batch_size)
        codes = self.encode(self.atoms, signals)
        self.steps += 1
        kept = (1 - 1 / self.steps) ** FORGETTING
        self.code_products *= kept
        self.signal_products *= kept
        accumulate(codes, signals, self.code_products, self.signal_products)
        sweep(self.atoms, self.code_products, self.signal_products, RELAXATION, self.settings.nonnegative_atoms)
        if self.settings.nonzeros is not None and len(codes):
            excess = np.clip(np.count_nonzero(codes) / len(codes) / self.settings.nonzeros, 0.25, 4)
            self.lam = max(self.lam * excess**0.5, 1e-6 * abs(signals).max())

    def replace_idle_atoms(self) -> None:
        """Unused and duplicate atoms start again, from what the dictionary explains worst."""
        usage = self.code_products.diagonal()
        busiest_first = np.argsort(-usage, kind="stable")
        ordered = self.atoms[busiest_first]
        overlaps = np.tril(_product(ordered, ordered.T), -1)
        is_duplicate = (overlaps if self.settings.nonnegative_codes else abs(overlaps)).max(1) > DUPLICATE
        idle = busiest_first[is_duplicate | (usage[busiest_first] <= UNUSED * np.median(usage))]
        if not len(idle):
            return
        signals = self.pool.draw(self.rng, self.settings.batch_size)
        residuals = signals - _product(self.encode(self.atoms, signals), self.atoms)
        worst = np.argsort(-np.linalg.norm(residuals, axis=1))[: len(idle)]
        idle = idle[: len(worst)]
        self.atoms[idle] = self._as_atoms(residuals[worst])
        self.code_products[idle] = self.code_products[:, idle] = self.signal_products[idle] = 0

    def rounds(self) -> Iterator[float]:
        """Learn until it gains no more. Yields the held-out objective after each round."""
        history: list[tuple[np.ndarray, float]] = []
        has_fixed_lam = self.settings.nonzeros is None
        for number in count(1):
            while self.steps < min(number * ROUND, self.settings.max_steps):
                self.step()
            objective = self.score(self.atoms)
            if not has_fixed_lam:  # objectives compare only at one λ
                self.objective = self.score(self.best.T)
            if objective < self.objective:
                self.best = self.atoms.T.copy()
                self.objective = objective
            yield objective
            history.append((self.best, self.objective))
            at_half_time, earlier = history[max(number // 2 - 1, 0)]
            earlier = earlier if has_fixed_lam else self.score(at_half_time.T)
            has_stalled = self.steps >= LEAST_STEPS and earlier - self.objective <= LEAST_GAIN * self.objective
            if has_stalled or self.steps == self.settings.max_steps:
                return
            self.replace_idle_atoms()

    def run(self, progress: bool | None = False) -> np.ndarray:
        from tqdm import tqdm

        with tqdm(desc="Learning atoms", unit=" steps", disable=None if progress is None else not progress) as bar:
            for objective in self.rounds():
                bar.set_postfix_str(f"held-out objective {objective:.5g}", refresh=False)
                bar.update(self.steps - bar.n)
        return self.best


def learned_atoms(signals: np.ndarray, atoms: int, lam: float, seed: int) -> np.ndarray:
    """`learn_dictionary` for signals in rows, as one part of a longer job, which Ctrl-C stops whole."""
    pool = pool_of_rows(signals, "the signals", seed)
    return Learner(pool, Settings(atoms=atoms, lam=lam, seed=seed)).run(progress=None)


def _product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """By PyTorch, whose threads the kernels share. NumPy's would spin against them."""
    return (torch.from_numpy(left) @ torch.from_numpy(right)).numpy()

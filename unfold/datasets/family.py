"""Random sparse coding problems, a new one for each batch."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch

from unfold.datasets.source import Case, Samples, Source, check_range, from_range
from unfold.datasets.synthetic import draw_codes, observe
from unfold.errors import InputError, is_number
from unfold.problems import L1, Dense, Problem
from unfold.storage import check_fits

#: The chance that a problem gets a deformation that is given as a range. One that is a number is always applied.
CHANCES = {"condition": 0.4, "coherence": 0.25, "rank": 0.1, "lengths": 0.1, "strength": 0.3}
#: The signals of each problem that is validated or tested on.
SIGNALS = 64


@dataclass(frozen=True, kw_only=True)
class Family(Source):
    """Gaussian dictionaries, deformed. Each key is a number or a range [low, high], and null turns a deformation off.

    `redundancy` is n/m, and `nonzeros` a share of the rank; `n` and `density` take their places if they are given.
    `coherence` is the correlation of neighbouring atoms. `rank` is a share of min(m, n). `lengths` is the longest
    column over the shortest, and `strength` the strongest signal over the weakest. `noiseless`, `nonnegative` and
    `natural` are shares of the problems. The last are like image patches: each atom covers a band of frequencies, and
    the codes are dense, and fall with the frequency. The sizes of the splits count problems.
    """

    kind: ClassVar[str] = "family"
    varies: ClassVar[bool] = True
    default_sizes: ClassVar[dict[str, int]] = {"train": 1, "validation": 32, "test": 16}

    m: Any = (64, 200)
    n: Any = None
    redundancy: Any = (0.7, 4)
    nonzeros: Any = (0.08, 0.26)
    density: Any = None
    condition: Any = (2, 150)
    coherence: Any = (0.3, 0.95)
    rank: Any = (0.6, 1)
    lengths: Any = (1, 10)
    strength: Any = None
    snr_db: Any = (15, 60)
    noiseless: float = 0.0
    nonnegative: float = 0.15
    natural: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        limits = {
            "m": (0, 1e9), "n": (0, 1e9), "redundancy": (0, 1e3), "nonzeros": (0, 1), "density": (0, 1),
            "condition": (0.999, 1e12), "coherence": (0, 0.99999), "rank": (0, 1), "lengths": (0.999, 1e12),
            "strength": (0.999, 1e12), "snr_db": (-200, 1000),
        }  # fmt: skip
        for key, (above, most) in limits.items():
            if getattr(self, key) is not None or key in ("m", "redundancy", "nonzeros"):
                check_range(f"data.{key}", getattr(self, key), above, most, f"above {above:g} and at most {most:g}")
                if isinstance(getattr(self, key), list):
                    object.__setattr__(self, key, tuple(getattr(self, key)))
        for key in ("noiseless", "nonnegative", "natural"):
            if not (is_number(getattr(self, key)) and 0 <= getattr(self, key) <= 1):
                raise InputError(f"data.{key} is {getattr(self, key)!r}: give a share from 0 to 1.")

    def problem(self, lam: float) -> Problem:
        return Problem(self._dictionary(self.rng("setup"))[0], lam=lam)

    def _deformation(self, rng: np.random.Generator, key: str) -> float | None:
        setting = getattr(self, key)
        if setting is None or (isinstance(setting, tuple) and rng.random() > CHANCES[key]):
            return None
        return from_range(rng, setting)

    def _dictionary(self, rng: np.random.Generator) -> tuple[np.ndarray, int]:
        """A matrix, and its rank."""
        m = max(1, round(from_range(rng, self.m)))
        n = max(1, round(m * from_range(rng, self.redundancy) if self.n is None else from_range(rng, self.n)))
        check_fits("a dictionary of data.m × data.n", (m, n))
        matrix = rng.standard_normal((m, n))
        if coherence := self._deformation(rng, "coherence"):
            from scipy.signal import lfilter

            matrix = lfilter([math.sqrt(1 - coherence**2)], [1, -coherence], matrix)
        rank = min(m, n)
        condition = self._deformation(rng, "condition")
        share = self._deformation(rng, "rank")
        if condition or share:
            left, values, right = (factor.numpy() for factor in Dense(matrix).svd())
            rank = max(1, round((share or 1) * len(values)))
            if condition:  # a geometric run, or a power law such as images have
                places = np.arange(rank) if rng.random() < 0.6 or not isinstance(self.condition, tuple) else None
                places = np.log1p(np.arange(rank) / rng.uniform(1, 20)) if places is None else places
                values = condition ** (-places / max(places[-1], 1e-9))
            matrix = (left[:, :rank] * values[:rank]) @ right[:rank]
        matrix /= np.linalg.norm(matrix, axis=0)
        if lengths := self._deformation(rng, "lengths"):
            matrix *= lengths ** rng.uniform(-0.5, 0.5, n)
        return matrix, rank

    def case(self, problem: Problem, split: str, rng: np.random.Generator, count: int | None = None) -> Case:
        matrix, rank = self._dictionary(rng)
        is_natural = self.natural and rng.random() < self.natural
        if is_natural:
            matrix, amplitudes = _band_pass_atoms(rng, *matrix.shape)
        penalty = problem.penalty.original
        if type(penalty) is L1 and not penalty.weights.dim() and rng.random() < self.nonnegative:
            penalty = L1(penalty.weights, nonnegative=True)
        problem = Problem(matrix, problem.loss.original, penalty, problem.lam)
        count = count or SIGNALS
        density = min(from_range(rng, self.nonzeros, geometric=False) * rank / matrix.shape[1], 1)
        codes = draw_codes(rng, problem, count, 1.0 if is_natural else self.density or density, is_complex=False)
        if is_natural:
            codes = codes * torch.from_numpy(amplitudes).float()
        if strength := self._deformation(rng, "strength"):
            codes = codes * torch.from_numpy(strength ** -rng.random((count, 1), np.float32))
        is_noisy = self.snr_db is not None and rng.random() >= self.noiseless
        snr_db = from_range(rng, self.snr_db, geometric=False) if is_noisy else None
        name = f"{'×'.join(map(str, matrix.shape))}, {f'SNR {snr_db:.0f}' if is_noisy else 'no noise'}"
        return Case(name, problem, Samples(observe(rng, problem, codes, snr_db), codes))


def _band_pass_atoms(rng: np.random.Generator, m: int, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Unit atoms that crowd at the low frequencies, and each one's typical amplitude, of which the largest is 1."""
    centres = 1 + (m - 1) * rng.random(n) ** rng.uniform(1.3, 2.5)
    octaves = np.log2(np.arange(1, m + 1)[:, None] / centres)
    matrix = rng.standard_normal((m, n)) * np.exp(-((octaves / rng.uniform(0.8, 1.8)) ** 2) / 2)
    weak = round(m * rng.uniform(0, 0.25))  # learned atoms hardly reach the highest frequencies
    matrix[m - weak :] *= np.geomspace(1, 10 ** -rng.uniform(0.5, 2), weak)[:, None]
    return matrix / np.linalg.norm(matrix, axis=0), (centres / centres.min()) ** -rng.uniform(0.7, 1.3)

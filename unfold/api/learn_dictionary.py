"""`learn_dictionary`: from a user's signals to a learner, and its dictionary back in their kind of array."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfold.dictionaries.learner import Learner, Settings
from unfold.dictionaries.pools import Pool, pool_of_rows
from unfold.io.files import read_array
from unfold.io.layout import name_of, read_dictionary, signal_rows
from unfold.shield import shielded
from unfold.tensors import as_tensor


def pool_of(signals: Any, seed: int, layout: str = "auto") -> Pool:
    """An array is not copied, and a .npy file is mapped."""
    name = name_of(signals, "signals")
    if isinstance(signals, str | Path):
        array = read_array(signals, mapped=True)
    else:
        array = signals if type(signals) in (np.ndarray, np.memmap) else as_tensor(signals, name).cpu().numpy()
    return pool_of_rows(signal_rows(array, layout, signals), name, seed)


def new_learner(pool: Pool, settings: Settings, start: Any = None) -> Learner:
    return Learner(pool, settings, None if start is None else read_dictionary(start).numpy())


@shielded
def learn_dictionary(
    signals: Any,
    atoms: int,
    lam: float | None = None,
    *,
    nonzeros: float | None = None,
    nonnegative_codes: bool = False,
    nonnegative_atoms: bool = False,
    start: Any = None,
    batch_size: int = 512,
    max_steps: int = 2000,
    seed: int = 0,
    progress: bool | None = None,
) -> Any:
    """Learn atoms of length 1 that minimise the signals' mean Lasso objective.

    It stops by itself once the objective on held-out signals stops falling. Ctrl-C returns the best dictionary so far,
    with a warning.

    Args:
        signals: (count, m), or a file. A memory-mapped array or a .npy file may be of any size.
        atoms: How many to learn.
        lam: λ, in the scale of the signals.
        nonzeros: In place of `lam`: the mean number of nonzeros in a code, for which λ is found.
        nonnegative_codes: Keep the codes at 0 or above.
        nonnegative_atoms: The same for the atoms.
        start: An m×atoms dictionary to begin with. The default is random signals.
        batch_size: The signals in one step.
        max_steps: The most steps.
        seed: The same seed gives the same dictionary.
        progress: Show a bar with the held-out objective. The default is to show one in a terminal.

    Returns:
        The m×atoms dictionary: a tensor for a tensor, and in single precision for signals that are.

    Raises:
        InputError: The signals are all zero or not finite, or every code is zero at this λ.

    Examples:
        >>> rng = np.random.default_rng(0)
        >>> signals = np.eye(3)[rng.integers(3, size=500)] * rng.normal(size=(500, 1))
        >>> abs(unfold.learn_dictionary(signals, atoms=3, lam=0.1)).max(0).round(3)
        array([1., 1., 1.])
    """
    settings = Settings(
        atoms=atoms,
        lam=lam,
        nonzeros=nonzeros,
        nonnegative_codes=nonnegative_codes,
        nonnegative_atoms=nonnegative_atoms,
        batch_size=batch_size,
        max_steps=max_steps,
        seed=seed,
    )
    learner = new_learner(pool_of(signals, seed), settings, start)
    try:
        learner.run(progress)
    except KeyboardInterrupt:
        warnings.warn(f"stopped after {learner.steps} steps: this is the best dictionary so far.", stacklevel=3)
    is_single = getattr(signals, "dtype", None) in (np.float32, torch.float32)
    dictionary = learner.best.astype(np.float32 if is_single else float)
    return torch.from_numpy(dictionary).to(signals.device) if isinstance(signals, Tensor) else dictionary

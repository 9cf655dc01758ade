"""Classic uses of FISTA, each a thin builder of a problem and its data. They are the presets of `experiment=`."""

import importlib
import pkgutil
from collections.abc import Mapping
from typing import Any

import numpy as np

from unfold import datasets
from unfold.datasets.application import Application
from unfold.datasets.source import Source
from unfold.errors import InputError, choose
from unfold.networks.network import Network

__all__ = ["reconstruct", "source_from"]

for _module in pkgutil.iter_modules(datasets.__path__):  # each registers its kind
    importlib.import_module(f"{datasets.__name__}.{_module.name}")


def source_from(settings: Mapping[str, Any]) -> Source:
    """The data of a preset, for `unfold.train`.

    Args:
        settings: The keys under `data.`, with `kind` among them.

    Returns:
        The source of that kind.

    Raises:
        InputError: The kind or a key is unknown, or a value is out of its range.

    Examples:
        >>> unfold.applications.source_from({"kind": "mri", "size": 32}).problem(lam=0.1).code_shape
        (32, 32)
    """
    settings = dict(settings)
    kind = choose("data.kind", settings.pop("kind", None), Source.kinds)
    kind.check_keys(settings)
    return kind(**settings)


def application_of(network: Network) -> Application | None:
    """The preset that a network was trained for, if it has measurements of its own kind."""
    data = network.provenance.get("data", {})
    return source_from(data) if issubclass(Source.kinds.get(data.get("kind"), Source), Application) else None  # type: ignore[return-value]


def reconstruct(network: Network, measurements: Any, tol: float | None = None) -> np.ndarray:
    """The case of `imaging.reconstruct` in which the network is a preset's: the image or profile, not its codes.

    Args:
        network: One that was trained on a preset's data.
        measurements: An array, as the preset takes it.
        tol: As for `Network.encode`.

    Returns:
        The reconstruction.

    Raises:
        InputError: The network is no preset's, or the measurements do not fit it.

    Examples:
        >>> data = unfold.applications.source_from({"kind": "patches", "train_size": 99, "validation_size": 9})
        >>> run = unfold.train(data, layers=2, target="truth", trainer={"max_steps": 1}, evaluation=False)
        >>> unfold.applications.reconstruct(run.network, np.ones((20, 30))).shape
        (20, 30)
    """
    application = application_of(network)
    if application is None:
        raise InputError(f"this {network.name} was not trained on a preset's data: use its encode().")
    return application.restore(network.problem, np.asarray(measurements), lambda b: network.encode(b, tol), "the input")

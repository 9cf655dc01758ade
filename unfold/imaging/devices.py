"""Where the priors run: on the device of the tensor that they are given, or on the one that a command names."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from copy import deepcopy
from pathlib import Path
from typing import Any

import torch

from unfold.errors import InputError, first_line
from unfold.networks.network import Network
from unfold.networks.saving import as_network

Checkpoint = Network | str | Path | None
CPU = torch.device("cpu")
_chosen: ContextVar[torch.device] = ContextVar("device", default=CPU)


def check_device(name: Any) -> torch.device:
    try:
        return torch.zeros(1, device=str(name)).device
    except (RuntimeError, AssertionError, ImportError) as error:  # which one depends on the backend
        cause = first_line(error)[:80]
        raise InputError(f"device={name} cannot be used ({cause}): give cpu, or a device that is here.") from None


@contextmanager
def on_device(device: torch.device) -> Iterator[None]:
    """Meanwhile, arrays are restored there."""
    token = _chosen.set(device)
    try:
        yield
    finally:
        _chosen.reset(token)


def device_for(given: Any) -> torch.device:
    return given.device if isinstance(given, torch.Tensor) else _chosen.get()


def placed(checkpoint: Network | str | Path, device: torch.device) -> Network:
    """The user's own network is never moved. One that is on an accelerator runs there, also for an array."""
    network = as_network(checkpoint)
    return network if device in (CPU, next(network.parameters()).device) else deepcopy(network).to(device)

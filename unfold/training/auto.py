"""Chooses what was left open."""

from typing import Any

from unfold.errors import InputError
from unfold.networks.network import Network

AUTO = "auto"


def batch_size_for(network: Network, seconds: float | None) -> int:
    return 64


def chosen_network(*_: Any) -> Network:
    raise InputError("name a network.")

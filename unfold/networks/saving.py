"""Model files: safetensors, with JSON metadata that says how to rebuild the problem and the network."""

import hashlib
import json
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import resources
from pathlib import Path
from typing import Any

from safetensors import SafetensorError, safe_open
from safetensors.torch import save as serialise
from torch import Tensor

from unfold import __version__
from unfold.errors import InputError, first_line, unknown
from unfold.forks import fork_safe
from unfold.networks.network import Network
from unfold.problems.part import describe, rebuild
from unfold.settings import MODEL_FILE, options_of_format_1, with_found_paths, with_portable_paths
from unfold.storage import write_bytes

FORMAT_VERSION = 2
_WEIGHTS = "network."


def _checksum(tensors: dict[str, Tensor]) -> str:
    digest = hashlib.sha256()
    for name in sorted(tensors):
        digest.update(name.encode())
        digest.update(tensors[name].numpy().tobytes())
    return digest.hexdigest()


def save(network: Network, path: str | Path) -> None:
    """Write a network, and its problem if it is bound to one, to one file. The write is atomic.

    Args:
        network: A trained or untrained network.
        path: The file, by custom ending in .safetensors.

    Raises:
        InputError: A part of the problem was given an argument that is not a number, text or an array.

    Examples:
        >>> unfold.save(unfold.load("lfista"), "copy.safetensors")
        >>> unfold.load("copy.safetensors").layers
        16
    """
    tensors = {_WEIGHTS + name: value.cpu().contiguous() for name, value in network.state_dict().items()}
    provenance = dict(network.provenance)
    if "data" in provenance:
        provenance["data"] = with_portable_paths(provenance["data"], Path(path).parent)
    description = {
        "format_version": FORMAT_VERSION,
        "written_by": __version__,
        "model": network.name,
        "layers": network.layers,
        "target": network.target,
        "options": network.options,
        "problem": describe(network.problem, tensors),
        "provenance": provenance,
        "checksum": _checksum(tensors),
    }
    write_bytes(path, serialise(tensors, {"unfold": json.dumps(description)}))


def shipped() -> dict[str, Path]:
    folder = Path(str(resources.files("unfold.checkpoints")))
    return {path.stem: path for path in sorted(folder.glob("*.safetensors"))}


def locate(source: str | Path) -> Path:
    path = Path(source).expanduser()
    if path.is_dir() and (path / MODEL_FILE).exists():
        return path / MODEL_FILE
    if path.is_file():
        return path
    if str(source) in shipped():
        return shipped()[str(source)]
    if path.is_dir():
        raise InputError(f"{path} holds no {MODEL_FILE}: give the folder of a training run.")
    if len(path.parts) == 1 and not path.suffix:
        raise unknown("run folder or shipped checkpoint", source, shipped())
    raise InputError(f"{path} does not exist: give a run's folder, a model file, or one of {', '.join(shipped())}.")


@contextmanager
def _damage_refused(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (SafetensorError, OSError, LookupError, ValueError, TypeError, RuntimeError, StopIteration) as error:
        raise InputError(
            f"{path} is damaged or not an unfold model ({first_line(error)}): give a run's whole {MODEL_FILE}."
        ) from error


def _description(file: Any, path: Path) -> dict[str, Any]:
    """The metadata, as the present format has it."""
    description = json.loads((file.metadata() or {})["unfold"])
    version = description["format_version"]
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} is of format {version}, newer than the {FORMAT_VERSION} that unfold {__version__} reads: "
            "upgrade unfold."
        )
    if version == 1:
        description["options"] |= options_of_format_1(description["model"])
    elif "data" in description["provenance"]:
        description["provenance"]["data"] = with_found_paths(description["provenance"]["data"], path.parent)
    return description


@fork_safe
def load(source: str | Path) -> Network:
    """Read a network of this or an earlier release. Nothing is unpickled.

    Args:
        source: A run's folder, a model file, or the name of a shipped network.

    Returns:
        The network, bound to its problem if the file holds one. Otherwise `on` gives it one.

    Raises:
        InputError: The file is missing, damaged, or of a newer format.

    Examples:
        >>> unfold.load("lfista").problem
        LeastSquares + 0.1·L1 on Dense (500 → 250)
    """
    path = locate(source)
    with _damage_refused(path):
        with safe_open(path, "pt") as file:
            description = _description(file, path)
            names = file.keys()
            tensors = {name: file.get_tensor(name).clone() for name in names}
        if description["checksum"] != _checksum(tensors):
            raise ValueError("its checksum does not match")
        settings = {"layers": description["layers"], "target": description["target"], **description["options"]}
        network = Network.named(description["model"], rebuild(description["problem"], tensors), **settings)
        weights = {name.removeprefix(_WEIGHTS): value for name, value in tensors.items() if name.startswith(_WEIGHTS)}
        network.to(next(iter(weights.values())).dtype).load_state_dict(weights)
        network.provenance = dict(description["provenance"])
    return network.eval()


def as_network(source: Network | str | Path) -> Network:
    return source if isinstance(source, Network) else load(source)

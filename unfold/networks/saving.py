"""Model files: safetensors, with JSON metadata that says how to rebuild the problem and the network."""

import hashlib
import json
from collections.abc import Iterator
from contextlib import contextmanager
from copy import deepcopy
from functools import cache
from importlib import resources
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save as serialise
from torch import Tensor

from unfold import __version__
from unfold.errors import InputError, first_line, unknown
from unfold.networks.binding import PARTS, in_precision
from unfold.networks.descriptions import described_option, described_problem, missing_parts, rebuilt_network, with_parts
from unfold.networks.network import Network
from unfold.networks.registry import stored_name
from unfold.settings import MODEL_FILE, options_of_format_1, with_found_paths, with_portable_paths
from unfold.shield import shielded
from unfold.storage import write_bytes
from unfold.tensors import as_reals

FORMAT_VERSION = 3
_WEIGHTS = "network."


def _checksum(tensors: dict[str, Tensor]) -> str:
    digest = hashlib.sha256()
    for name in sorted(tensors):
        digest.update(name.encode())
        digest.update(tensors[name].numpy().tobytes())
    return digest.hexdigest()


def save(network: Network, path: str | Path) -> None:
    """Write a network, and its problem if it is bound to one, to one file. The write is atomic.

    Of a part that is your own code, such as a `Linear` or a prox, the file holds only what it has learned.

    Args:
        network: A trained or untrained network.
        path: The file, by custom ending in .safetensors.

    Examples:
        >>> unfold.save(unfold.load("lfista"), "copy.safetensors")
        >>> unfold.load("copy.safetensors").layers
        16
    """
    tensors = {
        _WEIGHTS + name: as_reals(value).cpu().clone(memory_format=torch.contiguous_format)
        for name, value in network.state_dict().items()
    }
    provenance = dict(network.provenance)
    if "data" in provenance:
        provenance["data"] = with_portable_paths(provenance["data"], Path(path).parent)
    description = {
        "format_version": FORMAT_VERSION,
        "written_by": __version__,
        "model": stored_name(type(network)),
        "layers": network.layers,
        "target": network.target,
        "guarded": network.guarded,
        "options": {name: described_option(value) for name, value in network.options.items()},
        "problem": described_problem(network.problem, tensors),
        "provenance": provenance,
        "checksum": _checksum(tensors),
    }
    write_bytes(path, serialise(tensors, {"unfold": json.dumps(description)}))


def shipped() -> dict[str, Path]:
    folder = Path(str(resources.files("unfold.checkpoints")))
    return {path.stem: path for path in sorted(folder.glob("*.safetensors"))}


@cache
def shipped_on(name: str, device: torch.device | str = "cpu") -> Network:
    """Loaded once, and shared, so it must not be changed."""
    return load(shipped()[name]).to(device)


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


def _contents(path: Path) -> tuple[dict[str, Any], dict[str, Tensor]]:
    with safe_open(path, "pt") as file:
        names = file.keys()
        return _description(file, path), {name: file.get_tensor(name).clone() for name in names}


def leave_out_shared(path: Path, base: str) -> None:
    """Rewrites a shipped file without the tensors that the shipped network `base` has too."""
    description, tensors = _contents(path)
    shared = _contents(shipped()[base])[1]
    own = {name: values for name, values in tensors.items() if not torch.equal(values, shared[name])}
    write_bytes(path, serialise(own, {"unfold": json.dumps(description | {"extends": base})}))


def description_of(source: str | Path) -> dict[str, Any]:
    """What a model file says of itself. Nothing is built."""
    path = locate(source)
    with _damage_refused(path), safe_open(path, "pt") as file:
        return _description(file, path)


@shielded
def load(source: str | Path, **parts: Any) -> Network:
    """Read a network of this or an earlier release. Nothing is unpickled, and nothing that the file names is imported.

    Args:
        source: A run's folder, a model file, or the name of a shipped network.
        **parts: Your own code, which no file holds: `operator`, `loss`, `penalty`, `prox` or another option that is a
            module, and `model` for a network's class. Their parameters get the values that were learned.

    Returns:
        The network, bound to its problem if the file holds one. Otherwise `on` gives it one.

    Raises:
        InputError: The file is missing, damaged, or of a newer format, or a part has to be passed again.

    Examples:
        >>> unfold.load("lfista").problem
        LeastSquares + 0.1·L1 on Dense (500 → 250)
    """
    path = locate(source)
    with _damage_refused(path):
        description, tensors = _contents(path)
        if "extends" in description:
            tensors = _contents(shipped()[description["extends"]])[1] | tensors
        if description["checksum"] != _checksum(tensors):
            raise ValueError("its checksum does not match")
        network, replacements = rebuilt_network(description, tensors, parts, str(source))
        weights = {name.removeprefix(_WEIGHTS): value for name, value in tensors.items() if name.startswith(_WEIGHTS)}
        _set_weights(network, weights, bool(parts))
        network.provenance = dict(description["provenance"])
        network.guarded = bool(description.get("guarded", True))
    return (network.on(with_parts(network.problem, replacements)) if replacements else network).eval()


def _set_weights(network: Network, weights: dict[str, Tensor], has_users_parts: bool) -> None:
    own = (values for name, values in weights.items() if values.is_floating_point() and not name.startswith(PARTS))
    like = min(own, key=lambda values: values.itemsize < 4, default=torch.zeros(()))  # filters may be stored in half
    state = in_precision(network, like).state_dict()
    for name in [*state, *weights] if has_users_parts else ():
        if name not in state or name not in weights or as_reals(state[name]).shape != weights[name].shape:
            raise InputError(
                f"what was passed does not fit the stored weights, at {name.removeprefix(f'{PARTS}.')}: "
                "pass parts that are built as those of the training were."
            )
    is_complex = {name for name, values in state.items() if values.is_complex()}
    network.load_state_dict({k: torch.view_as_complex(v) if k in is_complex else v for k, v in weights.items()})


def as_network(source: Network | str | Path, **at_hand: Any) -> Network:
    """A file takes copies of those of the parts `at_hand` that it does not hold."""
    if isinstance(source, Network):
        return source
    missing = missing_parts(description_of(source))
    return load(
        source, **{name: deepcopy(part) for name, part in at_hand.items() if name in missing and part is not None}
    )

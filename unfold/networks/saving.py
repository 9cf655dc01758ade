"""Model files: safetensors, with JSON metadata that says how to rebuild the problem and the network."""

import hashlib
import json
from importlib import resources
from pathlib import Path

from safetensors import SafetensorError, safe_open
from safetensors.torch import save as serialise
from torch import Tensor

from unfold import __version__
from unfold.errors import InputError, first_line, unknown
from unfold.networks.network import Network
from unfold.problems.part import describe, rebuild
from unfold.storage import write_bytes

FORMAT_VERSION = 1
MODEL_FILE = "model.safetensors"
_WEIGHTS = "network."


def _checksum(tensors: dict[str, Tensor]) -> str:
    digest = hashlib.sha256()
    for name in sorted(tensors):
        digest.update(name.encode())
        digest.update(tensors[name].numpy().tobytes())
    return digest.hexdigest()


def save(network: Network, path: str | Path) -> None:
    """Write the network and its problem to one .safetensors file, atomically."""
    tensors = {_WEIGHTS + name: value.cpu().contiguous() for name, value in network.state_dict().items()}
    description = {
        "format_version": FORMAT_VERSION,
        "written_by": __version__,
        "model": network.name,
        "layers": network.layers,
        "target": network.target,
        "options": network.options,
        "problem": describe(network.problem, tensors),
        "provenance": network.provenance,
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


def load(source: str | Path) -> Network:
    """The network in a run's folder, in a model file, or shipped under this name. Nothing is unpickled."""
    path = locate(source)
    try:
        with safe_open(path, "pt") as file:
            names, description = file.keys(), json.loads((file.metadata() or {})["unfold"])
            if description["format_version"] > FORMAT_VERSION:
                raise InputError(
                    f"{path} is of format {description['format_version']}, newer than the {FORMAT_VERSION} that "
                    f"unfold {__version__} reads: upgrade unfold."
                )
            tensors = {name: file.get_tensor(name).clone() for name in names}
        if description["checksum"] != _checksum(tensors):
            raise ValueError("its checksum does not match")
        settings = {"layers": description["layers"], "target": description["target"], **description["options"]}
        network = Network.named(description["model"], rebuild(description["problem"], tensors), **settings)
        weights = {name.removeprefix(_WEIGHTS): value for name, value in tensors.items() if name.startswith(_WEIGHTS)}
        network.to(next(iter(weights.values())).dtype).load_state_dict(weights)
        network.provenance = dict(description["provenance"])
    except InputError:
        raise
    except (SafetensorError, OSError, LookupError, ValueError, TypeError, RuntimeError, StopIteration) as error:
        raise InputError(
            f"{path} is damaged or not an unfold model ({first_line(error)}): give a run's whole {MODEL_FILE}."
        ) from error
    return network.eval()

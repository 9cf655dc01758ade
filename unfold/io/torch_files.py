"""The tensors of PyTorch's files and of safetensors files."""

import pickle
import warnings
import zipfile
from functools import partial
from pathlib import Path
from typing import Any

from unfold.errors import InputError
from unfold.io.entries import Entries, Entry, refuse_pickle
from unfold.storage import check_fits


def _from_tensor(tensor: Any) -> Any:
    import torch

    tensor = tensor.detach().resolve_conj()
    tensor = tensor.float() if tensor.is_floating_point() and tensor.element_size() < 4 else tensor
    if tensor.layout == torch.strided or tensor.dim() != 2:
        return tensor.to_dense().numpy()
    from scipy.sparse import coo_array

    tensor = tensor.to_sparse_coo().coalesce()
    return coo_array((tensor.values().numpy(), tuple(tensor.indices().numpy())), tuple(tensor.shape))


def _protocol(path: Path) -> int:
    """The version of the pickle, from its first two bytes."""
    if not zipfile.is_zipfile(path):
        with path.open("rb") as file:
            start = file.read(2)
    else:
        with zipfile.ZipFile(path) as archive:
            start = archive.open(next(name for name in archive.namelist() if name.endswith("data.pkl"))).read(2)
    return start[1] if start[0] == 0x80 else 0


def list_pt(path: Path) -> Entries:
    import torch

    can_map = zipfile.is_zipfile(path)
    if not can_map:
        check_fits(str(path), [path.stat().st_size], 1)
    try:
        with warnings.catch_warnings(action="ignore"):  # of the protocol, which is told below
            content = torch.load(path, map_location="cpu", weights_only=True, mmap=can_map)
    except pickle.UnpicklingError:
        if (protocol := _protocol(path)) > 3:
            raise InputError(
                f"{path} was saved with pickle protocol {protocol}, which PyTorch cannot open safely: "
                "save plain tensors with torch.save, without pickle_protocol."
            ) from None
        refuse_pickle(path)

    def tensors(name: str, value: Any) -> Entries:
        if isinstance(value, torch.Tensor):
            nonzeros = value._nnz() if value.layout != torch.strided and value.dim() == 2 else None
            return {name: Entry(tuple(value.shape), partial(_from_tensor, value), nonzeros=nonzeros)}
        items = (
            value.items() if isinstance(value, dict) else enumerate(value if isinstance(value, list | tuple) else ())
        )
        return {k: entry for key, item in items for k, entry in tensors(f"{name}.{key}".lstrip("."), item).items()}

    return tensors("", content)


def list_safetensors(path: Path) -> Entries:
    from safetensors import safe_open

    def read(name: str) -> Any:
        with safe_open(path, "pt") as file:
            return _from_tensor(file.get_tensor(name))

    with safe_open(path, "pt") as file:
        names = file.keys()
        return {name: Entry(tuple(file.get_slice(name).get_shape()), partial(read, name)) for name in names}

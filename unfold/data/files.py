"""Arrays from users' files. Each format lists its arrays by shape first, so that nothing too large is read."""

import zipfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from unfold.data.text import read_text
from unfold.errors import InputError, first_line, optional
from unfold.storage import check_fits

#: Python's objects for a text file's cells take about this many bytes for each byte of it.
TEXT_OVERHEAD = 10


class Entry(NamedTuple):
    shape: tuple[int, ...]
    read: Callable[[], Any]


def split_key(source: str | Path) -> tuple[Path, str | None]:
    """FILE:KEY as its two parts. A file whose own name has a colon is taken whole."""
    text = str(source)
    name, colon, key = text.rpartition(":")
    if colon and Path(name).suffix.lower() in _FORMATS and not Path(text).exists():
        return Path(name).expanduser(), key
    return Path(text).expanduser(), None


def is_array_file(source: object) -> bool:
    return isinstance(source, str | Path) and split_key(source)[0].suffix.lower() in _FORMATS


def read_array(source: str | Path, *, mapped: bool = False) -> np.ndarray:
    """The array in FILE or FILE:KEY. With `mapped`, a .npy file stays on disk, and may be of any size."""
    path, key = split_key(source)
    if not path.is_file():
        raise InputError(f"{path} {'is a folder' if path.is_dir() else 'does not exist'}: give the path of a file.")
    suffix = path.suffix.lower()
    if suffix not in _FORMATS:
        cause = "is a pickle, which is never opened" if suffix in (".pkl", ".pickle") else "is of an unknown format"
        raise InputError(f"{path} {cause}: save the array as one of {', '.join(_FORMATS)}.")
    try:
        entry = _pick(path, _FORMATS[suffix](path), key)
        if not (mapped and suffix == ".npy"):
            check_fits(str(source), entry.shape)
        array = entry.read()
    except InputError:
        raise
    except PermissionError:
        raise InputError(f"{path} may not be read: change its permissions.") from None
    except Exception as error:  # each library has its own errors for a damaged file
        raise InputError(
            f"{path} is damaged, truncated or not {suffix} ({first_line(error)}): save it again."
        ) from error
    array = np.asarray(array.toarray() if hasattr(array, "toarray") else array)
    if array.dtype.kind not in "biufc" or array.size == 0 or array.ndim == 0:
        raise InputError(f"{source} holds {array.dtype} of shape {array.shape}: save an array of numbers.")
    return array


def _pick(path: Path, entries: dict[str, Entry], key: str | None) -> Entry:
    if key is not None and key.lstrip("/") in entries:
        return entries[key.lstrip("/")]
    if key is None and len(entries) == 1:
        return next(iter(entries.values()))
    if not entries:
        raise InputError(f"{path} holds no numeric array: save one in it.")
    if "" in entries:
        raise InputError(f"{path} holds one array, without a name: leave out ':{key}'.")
    listing = ", ".join(f"{name} ({'×'.join(map(str, entry.shape)) or 'scalar'})" for name, entry in entries.items())
    cause = "holds several arrays" if key is None else f"has no array '{key}'"
    raise InputError(f"{path} {cause}: pick one with {path.name}:KEY from {listing}.")


def _npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool]:
    """The shape, and whether the content is pickled."""
    version = np.lib.format.read_magic(file)
    read = np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
    shape, _, dtype = read(file)
    return shape, dtype.hasobject


def _refuse_pickle(path: Path) -> None:
    raise InputError(f"{path} holds pickled objects, which are never opened: save plain numeric arrays.")


def _npy(path: Path) -> dict[str, Entry]:
    with path.open("rb") as file:
        if file.peek(1)[:1] == b"\x80":
            _refuse_pickle(path)
        shape, pickled = _npy_header(file)
    if pickled:
        _refuse_pickle(path)
    return {"": Entry(shape, lambda: np.load(path, mmap_mode="r", allow_pickle=False))}


def _npz(path: Path) -> dict[str, Entry]:
    def read(name: str) -> np.ndarray:
        with np.load(path, allow_pickle=False) as arrays:
            return arrays[name]

    entries = {}
    with zipfile.ZipFile(path) as archive:
        for member in archive.namelist():
            if member.endswith(".npy"):
                with archive.open(member) as file:
                    shape, pickled = _npy_header(file)
                entries[member[:-4]] = Entry(shape, partial(_refuse_pickle, path) if pickled else partial(read, member))
    if {"format", "shape", "data"} <= entries.keys():
        from scipy.sparse import load_npz

        return {"": Entry(tuple(read("shape")), partial(load_npz, path))}
    return entries


def _mat(path: Path) -> dict[str, Entry]:
    from scipy.io import loadmat, matlab, whosmat

    if matlab.matfile_version(str(path))[0] == 2:
        return _hdf5(path)

    def read(name: str) -> Any:
        return loadmat(str(path), variable_names=[name], spmatrix=False)[name]

    skipped = ("char", "cell", "struct", "object", "function", "opaque", "unknown")
    return {name: Entry(shape, partial(read, name)) for name, shape, kind in whosmat(str(path)) if kind not in skipped}


def _hdf5(path: Path) -> dict[str, Entry]:
    h5py, entries = optional("h5py", "hdf5"), {}

    def values(dataset: Any) -> np.ndarray:
        array = dataset[()]
        return array["real"] + 1j * array["imag"] if array.dtype.names == ("real", "imag") else array

    def read(name: str, shape: tuple[int, ...]) -> Any:
        from scipy.sparse import csc_array

        with h5py.File(path, "r") as file:
            node = file[name]
            if "MATLAB_sparse" not in node.attrs:  # MATLAB stores its axes in reverse
                return values(node).T if "MATLAB_class" in node.attrs else values(node)
            if "data" not in node:
                return np.zeros(shape)
            matrix = csc_array((values(node["data"]), node["ir"][()], node["jc"][()]), shape=shape)
            matrix.check_format()
            return matrix

    def visit(name: str, node: Any) -> None:
        if name.startswith("#") or "MATLAB_sparse" in node.parent.attrs or node.attrs.get("MATLAB_class") == b"char":
            return
        if "MATLAB_sparse" in node.attrs:
            shape: tuple[int, ...] = (int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1)
        elif isinstance(node, h5py.Dataset) and (node.dtype.kind in "biufc" or node.dtype.names == ("real", "imag")):
            shape = node.shape[::-1] if "MATLAB_class" in node.attrs else node.shape
        else:
            return
        entries[name] = Entry(shape, partial(read, name, shape))

    with h5py.File(path, "r") as file:
        file.visititems(visit)
    return entries


def _from_tensor(tensor: Any) -> np.ndarray:
    tensor = tensor.detach().to_dense().resolve_conj()
    return (tensor.float() if tensor.is_floating_point() and tensor.element_size() < 4 else tensor).numpy()


def _pt(path: Path) -> dict[str, Entry]:
    import pickle

    import torch

    try:
        content = torch.load(path, map_location="cpu", weights_only=True, mmap=zipfile.is_zipfile(path))
    except pickle.UnpicklingError:
        _refuse_pickle(path)

    def tensors(name: str, value: Any) -> dict[str, Entry]:
        if isinstance(value, torch.Tensor):
            return {name: Entry(tuple(value.shape), partial(_from_tensor, value))}
        items = (
            value.items() if isinstance(value, dict) else enumerate(value if isinstance(value, list | tuple) else ())
        )
        return {k: entry for key, item in items for k, entry in tensors(f"{name}.{key}".lstrip("."), item).items()}

    return tensors("", content)


def _safetensors(path: Path) -> dict[str, Entry]:
    from safetensors import safe_open

    def read(name: str) -> np.ndarray:
        with safe_open(path, "pt") as file:
            return _from_tensor(file.get_tensor(name))

    with safe_open(path, "pt") as file:
        names = file.keys()
        return {name: Entry(tuple(file.get_slice(name).get_shape()), partial(read, name)) for name in names}


def _text(path: Path) -> dict[str, Entry]:
    check_fits(f"parsing {path}", [path.stat().st_size], TEXT_OVERHEAD)
    table = read_text(path)
    return {"": Entry(table.shape, lambda: table)}


_FORMATS: dict[str, Callable[[Path], dict[str, Entry]]] = {
    ".npy": _npy, ".npz": _npz, ".mat": _mat, ".h5": _hdf5, ".hdf5": _hdf5, ".pt": _pt, ".pth": _pt,
    ".safetensors": _safetensors, ".csv": _text, ".tsv": _text, ".txt": _text, ".dat": _text,
}  # fmt: skip

"""Arrays from users' files. Each format lists its arrays by shape first, so that nothing too large is read."""

import re
import warnings
import zipfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from unfold.errors import InputError, first_line
from unfold.io.axes import Axis
from unfold.io.cfl import list_cfl
from unfold.io.entries import Entries, Entry
from unfold.io.hdf5 import list_hdf5
from unfold.io.matlab import list_matlab
from unfold.io.tables import read_cells, read_table
from unfold.storage import check_fits

#: Python's objects for a text file's cells take about this many bytes for each byte of it.
TEXT_OVERHEAD = 10
TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".dat")
MOST_LISTED = 20
_SELECTION = re.compile(r"(.+)\[([-\d:, ]+)\]", re.S)


class Place(NamedTuple):
    """FILE, FILE:KEY or either with [ROWS,COLUMNS], in its parts."""

    path: Path
    key: str | None = None
    selection: tuple[slice, ...] = ()


def locate(source: str | Path) -> Place:
    """A file whose own name has a colon or brackets is taken whole. A key may have colons too."""
    text = str(source)
    selection: tuple[slice, ...] = ()
    if not _exists(text) and (match := _SELECTION.fullmatch(text)):
        text = match[1]
        selection = tuple(_slice(part, source) for part in match[2].split(","))
    colons = [place for place, symbol in enumerate(text) if symbol == ":" and _is_known(text[:place])]
    if _exists(text) or not colons:
        return Place(Path(text).expanduser(), None, selection)
    colon = next((place for place in colons if _exists(text[:place])), colons[0])
    return Place(Path(text[:colon]).expanduser(), text[colon + 1 :], selection)


def _exists(name: str) -> bool:
    return len(name) < 4096 and Path(name).expanduser().exists()


def _is_known(name: str | Path) -> bool:
    return Path(name).suffix.lower() in (*_FORMATS, ".tif", ".tiff")


def _slice(text: str, source: str | Path) -> slice:
    try:
        ends = [int(end) if end.strip() else None for end in text.split(":")]
        chosen = slice(*ends) if len(ends) > 1 else slice(int(text), int(text) + 1 or None)
        chosen.indices(1)
    except (TypeError, ValueError):
        raise InputError(f"cannot read the choice in {source}: write it as in Python, such as [:,1:].") from None
    return chosen


def is_array_file(source: object) -> bool:
    return isinstance(source, str | Path) and locate(source).path.suffix.lower() in _FORMATS


def axis_of(source: object) -> Axis | None:
    """The wavelengths, times or the like that were left out of a text file."""
    if not isinstance(source, str | Path):
        return None
    path, key, selection = locate(source)
    if path.suffix.lower() not in TEXT_SUFFIXES or selection or not path.is_file():
        return None
    try:
        _check_text_fits(path)
        return read_table(path).axis
    except InputError:
        if key is None:
            raise
        return None  # the user has picked columns from a table that is unclear


def read_array(source: str | Path, *, mapped: bool = False, usual_key: str | None = None) -> np.ndarray:
    """The array at a `Place`. With `mapped`, a .npy or .cfl file stays on disk, and may be of any size.

    `usual_key` is taken where no key is given and the file has it.
    """
    place = locate(source)
    path = place.path
    if not path.is_file():
        raise InputError(f"{path} {'is a folder' if path.is_dir() else 'does not exist'}: give the path of a file.")
    suffix = path.suffix.lower()
    if suffix not in _FORMATS:
        cause = "is a pickle, which is never opened" if suffix in (".pkl", ".pickle") else "is of an unknown format"
        raise InputError(f"{path} {cause}: save the array as one of {', '.join(_FORMATS)}.")
    try:
        if suffix in TEXT_SUFFIXES and (place.key or place.selection):
            array = _chosen_cells(place)
        else:
            entries = _FORMATS[suffix](path)
            entry = _pick(path, entries, usual_key if place.key is None and usual_key in entries else place.key)
            if not (mapped and suffix in (".npy", ".cfl")):
                check_fits(str(source), entry.shape)
            array = _selected(entry.read(), place)
    except InputError:
        raise
    except PermissionError:
        raise InputError(f"{path} may not be read: change its permissions.") from None
    except Exception as error:  # each library has its own errors for a damaged file
        raise InputError(
            f"{path} is damaged, truncated or not {suffix} ({first_line(error)}): save it again."
        ) from error
    if array.dtype.kind not in "biufc" or array.size == 0 or array.ndim == 0:
        raise InputError(f"{source} holds {array.dtype} of shape {array.shape}: save an array of numbers.")
    return array


def _selected(stored: Any, place: Place) -> np.ndarray:
    array = np.asarray(stored.toarray() if hasattr(stored, "toarray") else stored)
    if len(place.selection) > array.ndim:
        raise InputError(f"{place.path} has shape {array.shape}: choose along at most {array.ndim} axes.")
    return array[place.selection] if place.selection else array


def _chosen_cells(place: Place) -> np.ndarray:
    _check_text_fits(place.path)
    if len(place.selection) > 2 - bool(place.key):
        raise InputError(f"{place.path} is a table: choose [ROWS,COLUMNS], or :NAME,NAME[ROWS].")
    rows, columns, *_ = (*place.selection, slice(None), slice(None))
    return read_cells(place.path, rows, place.key.split(",") if place.key else columns)


def _pick(path: Path, entries: Entries, key: str | None) -> Entry:
    if key is not None:
        for spelling in (key, key.lstrip("/"), re.sub(r"[.{(]", "/", re.sub(r"[})]", "", key))):  # or as MATLAB's
            if spelling in entries:
                return entries[spelling]
    candidates = [entry for entry in entries.values() if not entry.secondary] or list(entries.values())
    if key is None and len(candidates) == 1:
        return candidates[0]
    if not entries:
        raise InputError(f"{path} holds no numeric array, or only empty ones: save one in it.")
    if "" in entries:
        raise InputError(f"{path} holds one array, without a name: leave out ':{key}'.")
    shapes = [f"{name} ({'×'.join(map(str, entry.shape)) or 'scalar'})" for name, entry in entries.items()]
    listing = ", ".join(shapes[:MOST_LISTED]) + (f" and {len(shapes) - MOST_LISTED} more" * (len(shapes) > MOST_LISTED))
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


def _npy(path: Path) -> Entries:
    with path.open("rb") as file:
        if file.peek(1)[:1] == b"\x80":
            _refuse_pickle(path)
        shape, pickled = _npy_header(file)
    if pickled:
        _refuse_pickle(path)
    return {"": Entry(shape, lambda: np.load(path, mmap_mode="r", allow_pickle=False))}


def _npz(path: Path) -> Entries:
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


def _from_tensor(tensor: Any) -> np.ndarray:
    tensor = tensor.detach().to_dense().resolve_conj()
    return (tensor.float() if tensor.is_floating_point() and tensor.element_size() < 4 else tensor).numpy()


def _pt(path: Path) -> Entries:
    import pickle

    import torch

    try:
        content = torch.load(path, map_location="cpu", weights_only=True, mmap=zipfile.is_zipfile(path))
    except pickle.UnpicklingError:
        _refuse_pickle(path)

    def tensors(name: str, value: Any) -> Entries:
        if isinstance(value, torch.Tensor):
            return {name: Entry(tuple(value.shape), partial(_from_tensor, value))}
        items = (
            value.items() if isinstance(value, dict) else enumerate(value if isinstance(value, list | tuple) else ())
        )
        return {k: entry for key, item in items for k, entry in tensors(f"{name}.{key}".lstrip("."), item).items()}

    return tensors("", content)


def _safetensors(path: Path) -> Entries:
    from safetensors import safe_open

    def read(name: str) -> np.ndarray:
        with safe_open(path, "pt") as file:
            return _from_tensor(file.get_tensor(name))

    with safe_open(path, "pt") as file:
        names = file.keys()
        return {name: Entry(tuple(file.get_slice(name).get_shape()), partial(read, name)) for name in names}


def _check_text_fits(path: Path) -> None:
    check_fits(f"parsing {path}", [path.stat().st_size], TEXT_OVERHEAD)


def _text(path: Path) -> Entries:
    _check_text_fits(path)
    table = read_table(path)
    for note in table.notes:
        warnings.warn(note, stacklevel=1)
    return {"": Entry(table.values.shape, table.values.copy)}


_FORMATS: dict[str, Callable[[Path], Entries]] = {
    ".npy": _npy, ".npz": _npz, ".mat": list_matlab, ".h5": list_hdf5, ".hdf5": list_hdf5, ".pt": _pt, ".pth": _pt,
    ".safetensors": _safetensors, ".cfl": list_cfl, **dict.fromkeys(TEXT_SUFFIXES, _text),
}  # fmt: skip

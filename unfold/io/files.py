"""Arrays from users' files. Each format lists its arrays by shape first, so that nothing too large is read."""

import math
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
from unfold.io.entries import UNLISTED, Entries, Entry, refuse_pickle
from unfold.io.hdf5 import list_hdf5
from unfold.io.matlab import list_matlab
from unfold.io.tables import Names, Table, read_cells, read_table
from unfold.io.torch_files import list_pt, list_safetensors
from unfold.storage import check_fits, memory_limit

#: Python's objects for a text file's cells take about this many bytes for each byte of it.
TEXT_OVERHEAD = 10
TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".dat")
MOST_LISTED = 20
#: A sparse matrix is made dense up to this size, since all networks take a dense one.
MOST_DENSE_BYTES = 2**25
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


def table_of(source: object) -> Table | None:
    """A text file, with what was left out of its numbers."""
    if not isinstance(source, str | Path):
        return None
    path, key, selection = locate(source)
    if path.suffix.lower() not in TEXT_SUFFIXES or selection or not path.is_file():
        return None
    try:
        _check_text_fits(path)
        table = read_table(path)
    except InputError:
        if key is None:
            raise
        return None  # the user has picked columns from a table that is unclear
    return table if key is None else table._replace(names=Names(table.names.rows, tuple(key.split(","))))


def axis_of(source: object) -> Axis | None:
    """The wavelengths, times or the like that were left out of a text file."""
    table = table_of(source)
    return None if table is None else table.axis


def read_array(source: str | Path, *, mapped: bool = False, sparse: bool = False, usual_key: str | None = None) -> Any:
    """The array at a `Place`. With `mapped`, a .npy, .cfl or HDF5 file stays on disk, and may be of any size.

    With `sparse`, a large sparse matrix stays one. `usual_key` is taken where no key is given and the file has it.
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
            entries = _lister(path)(path)
            entry = _pick(path, entries, usual_key if place.key is None and usual_key in entries else place.key)
            array = _selected(_content(entry, str(source), mapped, sparse), place)
    except InputError:
        raise
    except PermissionError:
        raise InputError(f"{path} may not be read: change its permissions.") from None
    except BlockingIOError:
        raise InputError(f"{path} is locked by a program that has it open: close it there.") from None
    except MemoryError:
        raise InputError(f"{path} is too large for the memory that is free: save a part of it.") from None
    except Exception as error:  # each library has its own errors for a damaged file
        raise InputError(
            f"{path} is damaged, truncated or not {suffix} ({first_line(error)}): save it again."
        ) from error
    if array.dtype.kind not in "biufc" or 0 in array.shape or array.ndim == 0:
        raise InputError(f"{source} holds {array.dtype} of shape {array.shape}: save an array of numbers.")
    return array


def _lister(path: Path) -> Callable[[Path], Entries]:
    """By the content where that tells: MATLAB and Octave write text and HDF5 to .mat too."""
    with path.open("rb") as file:
        start = file.read(4096)
    suffix = path.suffix.lower()
    for mark, known in ((b"\x93NUMPY", ".npy"), (b"\x89HDF", ".h5"), (b"MATLAB ", ".mat")):
        if start.startswith(mark) and suffix not in (".cfl", *TEXT_SUFFIXES):
            return _FORMATS[known]
    if suffix == ".npy" and start.startswith(b"PK"):
        return _npz
    if suffix == ".mat" and re.fullmatch(rb"[\s -~]*\d[\s -~]*", start):
        if b"# name:" in start:
            raise InputError(f"{path} is in Octave's own text format: save it with -v7 or -ascii.")
        return _text
    return _FORMATS[suffix]


def _content(entry: Entry, name: str, mapped: bool, sparse: bool) -> Any:
    size = math.prod(entry.shape)
    is_large = size * 8 > min(MOST_DENSE_BYTES, memory_limit())
    if sparse and is_large and entry.nonzeros is not None:
        check_fits(f"the nonzeros of {name}", [entry.nonzeros], 12)
        return entry.read().tocsr()
    if mapped and entry.mapped is not None:
        return entry.mapped()
    check_fits(name, entry.shape)
    stored = entry.read()
    return np.asarray(stored.toarray() if hasattr(stored, "toarray") else stored)


def _selected(array: Any, place: Place) -> Any:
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
        if (container := re.split(r"[/.{(]", key)[0] + UNLISTED) in entries:
            return entries[container]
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


def _npy(path: Path) -> Entries:
    with path.open("rb") as file:
        if file.peek(1)[:1] == b"\x80":
            refuse_pickle(path)
        shape, pickled = _npy_header(file)
    if pickled:
        refuse_pickle(path)
    read = partial(np.load, path, mmap_mode="r", allow_pickle=False)
    return {"": Entry(shape, read, mapped=lambda: np.asarray(read()))}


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
                entries[member[:-4]] = Entry(shape, partial(refuse_pickle, path) if pickled else partial(read, member))
    is_scipys = {"format", "shape", "data"} <= entries.keys() and entries.keys() & {
        "indptr",
        "row",
        "coords",
        "offsets",
    }
    if is_scipys and entries["format"].shape == () and entries["shape"].shape == (2,):
        from scipy.sparse import load_npz

        return {
            "": Entry(tuple(read("shape").tolist()), partial(load_npz, path), nonzeros=math.prod(entries["data"].shape))
        }
    return entries


def _check_text_fits(path: Path) -> None:
    check_fits(f"parsing {path}", [path.stat().st_size], TEXT_OVERHEAD)


def _text(path: Path) -> Entries:
    _check_text_fits(path)
    table = read_table(path)
    for note in table.notes:
        warnings.warn(note, stacklevel=1)
    return {"": Entry(table.values.shape, table.values.copy)}


_FORMATS: dict[str, Callable[[Path], Entries]] = {
    ".npy": _npy, ".npz": _npz, ".mat": list_matlab, ".h5": list_hdf5, ".hdf5": list_hdf5, ".pt": list_pt,
    ".pth": list_pt, ".safetensors": list_safetensors, ".cfl": list_cfl,
    **dict.fromkeys(TEXT_SUFFIXES, _text),
}  # fmt: skip

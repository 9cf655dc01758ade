"""Writes results that arrive in chunks. A .npy file never holds more than one chunk in memory."""

from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from pathlib import Path
from typing import BinaryIO

import numpy as np

from unfold.errors import InputError, optional
from unfold.io.tables import Names
from unfold.storage import atomic_write, check_fits

Chunks = Iterator[np.ndarray]


def _npy(file: BinaryIO, chunks: Chunks, shape: tuple[int, ...]) -> None:
    for index, chunk in enumerate(chunks):
        if index == 0:
            np.lib.format.write_array_header_1_0(
                file, {"descr": chunk.dtype.str, "fortran_order": False, "shape": shape}
            )
        file.write(np.ascontiguousarray(chunk).data)


def _sparse_npz(file: BinaryIO, chunks: Chunks, shape: tuple[int, ...]) -> None:
    """SciPy's CSR format. The members are spooled to disk, as a million codes' nonzeros would fill the memory."""
    import shutil
    import tempfile
    import zipfile

    folder = Path(file.name).parent
    counts = [np.zeros(1, np.int64)]
    dtype = np.dtype(float)
    with tempfile.TemporaryFile(dir=folder) as values, tempfile.TemporaryFile(dir=folder) as columns:
        for chunk in chunks:
            flat = chunk.reshape(len(chunk), -1)
            dtype = chunk.dtype
            kept = flat != 0
            width = flat.shape[1]
            places = np.flatnonzero(kept)
            values.write(flat.ravel()[places].data)
            columns.write((places % width).astype(np.int32).data)
            counts.append(kept.sum(1))
        starts = np.concatenate(counts).cumsum()
        small = {"indptr": starts, "format": np.array(b"csr"), "shape": np.array([len(starts) - 1, width])}
        with zipfile.ZipFile(file, "w") as archive:
            for name, array in small.items():
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    np.save(member, array)
            for name, spool, kind in (("data", values, dtype), ("indices", columns, np.dtype(np.int32))):
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    header = {"descr": kind.str, "fortran_order": False, "shape": (int(starts[-1]),)}
                    np.lib.format.write_array_header_1_0(member, header)
                    spool.seek(0)
                    shutil.copyfileobj(spool, member)


def _text(delimiter: str, names: Names | None = None) -> Callable[[BinaryIO, Chunks, tuple[int, ...]], None]:
    row_names, column_names = names or Names()

    def line(labels: Iterable[str], numbers: Iterable[str] = ()) -> str:
        return delimiter.join([*(_quoted(label, delimiter) for label in labels), *numbers]) + "\n"

    def write(file: BinaryIO, chunks: Chunks, shape: tuple[int, ...]) -> None:
        if column_names:
            file.write(line(["name"] * bool(row_names) + list(column_names)).encode())
        labels = iter(row_names or ())
        for chunk in chunks:
            rows = chunk.reshape(len(chunk), -1).astype(str)  # the shortest digits that read back exactly
            file.write("".join(line(islice(labels, 1), row) for row in rows).encode())

    return write


def _quoted(name: str, delimiter: str) -> str:
    is_plain = not {*name} & {delimiter, *'"#%;,'}
    return name if is_plain else '"' + name.replace('"', '""') + '"'


def _whole(chunks: Chunks, shape: tuple[int, ...]) -> np.ndarray:
    check_fits("the output, which only .npy, .npz and text files stream,", shape)
    return np.concatenate(list(chunks)).reshape(shape)


def _mat(file: BinaryIO, chunks: Chunks, shape: tuple[int, ...]) -> None:
    from scipy.io import savemat

    savemat(file, {"x": _whole(chunks, shape)})


def _hdf5(file: BinaryIO, chunks: Chunks, shape: tuple[int, ...]) -> None:
    with optional("h5py", "hdf5").File(file, "w") as content:
        content["x"] = _whole(chunks, shape)


_DELIMITERS = {".csv": ",", ".tsv": "\t", ".txt": " "}
_WRITERS = {
    ".npy": _npy, ".npz": _sparse_npz, ".mat": _mat, ".h5": _hdf5, ".hdf5": _hdf5,
    **{suffix: _text(delimiter) for suffix, delimiter in _DELIMITERS.items()},
}  # fmt: skip


def check_output(path: Path, others: Iterable[str] = ()) -> None:
    if path.is_dir() or not path.name.lower().endswith((*_WRITERS, *others)):
        raise InputError(f"cannot write {path}: give a file that ends in one of {', '.join([*_WRITERS, *others])}.")


def write_rows(path: Path, chunks: Iterable[np.ndarray], shape: tuple[int, ...], names: Names | None = None) -> None:
    """Write the chunks, which together have `shape`, in the format that the path tells. Text takes the `names`."""
    check_output(path)
    suffix = path.suffix.lower()
    write = _text(_DELIMITERS[suffix], names) if suffix in _DELIMITERS else _WRITERS[suffix]
    with atomic_write(path) as file:
        write(file, iter(chunks), shape)

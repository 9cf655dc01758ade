"""Files as people save them."""

import pickle
from pathlib import Path

import h5py
import numpy as np
import pytest
import torch
from safetensors.torch import save_file
from scipy import io, sparse

from unfold import InputError
from unfold.data.files import read_array
from unfold.data.layout import read_dictionary, read_rows
from unfold.data.writers import write_rows

TABLE = np.array([[1.5, -2.0, 0.0], [0.25, 0.001, 6.0]])
CSV = "1.5,-2,0\n0.25,1e-3,6\n"


def hdf5(path, **arrays):
    with h5py.File(path, "w") as file:
        file.update(arrays)


def matlab73(path, array):
    """MATLAB's HDF5 layout: a text header, reversed axes, and compressed columns for a sparse matrix."""
    with h5py.File(path, "w", userblock_size=512) as file:
        if sparse.issparse(array):
            file.create_group("D").update(data=array.data, ir=array.indices.astype("u8"), jc=array.indptr.astype("u8"))
            file["D"].attrs["MATLAB_sparse"] = array.shape[0]
        else:
            file["D"] = (
                np.rec.fromarrays([array.T.real, array.T.imag], names="real,imag") if array.dtype == "D" else array.T
            )
        file["D"].attrs["MATLAB_class"] = np.bytes_("double")
    with Path(path).open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


WRITERS = {
    "a.npy": np.save,
    "big_endian.npy": lambda path, a: np.save(path, np.asfortranarray(a.astype(">f8"))),
    "a.npz": lambda path, a: np.savez_compressed(path, D=a),
    "sparse.npz": lambda path, a: sparse.save_npz(path, sparse.csr_array(a)),
    "a.mat": lambda path, a: io.savemat(path, {"D": a, "note": "text"}),
    "sparse.mat": lambda path, a: io.savemat(path, {"D": sparse.csc_array(a)}),
    "v73.mat": matlab73,
    "v73_sparse.mat": lambda path, a: matlab73(path, sparse.csc_array(a)),
    "a.h5": lambda path, a: hdf5(path, **{"group/D": a}),
    "a.pt": lambda path, a: torch.save({"state": {"D": torch.tensor(a)}}, path),
    "a.safetensors": lambda path, a: save_file({"D": torch.tensor(a)}, path),
}


@pytest.mark.parametrize("name", WRITERS)
def test_binary_formats_load_and_their_truncations_are_refused(name):
    WRITERS[name](name, TABLE)
    np.testing.assert_array_equal(read_array(name), TABLE)
    whole = Path(name).read_bytes()
    for length in (0, len(whole) // 3):
        Path(name).write_bytes(whole[:length])
        with pytest.raises(InputError, match=name):
            read_array(name)


@pytest.mark.parametrize("name", ["a.npy", "a.mat", "v73.mat", "a.h5", "a.pt"])
def test_complex_data_stays_complex(name):
    WRITERS[name](name, TABLE * (1 + 2j))
    np.testing.assert_array_equal(read_dictionary(name), TABLE * (1 + 2j))


def test_a_key_picks_an_array_and_its_absence_lists_them():
    np.savez("two.npz", D=TABLE, b=np.ones(4))
    np.testing.assert_array_equal(read_array("two.npz:D"), TABLE)
    for source in ("two.npz", "two.npz:E"):
        with pytest.raises(InputError, match=r"D \(2×3\), b \(4\)"):
            read_array(source)


@pytest.mark.parametrize(
    "content",
    [
        *(CSV.encode(encoding) for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be")),
        f"Größe,é,µ\n{CSV}".encode("cp1252"),
        CSV.replace("\n", "\r\n"),
        CSV.replace("\n", "\r"),
        CSV.replace("\n", ",\n"),
        CSV.replace(",", "\t"),
        CSV.replace(",", ", "),
        CSV.replace(",", "   "),
        CSV.replace(",", ";"),
        CSV.replace(",", ";").replace(".", ","),
        CSV.replace(",", "\t").replace(".", ","),
        CSV.replace("-2", "−2").replace("e-3", "D-3"),
        f"My dictionary, 2024\n\n# a comment\na,b,c\n{CSV}\n,,\n",
        f"0,1,2\n{CSV}",
        'sep=;\n"1,5";"-2";"0"\n"0,25";"0,001";"6"',
        '"1,5","-2","0"\n"0,25","0,001","6"',
        ",0,1,2\n0,1.5,-2,0\n1,0.25,1e-3,6\n",
        ",a,b,c\n7,1.5,-2,0\n3,0.25,1e-3,6\n",
        '"V1" "V2" "V3"\n"1" 1.5 -2 0\n"2" 0.25 1e-3 6\n',
    ],
)
@pytest.mark.filterwarnings("ignore:.*left out")
def test_text_gives_the_same_numbers_however_it_was_saved(content):
    Path("a.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    np.testing.assert_array_equal(read_array("a.csv"), TABLE)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("a,b,c\n1,2,3\n4,,6\n", "row 3, column 2 is empty"),
        ("1,,3\n4,5,6\n", "row 1, column 2 is empty"),
        ("1.5,oops,3\n4,5,6\n", "row 1, column 2 holds 'oops'"),
        ("1,2,3\n#DIV/0!,5,6\n", "row 2, column 1"),
        ("1,2,3\n4,5\n7,8,9\n", "row 2 has 2 cells"),
        ('"1,234",2\n3,4\n', "thousands"),
        ("0,1,2\n5,6,7\n", "header or data"),
        ("1,05\n2,5\n", "decimal commas"),
        ("only words\n", "no rows of numbers"),
    ],
)
def test_unclear_text_is_refused_by_its_place(content, words):
    Path("a.csv").write_text(content)
    with pytest.raises(InputError, match=words):
        read_array("a.csv")


def test_an_index_without_a_header_is_left_out_and_said_to_be():
    Path("a.csv").write_text("0,1.5,2\n1,3,4\n2,5,6\n")
    with pytest.warns(UserWarning, match="first column is an index"):
        np.testing.assert_array_equal(read_array("a.csv"), [[1.5, 2], [3, 4], [5, 6]])


def test_rows_and_columns_are_told_apart():
    for array in (TABLE, TABLE.T):
        np.testing.assert_array_equal(read_rows(array, (3,), "auto", "signals"), TABLE)
    with pytest.warns(UserWarning, match=r"read as rows.*data\.layout=columns"):
        np.testing.assert_array_equal(read_rows(TABLE[:, :2], (2,), "auto", "signals"), TABLE[:, :2])
    np.testing.assert_array_equal(read_rows(TABLE[:, :2], (2,), "columns", "signals"), TABLE[:, :2].T)
    with pytest.warns(UserWarning, match="atoms in rows"):
        np.testing.assert_array_equal(read_dictionary(TABLE.T, np.ones((7, 2))), TABLE)


class Marker:
    def __reduce__(self):
        return Path.touch, (Path("unpickled"),)


@pytest.mark.parametrize("name", ["a.npy", "raw.npy", "a.npz", "a.pt", "a.pkl"])
def test_pickles_are_never_opened(name):
    objects = np.array([Marker()], dtype=object)
    writers = {"a.npy": np.save, "a.npz": np.savez, "a.pt": lambda path, a: torch.save(a, path)}
    writers.get(name, lambda path, a: Path(path).write_bytes(pickle.dumps(a)))(name, objects)
    with pytest.raises(InputError, match="pickle"):
        read_array(name)
    assert not Path("unpickled").exists()


def test_huge_arrays_are_refused_from_their_headers():
    with Path("a.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<f8", "fortran_order": False, "shape": (10**7, 10**6)})
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("D", (10**7, 10**6), "f8", chunks=(10, 10))
    sparse.save_npz("a.npz", sparse.coo_array((10**7, 10**6)))
    for name in ("a.npy", "a.h5", "a.npz"):
        with pytest.raises(InputError, match="too large for memory"):
            read_array(name)


@pytest.mark.parametrize("suffix", ["npy", "npz", "mat", "h5", "csv", "tsv", "txt"])
@pytest.mark.parametrize("factor", [1, 1 - 2j])
def test_written_files_read_back(suffix, factor):
    table = TABLE * factor / 3
    write_rows(Path(f"x.{suffix}"), [table[:1], table[1:]], table.shape)
    np.testing.assert_array_equal(read_array(f"x.{suffix}"), table)

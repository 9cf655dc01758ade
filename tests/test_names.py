"""Tables are paired by their names, and read as people and spreadsheets save them."""

import csv

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import unfold
from unfold.cli import main
from unfold.io.files import axis_of, read_array
from unfold.io.layout import as_items

pytestmark = pytest.mark.filterwarnings("ignore")
ENTRIES = [f"A[C>{letter}]{number}" for letter in "AGT" for number in range(4)]
ATOMS = ["SBS1", "SBS2", "SBS5", "SBS13"]


def save(path, values, rows, columns, transposed=False):
    values, rows, columns = (values.T, columns, rows) if transposed else (values, rows, columns)
    with path.open("w", newline="") as file:
        csv.writer(file).writerows(
            [["type", *columns], *([name, *row] for name, row in zip(rows, values, strict=True))]
        )
    return path


def solve(folder, *more):
    keys = [f"data.dictionary={folder}/D.csv", f"input={folder}/b.csv", f"output={folder}/x.csv", "lam=1e-9"]
    return main(["solve", *keys, *more])


@pytest.mark.parametrize("atoms_in_rows", [False, True])
@pytest.mark.parametrize("signals_in_rows", [False, True])
def test_names_pair_the_tables_and_reach_the_output(tmp_path, rng, atoms_in_rows, signals_in_rows):
    D, X, order = rng.random((12, 4)), rng.random((4, 12)), rng.permutation(12)
    samples = [f"tumour, {letter}" for letter in "abcdefghijkl"]
    save(tmp_path / "D.csv", D, ENTRIES, ATOMS, atoms_in_rows)
    save(tmp_path / "b.csv", (D @ X)[order], [ENTRIES[row] for row in order], samples, signals_in_rows)
    assert not solve(tmp_path)
    header, *rows = csv.reader((tmp_path / "x.csv").read_text().splitlines())
    assert header[1:] == ATOMS and [row[0] for row in rows] == samples
    np.testing.assert_allclose(read_array(tmp_path / "x.csv"), X.T, atol=1e-4)


@pytest.mark.parametrize(
    "names", [[*ENTRIES[:-1], "other"], ENTRIES[:-1], [f"band {letter}" for letter in "abcdefghijkl"]]
)
def test_a_name_without_a_partner_is_refused(tmp_path, rng, capsys, names):
    save(tmp_path / "D.csv", rng.random((12, 4)), ENTRIES, ATOMS)
    save(tmp_path / "b.csv", rng.random((len(names), 2)), names, ["one", "two"])
    assert solve(tmp_path) == 2
    assert "lacks" in capsys.readouterr().err and not (tmp_path / "x.csv").exists()


def test_training_pairs_codes_with_atoms_and_with_signals_and_the_model_keeps_the_names(tmp_path, rng):
    D, X, order = rng.random((12, 4)), rng.random((4, 30)), rng.permutation(30)
    samples = [f"s{number}x" for number in range(30)]
    data = unfold.Data(
        dictionary=save(tmp_path / "D.csv", D, ENTRIES, ATOMS),
        signals=save(tmp_path / "b.csv", (D @ X)[::-1], ENTRIES[::-1], samples),
        codes=save(tmp_path / "c.csv", X[::-1, order], ATOMS[::-1], [samples[each] for each in order]),
    )
    np.testing.assert_allclose(data.given(data.problem(0.1)).truth, X.T, atol=1e-6)
    trainer = {"max_steps": 1, "enable_progress_bar": False}
    network = unfold.train(data, "lfista", layers=2, trainer=trainer, evaluation=False, out=tmp_path / "run").network
    assert not main(["encode", f"checkpoint={tmp_path}/run", f"input={tmp_path}/b.csv", f"output={tmp_path}/x.npy"])
    np.testing.assert_allclose(np.load(tmp_path / "x.npy"), network.encode((D @ X).T), atol=1e-5)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    st.lists(st.integers(-(10**10), 10**10), min_size=6, max_size=6),
    st.sampled_from([",.", ".,", " ,", " .", "'.", "\u00a0,", "\u202f,"]),
    st.sampled_from(";\t,"),
)
def test_separators_of_thousands(tmp_path_factory, cents, marks, delimiter):
    values = np.reshape(cents, (3, 2)) / 100
    path = tmp_path_factory.mktemp("table") / "table.csv"
    with path.open("w", newline="", encoding="utf-8") as file:
        cells = [[f"{value:,.2f}".translate(str.maketrans(",.", marks)) for value in row] for row in values]
        csv.writer(file, delimiter=delimiter).writerows([["first", "second"], *cells])
    np.testing.assert_array_equal(read_array(path), values)


@pytest.mark.parametrize("text", ["a;b\n1.234;5\n567;6\n2.345;7\n3.456;8", "a,b\n1,12%\n2,13%\n3,14%"])
def test_unclear_numbers_are_refused(tmp_path, text):
    (tmp_path / "table.csv").write_text(text)
    with pytest.raises(unfold.InputError, match=r"thousands|not a number"):
        read_array(tmp_path / "table.csv")


@pytest.mark.parametrize("name", ["Wellenlänge", "wavelengthNm", "WL_nm", "Wavelenght", "bands"])
@pytest.mark.parametrize("others", ["soil,grass,water", "101,205,307"])
def test_an_axis_is_not_data_however_it_is_spelt(tmp_path, rng, name, others):
    values, axis = rng.random((20, 3)), np.linspace(400, 900, 20)
    path = tmp_path / "table.csv"
    np.savetxt(path, np.c_[axis, values], delimiter=",", header=f"{name},{others}", comments="", encoding="utf-8")
    np.testing.assert_array_equal(read_array(path), values)
    assert axis_of(path).is_column


def test_a_layout_that_fits_one_way_is_taken():
    sinogram = np.arange(12).reshape(3, 4)
    assert as_items(sinogram, (12,), "auto", "b.npy").tolist() == list(range(12))
    assert as_items(sinogram, (12,), "auto", "b.mat").tolist() == sinogram.T.ravel().tolist()
    for given_as in (sinogram.T, sinogram.ravel(), sinogram.reshape(12, 1)):
        np.testing.assert_array_equal(as_items(given_as, (3, 4), "auto", "b.npy"), sinogram)
    with pytest.raises(unfold.InputError, match="must have 3×4"):
        as_items(sinogram.reshape(2, 6), (3, 4), "auto", "b.npy")


@pytest.mark.parametrize(
    "text",
    [
        "name,a,b,c\n5 nm,3,2,1\ny,4,5,6\nz,9,7,8",
        "Report,,,\nname,a,b,c\nx,3,2,1\ny,4,5,6\nz,9,7,8",
        "name,a,b,c,Sum\nx,3,2,1,6\ny,4,5,6,15\nz,9,7,8,24\nTotal,16,14,15,45",
    ],
)
def test_no_row_of_data_is_lost_and_no_total_gained(tmp_path, text):
    (tmp_path / "table.csv").write_text(text)
    assert read_array(tmp_path / "table.csv").tolist() == [[3, 2, 1], [4, 5, 6], [9, 7, 8]]

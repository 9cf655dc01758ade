"""Spectra, MATLAB's containers and images, as instruments and other programs save them."""

import struct
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
from PIL import Image, ImageOps
from scipy import io

import unfold
from unfold import InputError
from unfold import problems as p
from unfold.data.files import read_array
from unfold.data.images import read_image, write_image
from unfold.data.layout import read_dictionary, read_filters

AXIS = np.arange(400.0, 700, 25)
SPECTRA = np.round(np.exp(-(((AXIS[:, None] - [450, 550, 650]) / 60) ** 2)), 6)
NAMES = ["grass", "dry soil", "B7"]


def save(name, rows):
    Path(name).write_text("\n".join(",".join(map(str, row)) for row in rows))


def labelled(labels, rows):
    return [[label, *row] for label, row in zip(labels, rows, strict=True)]


TABLES = {
    "named column": [["Wavelength (nm)", *NAMES], *labelled(AXIS, SPECTRA)],
    "wavenumbers": [["cm-1", *NAMES], *labelled(1e7 / AXIS, SPECTRA)],
    "time": [["t [s]", *NAMES], *labelled(AXIS / 1e3, SPECTRA)],
    "unnamed column": labelled(AXIS, SPECTRA),
    "pandas' index": [["", *NAMES], *labelled(AXIS, SPECTRA)],
    "numeric header": [AXIS, *SPECTRA.T],
    "header and names": [["sample", *AXIS], *labelled(NAMES, SPECTRA.T)],
    "empty corner": [["", *AXIS], *labelled(NAMES, SPECTRA.T)],
    "units in the header": [["name", *(f"{value:g} nm" for value in AXIS)], *labelled(NAMES, SPECTRA.T)],
    "names last": [[*AXIS, "material"], *([*row, name] for row, name in zip(SPECTRA.T, NAMES, strict=True))],
    "dates": [["day", *NAMES], *labelled([f"2024-01-{day + 10}" for day in range(12)], SPECTRA)],
}


@pytest.mark.parametrize("name", TABLES)
def test_axes_and_labels_are_left_out_with_a_note(name):
    save("a.csv", TABLES[name])
    with pytest.warns(UserWarning, match="left out"):
        np.testing.assert_array_equal(read_dictionary("a.csv"), SPECTRA)


def test_an_unclear_axis_is_refused_and_a_choice_settles_it():
    ramp = np.linspace(0, 1.1, 12)
    save("a.csv", labelled(ramp, SPECTRA))
    with pytest.raises(InputError, match=r"a.csv\[:,1:\] to leave it out"):
        read_array("a.csv")
    np.testing.assert_array_equal(read_array("a.csv[:,1:]"), SPECTRA)
    np.testing.assert_array_equal(read_array("a.csv[2:,0]")[:, 0], ramp[2:])
    save("b.csv", TABLES["named column"])
    np.testing.assert_array_equal(read_array("b.csv:B7,grass"), SPECTRA[:, [2, 0]])
    decays = np.exp(-np.outer(ramp, [1, 2, 5]))
    save("c.csv", decays)
    np.testing.assert_array_equal(read_array("c.csv"), decays)


def test_files_with_different_axes_are_refused(cli, refused):
    save("D.csv", TABLES["named column"])
    save("b.csv", [["sample", *AXIS], ["mix", *SPECTRA @ [1, 0, 2]]])
    line = "solve data.dictionary=D.csv input=b.csv output=x.npy lam=1e-9"
    assert cli(line).code == 0
    np.testing.assert_allclose(np.load("x.npy"), [[1, 0, 2]], atol=1e-6)
    save("b.csv", [["sample", *AXIS + 10], ["mix", *SPECTRA @ [1, 0, 2]]])
    result = cli(line)
    assert result.code == 2 and "resample" in result.err


def test_matlab_structs_and_cells():
    cell = np.array([np.eye(2), "text", {"deep": SPECTRA}], object)
    io.savemat("a.mat", {"model": {"D": SPECTRA, "name": "x", "parts": cell, "empty": np.zeros((0, 3))}})
    for key in ("model/D", "model.D", "model/parts/3/deep", "model.parts{3}.deep"):
        np.testing.assert_array_equal(read_array(f"a.mat:{key}"), SPECTRA)
    with pytest.raises(InputError, match=r"model/D \(12×3\), model/parts/1 \(2×2\)"):
        read_array("a.mat")
    io.savemat("b.mat", {"settings": {"lam": 0.1}, "D": SPECTRA})
    np.testing.assert_array_equal(read_array("b.mat"), SPECTRA)


def test_a_matlab_string_does_not_hide_the_arrays():
    def element(kind, *parts):
        content = b"".join(parts)
        return struct.pack("<II", kind, len(content)) + content + bytes(-len(content) % 8)

    def flags(kind):
        return element(6, struct.pack("<II", kind, 0))

    handle = element(14, flags(13), element(5, struct.pack("<ii", 1, 1)), element(1), element(6, bytes(4)))
    opaque = element(14, flags(17), *(element(1, text) for text in (b"when", b"MCOS", b"datetime")), handle)
    io.savemat("a.mat", {"D": SPECTRA})
    content = Path("a.mat").read_bytes()
    Path("a.mat").write_bytes(content[:128] + opaque + content[128:])
    np.testing.assert_array_equal(read_array("a.mat"), SPECTRA)


def test_hdf5_links_cells_objects_and_keys_with_colons():
    with h5py.File("other.h5", "w") as file:
        file["far"] = SPECTRA
    with h5py.File("a.h5", "w") as file:
        for name, kind, values in [("#refs#/a", "double", SPECTRA.T), ("s", "string", [1, 2]), ("e", "double", [0, 9])]:
            file[name] = values
            file[name].attrs["MATLAB_class"] = np.bytes_(kind)
        file["e"].attrs["MATLAB_empty"] = 1
        file.create_dataset("cell", data=[[file["#refs#/a"].ref]], dtype=h5py.ref_dtype)
        file["run:1/G"] = SPECTRA
        links = {"soft": h5py.SoftLink("/run:1/G"), "outer": h5py.ExternalLink("other.h5", "far")}
        file.update(links, broken=h5py.SoftLink("/none"), loop=h5py.SoftLink("/"))
    for key in ("", ":run:1/G", ":soft", ":outer", ":cell/1"):
        np.testing.assert_array_equal(read_array(f"a.h5{key}"), SPECTRA)
    for key in ("s", "e"):
        with pytest.raises(InputError, match="has no array"):
            read_array(f"a.h5:{key}")


PIXELS = np.random.default_rng(0).integers(0, 65535, (5, 7, 3), "u2")


@pytest.mark.parametrize("orientation", range(1, 9))
def test_every_orientation_is_pillows(orientation):
    grey = PIXELS[..., 0]
    exif = Image.Exif()
    exif[274] = orientation
    Image.fromarray(grey).save("a.png", exif=exif)
    tifffile.imwrite("a.tif", grey, extratags=[(274, "H", 1, orientation)])
    upright = np.asarray(ImageOps.exif_transpose(Image.open("a.png"))) / 65535
    for name in ("a.png", "a.tif"):
        np.testing.assert_allclose(read_image(name).grey(), upright, atol=1e-6)


def test_tiffs_of_every_layout():
    planes = np.moveaxis(PIXELS, 2, 0)
    tifffile.imwrite("planar.tif", planes, photometric="rgb", planarconfig="separate", compression="lzw")
    tifffile.imwrite("inverted.tif", planes[0], photometric="miniswhite")
    tifffile.imwrite("stack.tif", planes, photometric="minisblack")
    tifffile.imwrite("float.tif", planes[0].astype("f") / 257)
    np.testing.assert_allclose(read_image("planar.tif").channels, planes / 65535, atol=1e-6)
    np.testing.assert_allclose(read_image("inverted.tif").grey(), 1 - planes[0] / 65535, atol=1e-6)
    np.testing.assert_allclose(read_image("stack.tif:2").grey(), planes[1] / 65535, atol=1e-6)
    with pytest.raises(InputError, match="3 pages"):
        read_image("stack.tif")
    with pytest.warns(UserWarning, match="255 is taken for white"):
        write_image(Path("copy.tif"), read_image("float.tif"))
    np.testing.assert_allclose(tifffile.imread("copy.tif"), planes[0] / 257, rtol=1e-6)


def test_arrays_with_masks_counts_last_and_labels(cli, rng):
    with pytest.raises(InputError, match="masked"):
        unfold.solve(unfold.Lasso(np.eye(2), 1), np.ma.masked_equal([1.0, -9999], -9999))
    with pytest.warns(UserWarning, match="32 filters"):
        assert read_filters(rng.normal(size=(8, 8, 32))).shape == (32, 8, 8)
    with pytest.warns(UserWarning, match="last axis to the front"):
        p.ConvolutionalDictionary(rng.normal(size=(8, 8, 32)), (40, 40))
    for name, array in {"D": np.eye(4), "b": [3.0, 0.3, 4, 0.4], "g": [7, 2, 7, 2]}.items():
        np.save(name, array)
    keys = "penalty=group_lasso penalty.groups=g.npy penalty.weights=1 lam=1"
    assert cli(f"solve data.dictionary=D.npy input=b.npy output=x.npy {keys}").code == 0
    np.testing.assert_allclose(np.load("x.npy"), [2.4, 0, 3.2, 0], atol=1e-4)

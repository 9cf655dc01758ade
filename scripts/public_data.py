"""The public files that benchmarks take as arguments. docs/sources.md says where each comes from."""

import argparse
from collections.abc import Callable
from pathlib import Path

import numpy as np

from unfold.io.files import read_array

FILES = {
    "dictionary": "ALISTA's 250×500 dictionary",
    "codes": "its 1,000 test codes",
    "patch_dictionary": "a dictionary for 16×16 patches",
    "jasper": "a folder with jasper_cube.mat, jasper_library.mat and jasper_reference.mat",
    "images": "a folder with set11/, set12/, train400/, sensing_25.mat and shake_kernels.npz",
    "mri": "a folder with brains/, radial_mask_20.mat, brain_8_coils.cfl, brain_16_coils.mat, and so on",
    "m87": "a folder with the EHT's CSV files",
}


def parse_arguments(description: str, parts: list[Callable], *files: str, required: bool = False) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    for name in files:
        parser.add_argument(f"--{name.replace('_', '-')}", type=Path, required=required, help=FILES[name])
    parser.add_argument("--only", nargs="+", choices=[part.__name__ for part in parts], help="some of the tables")
    return parser.parse_args()


def run_parts(parts: list[Callable], arguments: argparse.Namespace) -> None:
    for part in parts:
        if not arguments.only or part.__name__ in arguments.only:
            part(arguments)


def jasper_ridge(folder: Path) -> tuple[np.ndarray, np.ndarray]:
    """The library with unit columns, and the pixels' reflectances in rows."""
    library = read_array(f"{folder}/jasper_library.mat:A").astype(float)
    pixels = read_array(f"{folder}/jasper_cube.mat:Y").T / 5000
    return library / np.linalg.norm(library, axis=0), np.ascontiguousarray(pixels)

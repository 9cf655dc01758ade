"""The import paths of earlier releases, for programs and pickled estimators. Each gives the module in its new place."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_IO = "axes cfl entries exchange files hdf5 images layout matlab mosaic tables text writers"
_SOURCES = "family source sparse_coding synthetic targets"
_PRESETS = (
    "application deblur degradations image_cs interferometry matrix_completion mri mri_csc patch_family patches "
    "photographs scans scattering tiled"
)
MOVED = {
    "applications.images": "datasets.photo_files",
    "cli.reconstructing": "cli.image_files",
    "dictionaries.layer": "api.coding_layer",
    "evaluation.set_report": "evaluation.report",
    "imaging.restoring": "imaging.prior_solver",
    "imaging.scanner": "imaging.coil_reconstruction",
    "imaging.scans": "imaging.raw_scans",
    "learning": "api.learn_dictionary",
    "networks.prior": "priors.denoiser",
    "networks.tiles": "priors.tiles",
    "recovery": "api.recover",
    "solving": "api.solve",
    "training.courses": "training.examples",
    **{f"data.{name}": f"io.{name}" for name in _IO.split()},
    **{f"data.{name}": f"datasets.{name}" for name in _SOURCES.split()},
    **{f"applications.{name}": f"datasets.{name}" for name in _PRESETS.split()},
}
#: Packages that are gone, and the module whose names each one had.
PACKAGES = {"applications": "datasets.presets", "data": "datasets"}


class _Forwarder:
    """Python's finder and loader for those paths."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        package, _dot, old = name.partition(".")
        if package != "unfold" or not (old in MOVED or old in PACKAGES):
            return None
        return ModuleSpec(name, self, is_package=old in PACKAGES)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        old = module.__name__.removeprefix("unfold.")
        new = importlib.import_module(f"unfold.{(MOVED | PACKAGES)[old]}")
        if old in MOVED:
            sys.modules[module.__name__] = new
            return
        public = {name: value for name, value in vars(new).items() if name[0] != "_" or name in ("__all__", "__doc__")}
        vars(module).update(public)


def install() -> None:
    sys.meta_path.append(_Forwarder())

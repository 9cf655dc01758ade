"""Classic uses of FISTA, each a thin builder of a problem and its data. They are the presets of `experiment=`."""

import importlib
import pkgutil
from collections.abc import Mapping
from typing import Any

from unfold.data import sparse_coding  # noqa: F401  (registers its kind)
from unfold.data.source import Source
from unfold.errors import choose

__all__ = ["source_from"]

for _module in pkgutil.iter_modules(__path__):
    importlib.import_module(f"{__name__}.{_module.name}")


def source_from(settings: Mapping[str, Any]) -> Source:
    """The data for `unfold.train` from the keys under `data.`, such as `{"kind": "mri", "size": 96}`."""
    settings = dict(settings)
    kind = choose("data.kind", settings.pop("kind", None), Source.kinds)
    kind.check_keys(settings)
    return kind(**settings)

"""Images from degraded ones and from instruments, by the shipped prior. Nothing is trained or tuned.

`noise` is always the standard deviation of white noise, in the units of the input. None estimates it.
"""

import importlib
from typing import TYPE_CHECKING, Any

from unfold.imaging.coil_reconstruction import mri
from unfold.imaging.interferometer import Sky, interferometry
from unfold.imaging.tasks import deblur, denoise, image_cs, inpaint

if TYPE_CHECKING:
    from unfold.reconstruction import reconstruct

__all__ = ["Sky", "deblur", "denoise", "image_cs", "inpaint", "interferometry", "mri", "reconstruct"]


def __getattr__(name: str) -> Any:
    if name == "reconstruct":  # it also serves the presets, which are built on this package
        return importlib.import_module("unfold.reconstruction").reconstruct
    raise AttributeError(f"module 'unfold.imaging' has no attribute {name!r}")

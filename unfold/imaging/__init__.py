"""Images from degraded ones and from instruments, by the shipped prior. Nothing is trained or tuned.

`noise` is always the standard deviation of white noise, in the units of the input. None estimates it.
"""

from unfold.imaging.coil_reconstruction import mri
from unfold.imaging.interferometer import Sky, interferometry
from unfold.imaging.tasks import deblur, denoise, image_cs, inpaint, reconstruct

__all__ = ["Sky", "deblur", "denoise", "image_cs", "inpaint", "interferometry", "mri", "reconstruct"]

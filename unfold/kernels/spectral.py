"""What the kernels that work in the dictionary's singular vectors share."""

from typing import NamedTuple

from numpy import ndarray


class Factors(NamedTuple):
    """A = U·diag(values)·Vᵀ, as the packed matrices U, V and Vᵀ."""

    left: ndarray
    values: ndarray
    to_spectrum: ndarray
    from_spectrum: ndarray

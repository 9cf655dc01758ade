"""The last step of a fused network."""

from numpy import ndarray

from unfold.kernels.products import product
from unfold.kernels.vectors import in_place


@in_place
def drop_worse_than_zero(
    x: ndarray, count: int, b: ndarray, atoms: ndarray, lam: float, weights: ndarray, scratch: ndarray, indices: ndarray
) -> None:
    """Zero each code whose objective is above that of zero. `atoms` is Aᵀ, packed, and `scratch` is shaped as b."""
    real = x.dtype.type
    product(x, 0, count, atoms, scratch, indices)
    for slot in range(count):
        gain = penalty = real(0)
        for i in range(b.shape[1]):
            gain += scratch[slot, i] * (b[slot, i] - real(0.5) * scratch[slot, i])
        for i in range(len(weights)):
            penalty += weights[i] * abs(x[slot, i])
        if not lam * penalty <= gain:
            x[slot] = 0

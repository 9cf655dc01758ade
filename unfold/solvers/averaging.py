"""The sparse truth behind any matrix, as an average over supports: slower than a network, but for any atoms."""

import torch
from torch import Tensor

from unfold.solvers.fused import MAX_ATOMS

#: A support of more than this share of the rank explains any signal.
DENSEST = 0.7
#: Columns whose lengths differ by more than this factor may have coefficients of one size, or effects of one size.
UNEVEN = 3


def by_averaging(matrix: Tensor, b: Tensor, start: Tensor | None, nonnegative: bool) -> tuple[Tensor, Tensor]:
    """The codes of (count, snapshots, m), in double precision, and each one's expected ‖x − truth‖² / ‖truth‖².

    `start` is a code for each signal, whose support the search begins with.
    """
    from unfold.kernels.supports import average_over_supports
    from unfold.kernels.threads import in_slices

    used = matrix.any(0)
    lengths = matrix[:, used].norm(dim=0)
    atoms = (matrix[:, used] / lengths).contiguous()
    m, n = atoms.shape
    capacity = n if n < m else max(1, int(DENSEST * m))
    gram = atoms.mH @ atoms if n <= MAX_ATOMS else atoms[:0]
    peaks = b.abs().amax((1, 2), keepdim=True).clamp(min=1e-300)
    sizes = peaks * (b / peaks).norm(dim=(1, 2), keepdim=True)
    c = (b / sizes.clamp(min=1e-300)) @ atoms.conj()
    ranked = (torch.zeros(len(b), n) if start is None else start[:, used].abs() * lengths).topk(min(capacity, n))
    starts = ranked.indices.masked_fill(~(ranked.values > 0), -1)
    relative = lengths / lengths.max()
    spreads = [relative**2, torch.ones_like(lengths)][: 1 + bool(relative.min() < 1 / UNEVEN)]
    units = (relative.min() / relative) ** 2
    means = c.new_zeros(len(spreads), *c.shape)
    log_weights, energies = lengths.new_empty(2, len(spreads), len(b))
    for spread, *results in zip(spreads, means, log_weights, energies, strict=True):
        batches = [each.numpy() for each in (c, starts, *results)]
        shared = [*(each.numpy() for each in (gram, atoms, spread, units)), capacity, 1 + c.is_complex(), nonnegative]
        in_slices(average_over_supports, batches, shared, torch.get_num_threads(), block=1)
    weights = log_weights.softmax(0).nan_to_num(0)
    mean = (weights[:, :, None, None] * means).sum(0)
    energy = (weights * energies).where(weights > 1e-9, 0).sum(0)
    errors = 1 - (mean.abs().square() * units).sum((1, 2)) / energy
    x = b.new_zeros(*b.shape[:2], len(used))
    x[:, :, used] = mean * sizes / lengths
    return x, errors.where(sizes.flatten() > 0, 0)

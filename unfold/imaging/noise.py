"""Estimates of the standard deviation of white noise, from the noisy data alone."""

import math

import numpy as np
import torch
from torch import Tensor

from unfold.problems import DCT, Operator
from unfold.tensors import energy

SIDE = 8
MOST_PATCHES = 20_000
#: A patch's frequencies whose two indices sum to less than this tell how flat it is, and the others its noise.
LOW_FREQUENCIES = 7
HIGHEST_FREQUENCIES = 11
FLAT_SHARE = 0.25
#: An operator's directions are weak where AAᴴ is under this share of its norm. A filter of this degree keeps them.
WEAK, DEGREE = 2e-3, 100
#: They are also under this share of the mean direction. Below LEAST_WEAK the filter would take too long.
OF_MEAN, LEAST_WEAK = 0.1, 8e-5
LEAST_WEAK_SHARE = 0.004
#: Measurements are also read in this many parts by their size, each of which needs about so many weak directions.
PARTS, LEAST_DIRECTIONS = 3, 30
#: A norm from a few power iterations is too low, and beyond it the filter explodes.
NORM_MARGIN = 1.3


def noise_in_image(image: Tensor, share: float = FLAT_SHARE, clipped: Tensor | None = None) -> float:
    """From the high frequencies of the flattest `share` of the patches (after Ponomarenko et al. 2007).

    Patches are chosen by their low frequencies, whose noise is independent of the rest, so the choice brings no bias.
    `clipped` is true where a colour that the image is mixed from is at the end of its range.
    """
    if image.is_complex():
        return math.hypot(noise_in_image(image.real, share), noise_in_image(image.imag, share))
    if min(image.shape) < SIDE:
        steps = image.diff(dim=int(image.shape[1] > image.shape[0]))
        return steps.abs().median().item() / 0.954 if steps.numel() else 0.0
    spectra, _ = flattest_spectra(image, share, clipped)
    return spectra.square().mean(0).median().sqrt().item()


def flattest_spectra(image: Tensor, share: float = FLAT_SHARE, clipped: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """(patch, high frequency), and each patch's mean."""
    patches = patches_of(image)
    # Where pixels are clipped, or an area is filled in, many are equal and show no noise.
    is_at_end = (patches == image.min()) | (patches == image.max()) if clipped is None else patches_of(clipped)
    at_ends = is_at_end.flatten(1).sum(1)
    is_live = (at_ends <= max(2, at_ends.float().quantile(0.25).item())) & (patches.flatten(1).std(1) > 0)
    patches = patches[is_live] if is_live.sum() > len(patches) // 10 else patches
    roughness, high = spectra_of(patches)
    count = min(len(patches), max(200, int(share * len(patches))))
    flattest = roughness.topk(count, largest=False).indices
    return high[flattest], patches[flattest].mean((1, 2))


def patches_of(image: Tensor, side: int = SIDE, stride: int | None = None) -> Tensor:
    stride = stride or math.ceil(math.sqrt(image.numel() / MOST_PATCHES))
    return image.unfold(0, side, stride).unfold(1, side, stride).reshape(-1, side, side)


def _frequencies() -> Tensor:
    return (torch.arange(SIDE)[:, None] + torch.arange(SIDE)).flatten()


def high_frequencies() -> Tensor:
    """The sum of the two indices, for each of those in `spectra_of`."""
    return _frequencies()[_frequencies() >= LOW_FREQUENCIES]


def spectra_of(patches: Tensor) -> tuple[Tensor, Tensor]:
    """The energy of each patch's low frequencies, and its high ones."""
    spectra = DCT((SIDE, SIDE)).like(patches)(patches).flatten(1)
    frequency = _frequencies()
    return energy(spectra[:, (frequency > 0) & (frequency < LOW_FREQUENCIES)]), spectra[:, frequency >= LOW_FREQUENCIES]


def noise_in_weak_directions(operator: Operator, b: Tensor, squared_norm: float, coverage: float) -> float | None:
    """From what one signal holds where the operator gives next to nothing. None if there are no such directions.

    `coverage` is the mean eigenvalue of AᴴA over the largest.
    """
    if (weak := min(WEAK, OF_MEAN * coverage)) < LEAST_WEAK:
        return None
    degree = round(DEGREE * math.sqrt(WEAK / weak))
    generator = torch.Generator().manual_seed(0)
    probe = torch.randn(b.shape, dtype=b.dtype, generator=generator) * (b != 0)  # zeros were not measured
    start = torch.stack([b, probe])
    operator = operator.like(b)

    def shifted(v: Tensor) -> Tensor:
        """Has the eigenvalues of the strong directions between −1 and 1, where Chebyshev's polynomials stay small."""
        return ((1 + weak) * v - operator(operator.adjoint(v)) * (2 / NORM_MARGIN / squared_norm)) / (1 - weak)

    before = start
    now = shifted(start)
    for _ in range(degree - 1):
        before, now = now, 2 * shifted(now) - before
    kept = now[:, b != 0] / math.cosh(degree * math.acosh((1 + weak) / (1 - weak)))
    of_signal, of_probe = energy(kept).tolist()
    if not of_probe > max(LEAST_WEAK_SHARE * energy(probe[None]).item(), 8):
        return None
    # Noise often grows with the signal, as in tomography, and the weak directions lie mostly where that is low.
    parts = (energy(part).tolist() for part in kept[:, b[b != 0].abs().argsort()].tensor_split(PARTS, 1))
    variances = [signal / probed for signal, probed in parts if probed > LEAST_DIRECTIONS]
    return math.sqrt(max([of_signal / of_probe, *variances]))


def noise_in_kspace(kspace: np.ndarray, mask: np.ndarray) -> float:
    """From the outermost samples of (coils, rows, columns), with frequency zero at index 0.

    What signal is left there lies in the strongest combinations of coils, so the median one is taken.
    """
    distance = np.hypot(*np.meshgrid(*map(np.fft.fftfreq, mask.shape), indexing="ij"))
    outer = kspace[:, mask & (distance >= np.quantile(distance[mask], 0.85))].astype(complex)
    if len(kspace) == 1:
        return math.sqrt(np.median(abs(outer) ** 2) / math.log(2))
    return math.sqrt(max(np.median(np.linalg.eigvalsh(outer @ outer.conj().T)), 0) / outer.shape[1])

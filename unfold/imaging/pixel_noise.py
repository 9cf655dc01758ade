"""White or photon noise in measured pixels, behind a mask or a blur, read in groups of the nearest ones.

A reconstruction would hide the noise, since what it fills in is smooth.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from unfold.imaging.likeliest_floor import SLOPES, Floor, likeliest_floor
from unfold.imaging.noise_model import WHITE, Noise, of_line
from unfold.imaging.variance_lines import LEAST_RISE

#: The pixels of a group. Each pixel is in about OVERLAP groups, unless that makes too many.
GROUP, OVERLAP = 40, 3
#: A smaller picture has too few groups.
LEAST_PIXELS = 8 * GROUP
#: Of at most the first number of groups, at most the second is read.
MOST_DRAWN, MOST_READ = 16384, 512
#: A group counts as whole with up to this share of its pixels at an end of the range.
WHOLE = 0.05
#: It is even, or on a drawn edge, if this share of its pixels has one of two values.
DRAWN = 0.85
#: The means of a field without light span about this many standard errors.
BY_CHANCE = 4
#: The evidence for a floor under a scene that has no detail of its own.
PLAIN_EVIDENCE = 0.12
#: The roughest field can explain noise away, but texture passes for it in a fit without that, which has this weight.
BOLD = 0.35
#: Noise that is smoothed by a Gaussian of each width needs this evidence, which one clean rough surface in ten has too.
SMOOTH_EVIDENCE = {0.7: 0.018, 1.1: 0.07}
#: The fields repeat after this many pixels.
PERIOD = 256


def noise_in_pixels(b: Tensor, known: Tensor, clipped: Tensor | None = None, blur: Tensor | None = None) -> Noise:
    """`clipped` is true where a colour that `b` is mixed from is at the end of its range. `blur` is a kernel."""
    places, values = known.nonzero(), b[known].to(torch.promote_types(b.dtype, torch.float64))
    if len(values) < GROUP:
        return Noise(WHITE, [0.0])
    groups = _groups(places)
    light = values.abs() if values.is_complex() else values
    at_ends = (light == light.min()) | (light == light.max()) if clipped is None else clipped[known]
    groups = _live(groups, light, at_ends)
    if not len(groups):
        return Noise(WHITE, [0.0])
    groups = _spread_over_light(groups, light, min(MOST_READ, OVERLAP * len(values) // GROUP))
    directions, spectra = _bases(places[groups], _covariances(blur))
    powers = (values[groups][:, None] @ directions.to(values))[:, 0].abs().square()
    means = _lights(light[groups]) * (not values.is_complex())
    fields, smooth = spectra[: len(SLOPES)], spectra[len(SLOPES) :]
    overlap = groups.numel() / len(groups.unique())
    gain, offset, evidence = _floor(powers, means, fields, overlap)
    if not (gain or offset):
        return Noise(WHITE, [0.0], is_smooth=_has_smooth_floor(powers, fields, smooth, overlap))
    noise = of_line(gain, offset, light.mean().item())
    if gain * means.max() + offset < LEAST_RISE * (gain * means.min() + offset):
        noise = Noise(WHITE, noise.levels)
    return replace(noise, plainness=min(1.0, evidence / PLAIN_EVIDENCE))


def _floor(powers: Tensor, means: Tensor, fields: Tensor, overlap: float) -> Floor:
    """Between that under all fields, and that without the roughest."""
    white = torch.ones_like(fields[:1])
    sure = likeliest_floor(powers, means, fields, white, overlap)
    means = means * bool(sure.evidence)  # texture grows with the light too
    bold = likeliest_floor(powers, means, fields[torch.tensor(SLOPES) > min(SLOPES)], white, overlap)
    gain, offset, _ = np.average([sure, bold], 0, [1 - BOLD, BOLD]).tolist()
    return Floor(gain, offset, sure.evidence)


def _has_smooth_floor(powers: Tensor, fields: Tensor, shapes: Tensor, overlap: float) -> bool:
    means = powers.new_zeros(len(powers))
    return any(
        likeliest_floor(powers, means, fields, shape[None] / shape.mean(), overlap).evidence > needed
        for shape, needed in zip(shapes, SMOOTH_EVIDENCE.values(), strict=True)
    )


def _groups(places: Tensor) -> Tensor:
    """(group, pixel), as rows of `places`."""
    from scipy.spatial import KDTree  # slow to import

    count = min(MOST_DRAWN, len(places) // 2)
    centres = np.random.default_rng(0).choice(len(places), count, replace=False)
    return torch.from_numpy(KDTree(places, balanced_tree=False).query(places[centres], GROUP)[1])


def _live(groups: Tensor, values: Tensor, at_ends: Tensor) -> Tensor:
    """Clipped pixels and even areas show too little noise, and a drawing's edges would pass for it."""
    members = values[groups]
    is_usual = members == members.mode(1, keepdim=True).values
    is_next = members == members.masked_fill(is_usual, torch.nan).nanmedian(1, keepdim=True).values
    is_live = (is_usual | is_next).float().mean(1) < DRAWN
    if not is_live.any():
        return groups[is_live]
    clipped = at_ends[groups].float().mean(1)
    return groups[is_live & (clipped <= clipped[is_live].quantile(0.25).clamp(min=WHOLE))]


def _spread_over_light(groups: Tensor, values: Tensor, count: int) -> Tensor:
    """About `count` of them. Most of a micrograph is dark, so half are even in the value."""
    if len(groups) <= count:
        return groups
    means, order = values[groups].mean(1).sort()
    shares = torch.linspace(0, 1, count // 2 + 1, dtype=means.dtype)
    by_value = torch.searchsorted(means, means[0].lerp(means[-1], shares))
    return groups[order[torch.cat([by_value, (shares * (len(groups) - 1)).long()]).unique()]]


def _lights(members: Tensor) -> Tensor:
    """Each group's mean. Those of a dark field differ by chance, which a steep line would take for more noise."""
    means = members.mean(1)
    return means.clamp(min=means.min() + BY_CHANCE * members[means.argmin()].std() / GROUP**0.5)


def _bases(places: Tensor, by_distance: Tensor) -> tuple[Tensor, Tensor]:
    """Each group's principal directions under the first field, and each field's usual power in them."""
    rows, columns = ((places[:, :, None] - places[:, None]) % PERIOD).unbind(-1)
    covariances = by_distance[:, rows, columns]
    others = torch.linalg.qr(covariances.new_ones(GROUP, 1), "complete").Q[:, 1:]
    directions = others @ torch.linalg.eigh(others.T @ covariances[0] @ others).eigenvectors
    powers = (covariances @ directions * directions).sum(2)
    return directions, (powers / powers[..., : GROUP // 2].mean(2, keepdim=True)).mean(1)


def _covariances(blur: Tensor | None) -> Tensor:
    """(field, rows apart, columns apart). The last fields are smooth noise."""
    along = torch.fft.fftfreq(PERIOD, dtype=torch.float64)
    frequencies = torch.hypot(along[:, None], along)
    smooth = [(-((2 * torch.pi * width * frequencies) ** 2)).exp() for width in SMOOTH_EVIDENCE]
    frequencies[0, 0] = torch.inf
    passed = 1.0 if blur is None else torch.fft.fft2(blur.double(), frequencies.shape).abs().square()
    return torch.fft.ifft2(torch.stack([*(passed * frequencies**-slope for slope in SLOPES), *smooth])).real

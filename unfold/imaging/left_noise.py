"""Finds and removes the noise that the iterations have fitted as if it were the scene's."""

from torch import Tensor

from unfold.imaging.blind_pass import shipped_denoiser
from unfold.imaging.denoising import denoised
from unfold.imaging.noise_kinds import noise_of
from unfold.imaging.noise_model import CORRELATED, WHITE, Noise
from unfold.imaging.quiet_parts import keep_texture
from unfold.imaging.refilling import Refilling
from unfold.imaging.shown_noise import GRAIN
from unfold.networks.network import Network

#: A restoration errs more on clean texture than the blind denoiser does, so this needs less plainness than `denoise`.
LEAST_PLAINNESS = 0.07
#: Less contrast than this is only the iterations' own error.
EVEN = 1e-3
#: The network takes strong noise for texture, unless it is dimmed to this exposure. That then needs more plainness.
DIMMEST, DIMMED_PLAINNESS = 0.1, 0.18


def without_left_noise(
    image: Refilling, is_smooth: bool, black: float, darkest: float, is_chosen: bool
) -> tuple[Tensor, Noise] | None:
    """The planes and the noise that they had, if any. It `is_smooth` if their measurements already suggest so."""
    if (contrast := image.planes[0].std().item()) < EVEN:
        return None
    darkest, least_plainness = (min(darkest, DIMMEST), DIMMED_PLAINNESS) if is_smooth else (darkest, LEAST_PLAINNESS)
    left = noise_of(image.to_read(), black, darkest, least_plainness=least_plainness)
    # Less is the scene's own grain. Faint white noise has been removed once already.
    least = 2 * GRAIN if left.kind == WHITE else GRAIN
    if not max(left.levels) > least * contrast:
        return None
    only: Network | None = image.prior if is_chosen else None
    if left.kind == CORRELATED and not is_chosen:  # the pilot is the prior's already, so that would add nothing
        only = shipped_denoiser(next(image.prior.parameters()).device)
    result = denoised(image.to_denoise(left), left, black, image.prior, only)
    if left.kind == CORRELATED and len(result) == 1 and not result.is_complex():
        keep_texture(image.planes, result)
    return result, left

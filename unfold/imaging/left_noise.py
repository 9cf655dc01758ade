"""Finds and removes the noise that the iterations have fitted as if it were the scene's."""

from torch import Tensor

from unfold.imaging.blind_pass import shipped_denoiser
from unfold.imaging.denoising import denoised
from unfold.imaging.noise_kinds import noise_of
from unfold.imaging.noise_model import CORRELATED, WHITE, Noise
from unfold.imaging.refilling import Refilling
from unfold.imaging.shown_noise import GRAIN
from unfold.networks.network import Network

#: A restoration errs more on clean texture than the blind denoiser does, so this needs less plainness than `denoise`.
LEAST_PLAINNESS = 0.07
#: Smooth noise does as much harm as white noise of at least this many times its level.
SMOOTH_HARM = 3


def without_left_noise(
    image: Refilling, smooth: float, black: float, darkest: float, is_chosen: bool
) -> tuple[Tensor, Noise] | None:
    """The planes and the noise that they had, if any. Their measurements showed at least this `smooth` noise."""
    left = noise_of(image.to_read(), black, darkest, least_plainness=LEAST_PLAINNESS)
    is_missed = len(image.planes) == 1 and left.levels[0] < smooth
    if is_missed:
        left = Noise(CORRELATED, [SMOOTH_HARM * smooth])
    # Less is the scene's own grain. Faint white noise has been removed once already.
    least = 2 * GRAIN if left.kind == WHITE else GRAIN
    if not max(left.levels) > least * image.planes[0].std().item():
        return None
    only: Network | None = None
    if is_chosen or is_missed:
        only = image.prior
    elif left.kind == CORRELATED:  # the pilot is the prior's already, so a mean with that would gain nothing
        only = shipped_denoiser(next(image.prior.parameters()).device)
    return denoised(image.to_denoise(left), left, black, image.prior, only), left

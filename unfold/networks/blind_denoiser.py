"""The prior for noise that is not white."""

from collections.abc import Iterator

from torch import Tensor, nn

from unfold.errors import InputError, check_count
from unfold.networks.network import Network
from unfold.priors.pyramid import Pyramid
from unfold.problems import Problem
from unfold.problems.restoration import Identity


class BlindDenoiser(Network, name="blind_denoiser"):
    """One pass of a `Pyramid`. Correlated noise has no prox in closed form, so there is no iteration to unfold."""

    usual_layers = 1
    general = True
    solves_lasso = False
    needs_problem = False
    guarded = False

    def build(self, channels: int = 32, extra_blocks: int = 0, fine_blocks: int = 0) -> None:
        if self.layers != 1:
            raise InputError(f"{self.name} has one layer: leave out model.layers, and set model.channels.")
        channels = check_count("model.channels", channels, least=2)
        extra_blocks = check_count("model.extra_blocks", extra_blocks, least=0)
        self.pyramid = Pyramid(channels, extra_blocks, check_count("model.fine_blocks", fine_blocks, least=0))

    def check_problem(self, problem: Problem) -> None:
        if type(problem.operator) is not Identity or problem.code_shape[:-2] != (3,):
            raise InputError(f"{self.name} is for noisy colour images, not {problem}: use data=camera.")

    def filters(self) -> list[nn.Parameter]:
        return [weights for name, weights in self.pyramid.named_parameters() if not name.startswith("exit")]

    def unroll(self, problem: Problem, b: Tensor) -> Iterator[Tensor]:
        yield self.pyramid(b)

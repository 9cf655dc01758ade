"""`model=auto`: picks the layer and its size from the problem, the examples and the time."""

import math
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from unfold.datasets.source import Source
from unfold.datasets.sparsity import are_nonnegative, is_picture
from unfold.errors import InputError
from unfold.networks.learned_prior import LearnedPrior, grid_of
from unfold.networks.network import Network
from unfold.networks.warm_start import USUAL_SHARE, WarmStart, exact_inverse
from unfold.problems import LeastSquares, NuclearNorm, Operator, Problem, TotalVariation, TransformL1
from unfold.problems.filtering import filtering_of
from unfold.problems.lines import Lines, lines_of
from unfold.problems.operators import probes_for
from unfold.problems.problem import is_nonnegative
from unfold.problems.targets import TRUTH, Target

AUTO = "auto"
#: The sizes are for this many seconds of training, and are smaller under SHORT.
USUAL_SECONDS, SHORT_SECONDS = 300, 100
#: Up to this rank² · n of a line, an exact posterior is worth its cost. It gains more where the matrix has lost rank.
POSTERIOR_WORK, ILL_POSED_WORK = 2**23, 2**25
#: A larger matrix whose singular values span less than this needs no coherence undone.
WELL_CONDITIONED = 30
#: Entries differ in their variance if that of two halves of the examples is correlated by more than this.
UNEVEN = 0.4
#: The most iterations of ADMM that `variances` starts from, their halvings, and a small factor on their error.
WARM_START, HALVINGS, SMALL_LOSS = 80, 2, 1.25
#: The code entries in a batch, at the usual time.
BATCH_ENTRIES = {"posterior": 2**12, "variances": 2**14, "learned_prox": 2**15}


class Choice(NamedTuple):
    model: str
    options: dict[str, Any]
    reason: str

    def __str__(self) -> str:
        sizes = [f"{self.options[key]} {key}" for key in ("layers", "channels") if key in self.options]
        sign = ", for non-negative codes" * bool(self.options.get("nonnegative"))
        return f"auto picked {self.model}{' with ' * bool(sizes)}{' of '.join(sizes)}{sign}, since {self.reason}."


def chosen(source: Source, problem: Problem, goal: Target, seconds: float | None, given: dict[str, Any]) -> Choice:
    """The `given` options win over those that it would pick."""
    if source.varies:
        raise InputError("auto is for one operator, and these data draw many: use model=any_recovery or conv_lfista.")
    given = {key: value for key, value in given.items() if value is not None}
    choice = _classical(problem, goal, given)
    if choice is None:
        samples = source.samples(problem, "validation")
        codes = TRUTH.reference(samples) if source.readout(problem) is None else None
        choice = _learned(problem, codes, seconds or USUAL_SECONDS)
        if choice.options.get("warm_start") and codes is not None and "warm_start" not in given:
            choice.options.update(_warm_start(problem.operator, samples.b, codes, choice.options | given))
    return choice._replace(options=choice.options | given)


def _classical(problem: Problem, goal: Target, given: dict[str, Any]) -> Choice | None:
    """Where no prior is to be learned, or the problem's own knows better than a convolution."""
    if own := sorted(given.keys() & {"matrices", "init"}):
        return Choice("lfista", {}, f"model.{own[0]} is one of its options")
    if goal.is_solved:
        return Choice("ladmm" if problem.is_matrix_lasso else "lfista", {}, "the target is the problem's own solution")
    if "prox" in given or problem.penalty.has_user_part:
        return Choice("lfista", {}, "the prox or the penalty is your own")
    if type(problem.loss) is not LeastSquares or problem.loss.intercept:
        return Choice("lfista", {}, "the loss is not plain least squares")
    return Choice("lfista", {}, "the codes are of low rank") if isinstance(problem.penalty, NuclearNorm) else None


def _learned(problem: Problem, codes: Tensor | None, seconds: float) -> Choice:
    """`codes` is None where the truth is known only in another space."""
    grid = grid_of(problem)
    is_large = math.prod(grid) >= 1024 and len(grid) == 2 and min(grid) >= 8
    is_short = seconds < SHORT_SECONDS
    options: dict[str, Any] = {
        "layers": 6 if is_short else 8,
        "channels": (24 if is_short else 32) if is_large else (16 if is_short else 24),
        "block": 2 if is_large else 1,
        "nonnegative": is_nonnegative(problem) if codes is None else are_nonnegative(codes),
        "axes": len(grid),
    }
    has_regions = isinstance(problem.penalty, TotalVariation | TransformL1) or (codes is not None and is_picture(codes))
    if has_regions and not problem.operator.joint_axes:
        options["complex"] = probes_for(problem.operator).is_complex() or (codes is not None and codes.is_complex())
        options["spectral"] = _needs_spectrum(problem.operator)
        return Choice("learned_prox", options, "the codes are not sparse entry by entry")
    if problem.operator.weights_to_learn():
        return Choice("variances", options, "the operator has parameters to learn")
    lines = lines_of(problem.operator, math.inf if problem.is_matrix_lasso else ILL_POSED_WORK)
    if lines is not None and _suits_posterior(lines):
        options["entries"] = math.prod(grid) if codes is None or _is_uneven(codes, grid) else 0
        return Choice("posterior", options, f"the operator is a matrix of rank {len(lines.matrix)}")
    if lines is not None and problem.is_matrix_lasso and codes is not None and _is_plain(lines, problem, codes):
        return Choice("lfista_adaptive", {"layers": 16}, "the matrix is large and well conditioned")
    options["warm_start"] = 0 if codes is None else WARM_START  # its λ is chosen on true codes
    options["spectral"] = _needs_spectrum(problem.operator)
    return Choice("variances", options, "the operator is too large for an exact posterior")


def _needs_spectrum(operator: Operator) -> bool:
    """Whether it is a convolution that has no inverse of its own."""
    return type(operator).inverse is Operator.inverse and filtering_of(operator) is not None


def _warm_start(operator: Operator, b: Tensor, codes: Tensor, options: dict[str, Any]) -> dict[str, Any]:
    """The iterations are halved for as long as that loses little. Those of FISTA cost more, so it gets fewer."""
    operator = operator.like(b)
    is_admm = options["spectral"] or exact_inverse(operator) is not None
    most = WARM_START if is_admm else WARM_START // 4
    start, least = WarmStart(most, USUAL_SHARE, options["nonnegative"], options["spectral"]).tuned(operator, b, codes)
    for _ in range(HALVINGS):
        shorter, error = start._replace(iterations=start.iterations // 2).tuned(operator, b, codes)
        if error > SMALL_LOSS * least:
            break
        start = shorter
    return {"warm_start": start.iterations, "warm_share": start.share}


def _suits_posterior(lines: Lines) -> bool:
    rank, n = lines.matrix.shape
    is_ill_posed = rank < min(len(lines.left), n)
    return rank**2 * n <= (ILL_POSED_WORK if is_ill_posed else POSTERIOR_WORK)


def _is_plain(lines: Lines, problem: Problem, codes: Tensor) -> bool:
    """Whether the matrix is like a random one, and the codes' entries are independent and alike."""
    values = lines.matrix.norm(dim=1)
    is_full = len(values) == min(*problem.signal_shape, *problem.code_shape)
    sizes = codes.abs().numpy()
    are_independent = abs(_correlation(sizes[:, 1:], sizes[:, :-1])) < 0.1 and not _is_uneven(codes, problem.code_shape)
    return (
        is_full and bool(values[0] < WELL_CONDITIONED * values[-1]) and are_independent and not are_nonnegative(codes)
    )


def _is_uneven(codes: Tensor, grid: tuple[int, ...]) -> bool:
    sizes = codes.abs().reshape(len(codes), -1, math.prod(grid)).mean(1).numpy()
    # Pieces of one section overlap, so the halves must not interleave.
    half = len(sizes) // 2
    return half >= 50 and _correlation(sizes[:half].mean(0), sizes[half:].mean(0)) > UNEVEN


def _correlation(first: np.ndarray, second: np.ndarray) -> float:
    return float(np.corrcoef(first.ravel(), second.ravel())[0, 1]) if first.std() and second.std() else 0.0


def batch_size_for(network: Network, seconds: float | None) -> int:
    """Large enough that a step is not all overhead, and small enough for thousands of them."""
    entries = math.prod(grid_of(network.problem) if isinstance(network, LearnedPrior) else network.problem.code_shape)
    wanted = BATCH_ENTRIES.get(network.name, 2**15) * math.sqrt((seconds or USUAL_SECONDS) / USUAL_SECONDS)
    return int(np.clip(round(wanted / entries), 1, 128))

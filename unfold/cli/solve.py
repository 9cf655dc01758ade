"""`unfold solve`."""

from unfold.cli.config import composed, prepare
from unfold.errors import InputError


def run(arguments: list[str]) -> int:
    config = composed("solve", prepare("solve", arguments))
    if config["data"]["dictionary"] is None and not config.get("operator"):
        raise InputError("data.dictionary= is missing: give the file of the dictionary.")

    from unfold.api.solve import solve
    from unfold.cli.problem import build_problem, names_in
    from unfold.cli.streaming import in_double, stream
    from unfold.datasets.sparse_coding import Data
    from unfold.solvers.lockstep import in_short_process

    data = Data(**config["data"], signals=config["input"])
    problem = build_problem(config, data)
    options = [config[key] for key in ("solver", "tol", "max_iter")]
    with in_short_process():
        return stream(config, problem, lambda b: solve(problem, in_double(b), *options), names_in(config, data))

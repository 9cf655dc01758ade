"""`train`: from data to a trained, evaluated network."""

import time
import warnings
from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch

from unfold.data.source import Samples, Source
from unfold.data.sparse_coding import Data
from unfold.data.targets import TRAINING_TOL, with_solutions
from unfold.errors import InputError, check_choice, check_count
from unfold.evaluation.baselines import LambdaSearch
from unfold.evaluation.compare import SEARCH_SIGNALS, compare, iteration_budget
from unfold.evaluation.metrics import Meter
from unfold.evaluation.report import Report
from unfold.networks.network import Network
from unfold.problems import Problem
from unfold.problems.part import fingerprint
from unfold.settings import IN_MEMORY, plain, section
from unfold.storage import check_fits
from unfold.training.batches import Batches
from unfold.training.callbacks import Keeper
from unfold.training.fit import fit, log_report, make_trainer, quiet_lightning
from unfold.training.folder import CHECKPOINT_FILE, claimed, is_main_process
from unfold.training.module import Recipe, Unfolded

#: About how many tensors of a batch's codes one layer keeps for the backward pass.
TENSORS_PER_LAYER = 8
#: A fused network searches this many batches' worth of signals for hard ones, in less time than a step takes.
FUSED_CANDIDATES = 16


@dataclass(frozen=True)
class Run:
    """The best network, and its evaluation on the test split. `report` is None if turned off, and on ranks above 0."""

    network: Network
    report: Report | None


def train(
    data: Source | None = None,
    model: str = "lfista",
    *,
    target: str = "lasso",
    lam: float = 0.1,
    problem: Problem | None = None,
    seed: int = 0,
    out: str | Path | None = None,
    resume: bool = False,
    training: Mapping[str, Any] | None = None,
    trainer: Mapping[str, Any] | None = None,
    evaluation: Mapping[str, Any] | bool | None = None,
    **model_options: Any,
) -> Run:
    """Train a network, keep its best weights, and evaluate them on data that training never saw.

    `problem` takes the place of the data's Lasso and `lam`. `training`, `trainer` and `evaluation` hold the keys of
    those sections of the configuration, and `model_options` those under `model.`, such as `layers`. Files are written
    only with `out`. With `resume`, the same call continues the run in `out`.
    """
    source = Data() if data is None else data
    if not isinstance(source, Source):
        raise InputError(f"data is a {type(data).__name__}: give unfold.Data(dictionary=..., signals=...).")
    if resume and out is None:
        raise InputError("resume needs the run's folder: give it as out.")
    evaluation = {"enabled": evaluation} if isinstance(evaluation, bool) else evaluation
    config = {
        "model": {"name": model, **model_options},
        "target": target,
        "lam": lam if problem is None else problem.lam,
        "seed": check_count("seed", seed, least=0),
        "data": source.recipe(),
        "training": section("training", training, model),
        "trainer": section("trainer", trainer, model),
        "evaluation": section("evaluation", evaluation),
    }
    folder, stored = None if out is None else Path(out), plain(config) | ({"operator": IN_MEMORY} if problem else {})
    with nullcontext() if folder is None else claimed(folder, None if resume else stored), quiet_lightning():
        return _train(source, problem or source.problem(lam if target == "lasso" else 1.0), config, folder)


def _train(source: Source, problem: Problem, config: dict[str, Any], folder: Path | None) -> Run:
    began, target, recipe = time.perf_counter(), config["target"], Recipe(**config["training"])
    options = dict(config["model"])
    check_choice("target", target, "lasso", "truth")
    if recipe.criterion == "objective" and target == "truth":
        raise InputError(
            "training.criterion=objective leads to the solver's solution, not the truth: use target=lasso."
        )
    iteration_budget(config["evaluation"], target)
    trainer = make_trainer(config["trainer"], folder)
    progress = config["trainer"]["enable_progress_bar"] and is_main_process()
    name = options.pop("name")
    network = Network.named(name, problem, target=target, **options)  # refuses before any target is solved
    working_set = (recipe.batch_size, network.layers, *problem.code_shape)
    check_fits("a training step of training.batch_size × model.layers × the code", working_set, 4 * TENSORS_PER_LAYER)
    if target == "lasso" and not network.solves_lasso:
        warnings.warn(f"{name} has no λ, and is made for target=truth: it will solve a Lasso poorly.", stacklevel=3)

    validation, test = source.samples(problem, "validation"), source.samples(problem, "test")
    with torch.no_grad():
        network(validation.b[:1])
    needs_targets = target == "lasso" and recipe.criterion == "targets"
    pool = source.samples(problem, "train") if needs_targets or not source.synthetic else None
    data_print = _data_print(validation)
    if target == "lasso":
        validation = with_solutions(problem, validation, TRAINING_TOL, progress)
    meter = Meter(problem, validation, target, source.readout(problem))
    _check_learnable(meter)
    if target == "truth":  # start from the λ with which FISTA does best at this depth
        lam = LambdaSearch(replace(meter, samples=validation[:SEARCH_SIGNALS]), "fista").best(network.layers)
        network = Network.named(name, problem.with_lam(lam), target=target, **options)
    if pool is not None and needs_targets:
        pool = with_solutions(problem, pool, TRAINING_TOL, progress)
    _calibrate(network, validation[:SEARCH_SIGNALS], in_code_space=target == "lasso" or meter.readout is None)
    network.provenance = {"data": config["data"], "seed": config["seed"], "complex": validation.b.is_complex()}
    if isinstance(source, Data) and not source.synthetic:
        network.provenance["signals"] = fingerprint(source.given(problem).b)

    reference = target if recipe.criterion == "targets" else None
    candidates = recipe.candidates or (FUSED_CANDIDATES if network.is_fused(validation.b) else 1)
    batches = Batches(
        source, problem, pool, reference, recipe.batch_size * (candidates if reference else 1), config["seed"]
    )
    keeper = Keeper(Unfolded(network, meter, recipe), folder, data_print, began)
    checkpoint = folder / CHECKPOINT_FILE if folder and (folder / CHECKPOINT_FILE).exists() else None
    fit(trainer, keeper, batches, checkpoint)
    network.cpu().eval()
    if not (config["evaluation"]["enabled"] and trainer.is_global_zero):
        return Run(network, None)
    report = compare({name: network}, source, test, validation, config["evaluation"])
    if folder is not None:
        report.write(folder)
    log_report(trainer, plain(config), report)
    return Run(network, report)


def _data_print(validation: Samples) -> list[float]:
    """A few random projections of the signals. Unlike a hash, they survive another machine's rounding."""
    b = validation.b.real.flatten().double()
    probes = torch.randn(4, min(len(b), 2**18), dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    return [*(probes @ b[: probes.shape[1]]).tolist(), b.norm().item()]


def _check_learnable(validation: Meter) -> None:
    if validation.energies.any():
        return
    if validation.target == "truth":
        raise InputError("the true codes are all zero, so there is nothing to learn: give other codes.")
    raise InputError(
        f"every solution is zero at lam={validation.problem.lam:g}, so there is nothing to learn: lower lam."
    )


@torch.no_grad()
def _calibrate(network: Network, samples: Samples, in_code_space: bool) -> None:
    codes = samples.reference(network.target) if in_code_space else None
    network.calibrate(samples.b, codes if codes is None or network.lengths is None else codes * network.lengths)

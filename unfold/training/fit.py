"""From a configuration and its examples to a trained, evaluated network."""

import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from unfold.errors import InputError
from unfold.evaluation.report import Report
from unfold.evaluation.study import iteration_budget
from unfold.networks.blind_denoiser import BlindDenoiser
from unfold.networks.learned_prior import LearnedPrior
from unfold.networks.network import Network
from unfold.networks.posterior import Posterior
from unfold.settings import (
    plain,
)
from unfold.storage import check_fits
from unfold.training.auto import batch_size_for
from unfold.training.batches import Batches
from unfold.training.callbacks import BestWeights
from unfold.training.examples import Examples
from unfold.training.folder import CHECKPOINT_FILE, is_main_process
from unfold.training.module import Unfolded
from unfold.training.rehearsal import failures_explained, has_users_code, rehearse, warn_of_copied_parameters
from unfold.training.rivals import Rivals
from unfold.training.start import (
    calibrated,
    guard_would_harm,
)
from unfold.training.trainer import fit, log_report, make_trainer, seconds_of

#: About how many tensors of a batch's codes one layer keeps for the backward pass.
TENSORS_PER_LAYER = 8


@dataclass(frozen=True)
class Run:
    """The best network, and its evaluation on the test split. `report` is None if turned off, and on ranks above 0."""

    network: Network
    report: Report | None


def _first_network(examples: Examples, kind: type[Network], config: dict[str, Any]) -> Network:
    options = {key: value for key, value in config["model"].items() if key != "name"}
    with failures_explained(not kind.__module__.startswith("unfold.")):
        return kind(examples.problem, target=config["target"], **options)


def trained(
    examples: Examples, kind: Any, start: Network | None, config: dict[str, Any], folder: Path | None, root: Path
) -> Run:
    began = time.perf_counter()
    goal = examples.goal
    if not (examples.recipe.has_targets or goal.is_solved):
        raise InputError("training.criterion=objective leads to the solution, not the truth: use target=solution.")
    iteration_budget(config["evaluation"], goal)
    trainer = make_trainer(config["trainer"], folder, root)
    network = start or _first_network(examples, kind, config)  # refuses before any target is solved
    if config["training"]["batch_size"] is None:
        examples.recipe = replace(examples.recipe, batch_size=batch_size_for(network, seconds_of(config["trainer"])))
    recipe = examples.recipe
    working_set = (recipe.batch_size, network.layers, *examples.problem.code_shape)
    check_fits("a training step of training.batch_size × model.layers × the code", working_set, 4 * TENSORS_PER_LAYER)
    if goal.is_solved and not network.solves_lasso:
        warnings.warn(
            f"{network.name} has no λ, and is made for target=truth: it will solve a Lasso poorly.", stacklevel=4
        )

    with _frozen(network, examples):
        is_users = has_users_code(network) or callable(recipe.criterion)
        with failures_explained(is_users):
            examples.load(progress=config["trainer"]["enable_progress_bar"] and is_main_process(config["trainer"]))
            if start is None and (network.needs_problem or not examples.varies):
                network = calibrated(network, examples.validation[0])
            network.guarded = network.guarded and (examples.varies or not guard_would_harm(examples.validation[0]))
            examples.suit(network)
            module = Unfolded(network.train(), examples.scores, examples.typical_energy, recipe)
            module.calibrates = examples.can_calibrate
            if is_users:
                rehearse(module, examples.batch(0, 0, 1))
        _warn_of_idle_input(examples)
        if examples.source.varies and not network.needs_problem and not examples.problem.held_modules():
            network.bind(None)
        network.provenance |= examples.provenance() | {key: config[key] for key in ("choice",) if key in config}
        if "choice" in config and config["trainer"]["enable_progress_bar"] and trainer.is_global_zero:
            print(config["choice"], flush=True)
        checkpoint = folder / CHECKPOINT_FILE if folder and (folder / CHECKPOINT_FILE).exists() else None
        prefers_last = isinstance(module.network, LearnedPrior | BlindDenoiser) and examples.source.never_repeats
        watching = [Rivals(examples)] if trainer.loggers and trainer.is_global_zero else []
        best = BestWeights(module, folder, examples.data_print(), began, prefers_last)
        if isinstance(network, Posterior):
            network.forget_search()
        fit(trainer, best, watching, Batches(examples.batch), checkpoint)
        if isinstance(network, Posterior) and (samples := examples.for_search(trainer.global_step)):
            network.fit_search(samples.b, goal.reference(samples))
            best.best_db = module.score(again=True)["nmse_db"]
            best.write_model(trainer)
    network.cpu().eval()
    if not (config["evaluation"]["enabled"] and trainer.is_global_zero):
        return Run(network, None)
    report = examples.report(network, config["evaluation"])
    if folder is not None:
        report.write(folder)
    log_report(trainer, plain(config), report)
    return Run(network, report)


def _warn_of_idle_input(examples: Examples) -> None:
    source = examples.source
    warn_of_copied_parameters(examples.problem)
    if unused := source.unused_keys():
        warnings.warn(f"these examples leave {', '.join(f'data.{key}' for key in unused)} unused.", stacklevel=1)
    if not examples.has_measured_pairs and examples.problem.operator.weights_to_learn():
        warnings.warn(
            "the signals are simulated by the operator as it starts, so its parameters learn only to serve the "
            "layers. To calibrate them, give measured signals with their codes.",
            stacklevel=1,
        )


@contextmanager
def _frozen(network: Network, examples: Examples) -> Iterator[None]:
    """Meanwhile, what is not trained needs no gradients."""
    idle = [] if examples.recipe.filter_learning_rate or examples.recipe.optimizer else network.filters()
    if examples.goal.is_solved and (parts := examples.problem.weights_to_learn()):
        warnings.warn(
            "the problem defines the solutions to be learned, so its own parameters stay as they are. "
            "For them to learn, give codes and use target=truth.",
            stacklevel=1,
        )
        idle = [*idle, *parts]
    idle = [parameter for parameter in idle if parameter.requires_grad]
    for parameter in idle:
        parameter.requires_grad_(False)
    try:
        yield
    finally:
        for parameter in idle:
            parameter.requires_grad_(True)

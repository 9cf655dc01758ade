"""`train`: from data to a trained, evaluated network."""

import math
import time
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from copy import deepcopy
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from unfold.datasets.presets import source_from
from unfold.datasets.source import Source, check_range
from unfold.errors import InputError, check_count
from unfold.evaluation.compare import iteration_budget
from unfold.evaluation.report import Report
from unfold.forks import fork_safe
from unfold.networks.network import Network
from unfold.networks.saving import as_network
from unfold.problems import Problem
from unfold.problems.targets import as_target
from unfold.settings import IN_MEMORY, MODEL_FILE, fine_tuning, model_defaults, plain, section
from unfold.storage import check_fits
from unfold.training.batches import Batches
from unfold.training.callbacks import BestWeights
from unfold.training.courses import Plan, course_for
from unfold.training.fit import fit, lightning_set_up, log_report, make_trainer
from unfold.training.folder import CHECKPOINT_FILE, as_begun, claimed, is_main_process
from unfold.training.module import Recipe, Unfolded

#: About how many tensors of a batch's codes one layer keeps for the backward pass.
TENSORS_PER_LAYER = 8


@dataclass(frozen=True)
class Run:
    """The best network, and its evaluation on the test split. `report` is None if turned off, and on ranks above 0."""

    network: Network
    report: Report | None


@fork_safe
def train(
    data: Source | None = None,
    model: str | None = None,
    *,
    target: str | None = None,
    lam: float | Sequence[float] | None = None,
    problem: Problem | None = None,
    checkpoint: Network | str | Path | None = None,
    seed: int = 0,
    out: str | Path | None = None,
    resume: bool = False,
    training: Mapping[str, Any] | None = None,
    trainer: Mapping[str, Any] | None = None,
    evaluation: Mapping[str, Any] | bool | None = None,
    **model_options: Any,
) -> Run:
    """Train a network, keep its best weights, and evaluate them on data that training never saw.

    Args:
        data: An `unfold.Data`, or other data from `applications.source_from`. The default is synthetic.
        model: The network's name. The default is "lfista", or the checkpoint's.
        target: "solution" (or "lasso") or "truth". The default is the solution, unless the network is for the truth.
        lam: λ, by default 0.1, or a range [low, high] from which each batch draws its own.
        problem: Takes the place of the data's Lasso, and unless `lam` is a range, of `lam`.
        checkpoint: A network, or what `load` takes, to fine-tune. It is left unchanged.
        seed: For the training batches.
        out: The run's folder. Without it, nothing is written.
        resume: Continue the run in `out`, which the same call began.
        training: The keys of that section of the configuration.
        trainer: The same, for Lightning's `Trainer`.
        evaluation: The same, or False for no report.
        **model_options: The keys under `model.`, such as `layers`.

    Returns:
        An object with the `network` and its `report`.

    Raises:
        InputError: The data, the problem and the network do not fit each other, or `out` holds another run.

    Examples:
        >>> data = unfold.Data(m=8, n=16, train_size=200, validation_size=50)
        >>> run = unfold.train(data, "lfista", layers=4, trainer={"max_steps": 20}, evaluation=False)
        >>> run.network.encode(np.ones(8)).shape
        (16,)
    """
    if resume and out is None:
        raise InputError("resume needs the run's folder: give it as out.")
    start = None if checkpoint is None else as_network(_under_way(out, resume) or checkpoint)
    if start is not None:
        model_options = _of_checkpoint(start, model, target, model_options)
    model = start.name if start is not None else model or "lfista"
    defaults = model_defaults(model)
    goal = as_target(start.target if start is not None else target or defaults.target)
    source = source_from({"kind": defaults.data}) if data is None else data
    if not isinstance(source, Source):
        raise InputError(f"data is a {type(data).__name__}: give unfold.Data(dictionary=..., signals=...).")
    lams = _checked_range(lam) if goal.is_solved else None
    lam = math.sqrt(lams[0] * lams[1]) if lams else 0.1 if lam is None else lam
    folder = None if out is None else Path(out)
    begun = as_begun(folder if resume else None)
    training = {**(fine_tuning(model) if start is not None else {}), **begun["training"], **(training or {})}
    trainer = trainer if trainer and trainer.get("max_epochs") is not None else {**begun["trainer"], **(trainer or {})}
    config: dict[str, Any] = {
        "model": {"name": model, **begun["model"], **model_options},
        "target": goal.name,
        "lam": lams or (lam if problem is None else problem.lam),
        "seed": check_count("seed", seed, least=0),
        "checkpoint": checkpoint,
        "data": source.recipe(),
        "training": section("training", training, model),
        "trainer": section("trainer", trainer, model),
        "evaluation": section("evaluation", {"enabled": evaluation} if isinstance(evaluation, bool) else evaluation),
    }
    stored = plain(config) | ({"operator": IN_MEMORY} if problem else {})
    is_main = is_main_process(config["trainer"])
    claim = claimed(folder, None if resume else stored) if folder and is_main else nullcontext()
    with claim, lightning_set_up(config["trainer"], folder) as root:
        source = source.expanded()
        problem = problem or source.problem(lam if goal.is_solved else 1.0)  # type: ignore[arg-type]
        plan = Plan(
            source=source,
            problem=problem.with_lam(lam) if lams else problem,  # type: ignore[arg-type]
            lams=lams,
            recipe=Recipe(**config["training"]),
            seed=seed,
            progress=config["trainer"]["enable_progress_bar"] and is_main,
            is_new=start is None,
        )
        return _train(plan, start, config, folder, root)


def _under_way(out: str | Path | None, resume: bool) -> Path | None:
    """A resumed run's own model. It stands for the checkpoint, which may have changed or gone since the run began."""
    is_begun = resume and out is not None and all(Path(out, name).exists() for name in (CHECKPOINT_FILE, MODEL_FILE))
    return Path(out, MODEL_FILE) if is_begun else None  # type: ignore[arg-type]


def _checked_range(lam: Any) -> tuple[float, float] | None:
    if isinstance(lam, str) or not isinstance(lam, Sequence):
        return None
    check_range("lam", lam, 0, math.inf, "above 0")
    return float(lam[0]), float(lam[1])


def _of_checkpoint(start: Network, model: str | None, target: str | None, given: dict[str, Any]) -> dict[str, Any]:
    """The checkpoint's options, which the call may repeat but not change."""
    own = {"layers": start.layers, **start.options}
    changed = [f"model.{key}" for key, value in given.items() if own.get(key) != value]
    changed += ["model"] * (model not in (None, start.name))
    changed += ["target"] * (target is not None and as_target(target) is not as_target(start.target))
    if changed:
        raise InputError(f"{changed[0]} differs from the checkpoint's: leave it out, or train without checkpoint.")
    return own


def _first_network(plan: Plan, start: Network | None, config: dict[str, Any]) -> Network:
    options = dict(config["model"])
    name = options.pop("name")
    if start is None:
        return Network.named(name, plan.problem, target=config["target"], **options)
    keeps_lam = not start.goal.is_solved and start.needs_problem  # its thresholds were learned around its own λ
    network = deepcopy(start).cpu().float().on(plan.problem.with_lam(start.problem.lam) if keeps_lam else plan.problem)
    network.provenance = {}
    return network.train()


def _train(plan: Plan, start: Network | None, config: dict[str, Any], folder: Path | None, root: Path) -> Run:
    began = time.perf_counter()
    recipe = plan.recipe
    goal = as_target(config["target"])
    if not (recipe.has_targets or goal.is_solved):
        raise InputError("training.criterion=objective leads to the solution, not the truth: use target=solution.")
    iteration_budget(config["evaluation"], goal)
    trainer = make_trainer(config["trainer"], folder, root)
    network = _first_network(plan, start, config)  # refuses before any target is solved
    working_set = (recipe.batch_size, network.layers, *plan.problem.code_shape)
    check_fits("a training step of training.batch_size × model.layers × the code", working_set, 4 * TENSORS_PER_LAYER)
    if goal.is_solved and not network.solves_lasso:
        warnings.warn(
            f"{network.name} has no λ, and is made for target=truth: it will solve a Lasso poorly.", stacklevel=4
        )

    course = course_for(network, plan)
    network = course.network
    network.provenance |= {"data": config["data"], "seed": config["seed"]} | ({"lam": plan.lams} if plan.lams else {})
    best = BestWeights(
        Unfolded(network, course.validate, course.typical_energy, recipe), folder, course.data_print, began
    )
    checkpoint = folder / CHECKPOINT_FILE if folder and (folder / CHECKPOINT_FILE).exists() else None
    with _filters_prepared(network, recipe):
        fit(trainer, best, Batches(course.drawer), checkpoint)
    network.cpu().eval()
    if not (config["evaluation"]["enabled"] and trainer.is_global_zero):
        return Run(network, None)
    report = course.evaluate(config["evaluation"])
    if folder is not None:
        report.write(folder)
    log_report(trainer, plain(config), report)
    return Run(network, report)


@contextmanager
def _filters_prepared(network: Network, recipe: Recipe) -> Iterator[None]:
    """Filters that are not trained need no gradients."""
    for bank in network.filters():
        bank.requires_grad_(recipe.filter_learning_rate > 0)
    try:
        yield
    finally:
        network.requires_grad_(True)

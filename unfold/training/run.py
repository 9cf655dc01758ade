"""`train`: from its arguments to a run's configuration, problem and examples."""

import math
import warnings
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import torch

from unfold.datasets.presets import source_from
from unfold.datasets.source import Source, check_range
from unfold.datasets.sparse_coding import Data
from unfold.errors import InputError, as_plain_numbers, check_count, choose
from unfold.networks.descriptions import SLOTS
from unfold.networks.learned_prior import LearnedPrior
from unfold.networks.network import Network
from unfold.networks.registry import NETWORKS, USERS_CLASSES, stored_name
from unfold.networks.saving import as_network, description_of
from unfold.problems import Operator, Problem
from unfold.problems.checks import are_same
from unfold.problems.targets import as_target
from unfold.settings import (
    IN_MEMORY,
    MODEL_FILE,
    fine_tuning,
    is_gone,
    model_defaults,
    plain,
    read_config,
    section,
    with_given_end,
)
from unfold.shield import shielded
from unfold.training.auto import AUTO, Choice, chosen
from unfold.training.examples import Examples
from unfold.training.fit import Run, trained
from unfold.training.folder import CHECKPOINT_FILE, as_begun, claimed, is_main_process
from unfold.training.recipe import Recipe
from unfold.training.rehearsal import failures_explained
from unfold.training.start import (
    copy_on,
    data_of_checkpoint,
    first_problem,
    options_of_checkpoint,
)
from unfold.training.trainer import lightning_set_up, seconds_of


@shielded
def train(
    data: Source | None = None,
    model: str | type[Network] | None = None,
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
        model: "auto", a network's name, or a subclass of `Network`. The default is "lfista", or the checkpoint's.
        target: "solution" (or "lasso") or "truth". The default is the solution, unless the network is for the truth.
        lam: λ, by default 0.1, or a range [low, high] from which each batch draws its own.
        problem: Takes the place of the data's Lasso, and unless `lam` is a range, of `lam`.
        checkpoint: A network, or what `load` takes, to fine-tune. It is left unchanged. Its problem and its data are
            the defaults.
        seed: For the training batches, and whatever is random in the network.
        out: The run's folder. Without it, nothing is written.
        resume: Continue the run in `out`, which the same call began.
        training: The keys of that section of the configuration, such as `criterion` and `optimizer`.
        trainer: The same, for Lightning's `Trainer`, such as `max_time`, `callbacks` and `logger`.
        evaluation: The same, or False for no report.
        **model_options: The keys under `model.`, such as `layers`, or `prox` for a module from codes to codes.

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
    if not (data is None or isinstance(data, Source)):
        raise InputError(f"data is a {type(data).__name__}: give unfold.Data(operator=..., codes=... or dataset=...).")
    if isinstance(model, Network) and checkpoint is None:
        raise InputError("model is a network, not a class or a name: to go on from its weights, give it as checkpoint.")
    folder = None if out is None else Path(out)
    start = None
    if checkpoint is not None:
        parts = (
            {slot: getattr(problem, slot, None) for slot in SLOTS}
            if problem
            else {"operator": getattr(data, "operator", None)}
        )
        start = as_network(
            checkpoint if isinstance(checkpoint, Network) else _under_way(folder, resume) or checkpoint,
            **parts,
            **model_options,
        )
        model_options = options_of_checkpoint(start, model, target, model_options)
        data = data or data_of_checkpoint(start)
        lam = start.provenance.get("lam") if lam is None and problem is None and start.problem else lam
    kind = _kind_of(type(start) if start is not None else model or "lfista")
    name = AUTO if kind is None else _defaults_name(kind)
    defaults = model_defaults(name)
    goal = as_target(start.target if start is not None else target or defaults.target)
    source = source_from({"kind": defaults.data}) if data is None else data
    lam = as_plain_numbers(lam)
    lams = _checked_range(lam) if goal.is_solved else None
    begun = as_begun(folder if resume else None)
    given_training = {**begun["training"], **(training or {})}
    for key in (key for key, value in given_training.items() if is_gone(value)):
        raise InputError(f"the run in {folder} had your own training.{key}: pass it again.")
    config: dict[str, Any] = {
        "model": {"name": AUTO if kind is None else stored_name(kind), **begun["model"], **model_options},
        "target": goal.name,
        "lam": lams or (problem.lam if problem else 0.1 if lam is None else lam),
        "seed": check_count("seed", seed, least=0),
        "checkpoint": checkpoint,
        "data": source.recipe(),
        "training": section("training", (fine_tuning(name) if start is not None else {}) | given_training, name),
        "trainer": section("trainer", with_given_end(begun["trainer"], trainer or {}) | dict(trainer or {}), name),
        "evaluation": section(
            "evaluation", {"enabled": evaluation} if isinstance(evaluation, bool) else evaluation, name
        ),
    }
    stored = plain(config) | ({"operator": IN_MEMORY} if problem else {})
    is_main = is_main_process(config["trainer"])
    claim = claimed(folder, None if resume else stored) if folder and is_main else nullcontext()
    with claim, lightning_set_up(config["trainer"], folder) as root, torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(config["seed"])  # for the layers of a user's network
        source = source.expanded()
        typical_lam = math.sqrt(lams[0] * lams[1]) if lams else lam
        if problem is None:
            problem = first_problem(source, start, typical_lam, goal.is_solved)
            learns_prior = kind is None or issubclass(kind, LearnedPrior)
            problem = problem if goal.is_solved or start is not None else source.suited(problem, learns_prior)
        elif not isinstance(problem, Problem):
            raise InputError(f"problem is a {type(problem).__name__}: give unfold.Problem(operator, ...).")
        else:
            _check_operator_is_used(source, problem)
        start = None if start is None else copy_on(start, problem)
        problem = problem if start is None or not problem.held_modules() else start.problem
        run = config
        if kind is None:
            kind, run = _as_chosen(config, source, problem, folder)
        examples = Examples(
            source=source,
            problem=problem.with_lam(typical_lam) if lams else problem,
            goal=goal,
            lams=lams,
            recipe=_recipe(run["training"], _defaults_name(kind)),
            seed=config["seed"],
        )
        return trained(examples, kind, start, run, folder, root)


def _kind_of(model: Any) -> type[Network] | None:
    """None where it is still to be chosen."""
    if isinstance(model, type) and issubclass(model, Network):
        return model
    if not isinstance(model, str):
        raise InputError(f"model is {model!r}: give a name, or a subclass of unfold.Network.")
    return choose("model", model, NETWORKS | {AUTO: None}) if model not in USERS_CLASSES else USERS_CLASSES[model]


def _defaults_name(kind: type[Network]) -> str:
    """That of the nearest class with a YAML of defaults."""
    names = (vars(base).get("name", "") for base in kind.__mro__)
    return next((name for name in names if read_config(f"model/{name}")), kind.name)


def _under_way(folder: Path | None, resume: bool) -> Path | None:
    """A resumed run's own model. It stands for the checkpoint, which may have changed or gone since the run began."""
    if resume and folder is not None and all((folder / name).exists() for name in (CHECKPOINT_FILE, MODEL_FILE)):
        return folder / MODEL_FILE
    return None


def _checked_range(lam: Any) -> tuple[float, float] | None:
    if isinstance(lam, str) or not isinstance(lam, Sequence):
        return None
    check_range("lam", lam, 0, math.inf, "above 0")
    return float(lam[0]), float(lam[1])


def _check_operator_is_used(source: Source, problem: Problem) -> None:
    if (
        isinstance(source, Data)
        and isinstance(source.operator, Operator)
        and not are_same(source.operator, problem.operator)
    ):
        raise InputError("the data and the problem have different operators: give the same to both, or one alone.")
    if source.varies and not source.takes_operator and not are_same(source.problem(1.0).operator, problem.operator):
        warnings.warn(
            f"data of kind {source.kind} draw a new operator for each batch, so the problem's is not used. "
            "To train on it, give it to unfold.Data.",
            stacklevel=4,
        )


def _recipe(settings: dict[str, Any], name: str) -> Recipe:
    is_open = settings["batch_size"] is None  # it follows once the network is known
    recipe = Recipe(**dict(settings, batch_size=1) if is_open else settings)
    usual = section("training", None, name)
    if unused := [f"training.{key}" for key in recipe.unused_keys() if settings[key] != usual[key]]:
        warnings.warn(f"your own optimiser or criterion leaves {', '.join(unused)} unused.", stacklevel=4)
    return recipe


def _as_chosen(
    config: dict[str, Any], source: Source, problem: Problem, folder: Path | None
) -> tuple[type[Network], dict[str, Any]]:
    """The network that `auto` picks, and the configuration with that network's options and recipe."""
    given = {key: value for key, value in config["model"].items() if key != "name"}
    if begun := _under_way(folder, resume=True):  # more time must not change the network
        stored = description_of(begun)
        options = {
            key: given.get(key) if isinstance(value, dict) else value for key, value in stored["options"].items()
        }
        choice = Choice(stored["model"], {"layers": stored["layers"], **options}, "")
        said = stored["provenance"]["choice"]
    else:
        with failures_explained(problem.has_user_part):
            choice = chosen(source, problem, as_target(config["target"]), seconds_of(config["trainer"]), given)
        said = str(choice)
    usual = section("training", None, AUTO)
    changed = {key: value for key, value in config["training"].items() if value != usual[key]}
    training = section("training", {"batch_size": None} | changed, choice.model)
    model = {"name": choice.model, **choice.options}
    return NETWORKS[choice.model], config | {"model": model, "training": training, "choice": said}

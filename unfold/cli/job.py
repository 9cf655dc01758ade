"""One training run from the command line."""

import os
import shlex
import signal
import sys
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from unfold.cli.config import new_folder
from unfold.cli.interrupts import Interrupted
from unfold.cli.job_config import make_paths_absolute, resumed
from unfold.cli.objects import TARGET, located, made, seeded
from unfold.settings import MODEL_FILE
from unfold.training.folder import CHECKPOINT_FILE, EVENTS_FOLDER, claimed, is_main_process

SLOTS = ("operator", "loss", "penalty")


def train_job(config: dict[str, Any], overrides: list[str]) -> None:
    out = config.pop("out")
    resume = config.pop("resume")
    folder = Path(str(resume or out or new_folder(config["model"]["name"]))).expanduser()
    if resume:
        config = resumed(folder, config, overrides, out)
    else:
        make_paths_absolute(config)
    is_main = is_main_process(config["trainer"])
    try:
        with claimed(folder, None if resume else config) if is_main else nullcontext():
            _train(config, folder)
    except (KeyboardInterrupt, SystemExit) as error:  # Lightning turns both signals into an exit, SIGTERM's with code 0
        if not is_main:
            os._exit(1)
        cause = error if isinstance(error, Interrupted) else error.__context__
        stopped = Interrupted(getattr(cause, "number", signal.SIGTERM))
        stopped.add_note(f"continue with: unfold train resume={shlex.quote(str(folder))}")
        raise stopped from None


def _source(config: dict[str, Any]) -> Any:
    from unfold.cli.problem import part_from
    from unfold.datasets.presets import source_from

    settings = config["data"]
    if TARGET in settings:
        return made("data", settings)
    settings = made("data", settings)
    # An operator that no released run could have goes through the data, as it does in Python.
    operator = config.get("operator") or {}
    is_open = TARGET in operator or operator.get("name") == "Radon" or operator.get("snapshots")
    is_open = is_open or (operator and any(settings.get(key) is not None for key in ("simulate", "dataset")))
    if is_open and settings["kind"] == "sparse_coding":
        settings["operator"] = part_from("operator", operator)
        config["operator"] = None
    return source_from(settings)


def _train(config: dict[str, Any], folder: Path) -> None:
    from lightning.pytorch.callbacks import LambdaCallback

    from unfold.cli.problem import build_problem, config_lam, part_from
    from unfold.networks.saving import as_network
    from unfold.training.run import train
    from unfold.training.start import first_problem
    from unfold.training.trainer import listed

    config = dict(config)
    with seeded(config["seed"]):
        source = _source(config)
        options = {key: made(f"model.{key}", value) for key, value in config["model"].items()}
        model = options.pop("name")
        model = located("model", options.pop(TARGET)) if TARGET in options else model
        sections = {key: made(key, config[key]) for key in ("training", "trainer", "evaluation")}
        checkpoint = config.get("checkpoint")
        problem = None
        if any(config.get(slot) for slot in SLOTS):
            own = None
            if checkpoint and not source.varies:
                is_begun = all((folder / name).exists() for name in (CHECKPOINT_FILE, MODEL_FILE))
                parts = {slot: part_from(slot, config[slot]) for slot in SLOTS if TARGET in (config.get(slot) or {})}
                parts = {"operator": getattr(source, "operator", None)} | parts | options
                start = as_network(folder / MODEL_FILE if is_begun else checkpoint, **parts)
                is_replaced = start.problem is None or (config.get("operator") and start.problem.held_modules())
                own = (
                    None
                    if is_replaced
                    else start.problem
                    if config.get("operator")
                    else first_problem(source, start, config_lam(config), start.goal.is_solved)
                )
            problem = build_problem(config, source, own)

    def announce(*_: object) -> None:
        events = shlex.quote(str(folder / EVENTS_FOLDER))
        print(f"Run folder: {folder}\nTo watch: {_tensorboard()} --logdir {events}", flush=True)

    is_main = is_main_process(config["trainer"])
    if is_main:  # once all input has been accepted
        callbacks = listed("callbacks", sections["trainer"].get("callbacks"), object)
        sections["trainer"]["callbacks"] = [*callbacks, LambdaCallback(on_train_start=announce)]
    sections |= {key: config[key] for key in ("target", "lam", "seed")}
    run = train(source, model, problem=problem, checkpoint=checkpoint, out=folder, resume=True, **sections, **options)
    if is_main:
        print(f"\n{run.report}\n\nReport: {folder / 'report.html'}" if run.report else "", f"Model: {folder}", sep="\n")


def _tensorboard() -> str:
    """The command of this environment, which need not be activated."""
    program = Path(sys.executable).with_name("tensorboard")
    return shlex.quote(str(program)) if program.exists() else "tensorboard"

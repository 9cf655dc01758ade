"""One training run from the command line."""

import os
import shlex
import signal
import sys
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from unfold.cli.config import composed, new_folder, options, parse
from unfold.cli.interrupts import Interrupted
from unfold.errors import InputError
from unfold.settings import DATA_FILES, IN_MEMORY, NOT_PATHS, fine_tuning
from unfold.training.folder import EVENTS_FOLDER, claimed, is_main_process, stored_config


def job_config(overrides: list[str]) -> dict[str, Any]:
    """The composed configuration, with the defaults that depend on what else was typed."""
    typed = {override.key_or_group: override for override in parse(overrides)}
    start = None
    if "checkpoint" in typed and (checkpoint := typed["checkpoint"].value()) and "resume" not in typed:
        from unfold.networks.saving import load

        start = load(str(checkpoint))
        overrides = [f"model={start.name}"] * (start.name in options("model") and "model" not in typed) + overrides
    config = composed("train", overrides)
    if "trainer.max_epochs" in typed and "trainer.max_steps" not in typed:
        config["trainer"]["max_steps"] = -1
    if start is not None:  # what was typed stays, and is refused if it differs
        own = {"layers": start.layers, **start.options}
        config["model"] |= {key: value for key, value in own.items() if f"model.{key}" not in typed}
        if "experiment" not in typed:
            usual = fine_tuning(start.name)
            config["training"] |= {key: value for key, value in usual.items() if f"training.{key}" not in typed}
        config["target"] = config["target"] if "target" in typed else start.target
    return config


def train_job(config: dict[str, Any], overrides: list[str]) -> None:
    out = config.pop("out")
    resume = config.pop("resume")
    folder = Path(str(resume or out or new_folder(config["model"]["name"]))).expanduser()
    if resume:
        config = _resumed(folder, config, overrides, out)
    else:
        _make_paths_absolute(config)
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


def _resumed(folder: Path, given: dict[str, Any], overrides: list[str], out: str | None) -> dict[str, Any]:
    """The stored settings. Others may be repeated, but only the trainer's and the evaluation's may change."""
    config = stored_config(folder)
    if IN_MEMORY in str(config):
        raise InputError(f"{folder} was trained from Python on objects in memory: repeat that call with resume=True.")
    if out is not None and Path(out).resolve() != folder.resolve():
        raise InputError("a run resumes in its own folder: leave out out=.")
    _make_paths_absolute(given)
    for override in parse(overrides):
        head, _, tail = override.key_or_group.partition(".")
        if head in ("trainer", "evaluation") and tail:
            config[head][tail] = given[head][tail]
            if tail == "max_epochs":
                config[head]["max_steps"] = given[head]["max_steps"]
        elif head not in ("resume", "out", "experiment", "hydra"):
            new = given.get(head)
            old = config.get(head)
            if isinstance(new, dict) and isinstance(old, dict):
                new, old = (values.get(tail or ("kind" if head == "data" else "name")) for values in (new, old))
            if head == "target":  # it has two names for the solution
                new, old = (name == "truth" for name in (new, old))
            if new != old:
                raise InputError(
                    f"{override.key_or_group} differs from the run in {folder}: leave it out, or start anew."
                )
    return config


def _make_paths_absolute(config: dict[str, Any]) -> None:
    """So that the run resumes, and is evaluated, from any folder."""
    if config.get("checkpoint") and Path(str(config["checkpoint"])).expanduser().exists():
        config["checkpoint"] = str(Path(str(config["checkpoint"])).expanduser().absolute())
    for group in ("data", "operator", "penalty"):
        for key, value in (config.get(group) or {}).items():
            is_path = key in (*DATA_FILES, "weights", "groups", "frequencies", "lower", "upper") and isinstance(
                value, str
            )
            if is_path and value not in NOT_PATHS:
                config[group][key] = str(Path(value).expanduser().absolute())


def _train(config: dict[str, Any], folder: Path) -> None:
    from unfold.cli.problem import build_problem
    from unfold.datasets.presets import source_from

    source = source_from(config["data"])
    problem = build_problem(config, source)
    model_options = dict(config["model"])
    name = model_options.pop("name")
    sections: dict[str, Any] = {
        key: config.get(key) for key in ("target", "lam", "checkpoint", "seed", "training", "trainer", "evaluation")
    }

    from lightning.pytorch.callbacks import LambdaCallback

    from unfold.training.run import train

    def announce(*_: object) -> None:
        events = shlex.quote(str(folder / EVENTS_FOLDER))
        print(f"Run folder: {folder}\nTo watch: {_tensorboard()} --logdir {events}", flush=True)

    if is_main_process(config["trainer"]):  # once all input has been accepted
        sections["trainer"] = {**config["trainer"], "callbacks": [LambdaCallback(on_train_start=announce)]}
    report = train(source, name, problem=problem, out=folder, resume=True, **sections, **model_options).report
    if is_main_process(config["trainer"]):
        print(f"\n{report}\n\nReport: {folder / 'report.html'}" if report else "", f"Model: {folder}", sep="\n")


def _tensorboard() -> str:
    """The command of this environment, which need not be activated."""
    program = Path(sys.executable).with_name("tensorboard")
    return shlex.quote(str(program)) if program.exists() else "tensorboard"

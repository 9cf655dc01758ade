"""`unfold train`."""

import os
import shlex
import signal
import sys
from pathlib import Path
from typing import Any

import yaml

from unfold.cli import Interrupted
from unfold.cli.config import DATA_FILES, composed, new_folder, parse, prepare
from unfold.errors import InputError
from unfold.settings import IN_MEMORY
from unfold.training.folder import EVENTS_FOLDER, claimed, is_main_process, stored_config


def run(arguments: list[str]) -> None:
    flags = {"-m", "--multirun", "--cfg"} & set(arguments)
    sweep = bool(flags - {"--cfg"})
    overrides = prepare("train", [argument for argument in arguments if argument not in flags], sweep)
    if sweep:
        from unfold.cli.sweep import run_sweep

        return run_sweep(overrides)
    config = composed("train", overrides)
    if "--cfg" in flags:
        return print(yaml.safe_dump(config, sort_keys=False), end="")
    return train_job(config, overrides)


def train_job(config: dict[str, Any], overrides: list[str]) -> None:
    out, resume = config.pop("out"), config.pop("resume")
    folder = Path(str(resume or out or new_folder(config["model"]["name"]))).expanduser()
    if resume:
        config = _resumed(folder, config, overrides, out)
    else:
        _make_paths_absolute(config)
    try:
        with claimed(folder, None if resume else config):
            _train(config, folder)
    except (KeyboardInterrupt, SystemExit) as error:  # Lightning turns both signals into an exit, SIGTERM's with code 0
        if not is_main_process():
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
        elif head not in ("resume", "out", "experiment"):
            new, old = given.get(head), config.get(head)
            if isinstance(new, dict) and isinstance(old, dict):
                new, old = (values.get(tail or ("kind" if head == "data" else "name")) for values in (new, old))
            if new != old:
                raise InputError(
                    f"{override.key_or_group} differs from the run in {folder}: leave it out, or start anew."
                )
    return config


def _make_paths_absolute(config: dict[str, Any]) -> None:
    """So that the run resumes, and is evaluated, from any folder."""
    for group in ("data", "operator", "penalty"):
        for key, value in (config.get(group) or {}).items():
            is_path = key in (*DATA_FILES, "weights", "lower", "upper") and isinstance(value, str)
            if is_path and value not in ("???", "dct", "learned"):
                config[group][key] = str(Path(value).expanduser().absolute())


def _train(config: dict[str, Any], folder: Path) -> None:
    from unfold.applications import source_from
    from unfold.cli.problem import build_problem

    source, options = source_from(config["data"]), dict(config["model"])
    problem, name = build_problem(config, source), options.pop("name")
    sections = {key: config[key] for key in ("target", "seed", "training", "trainer", "evaluation")}

    from lightning.pytorch.callbacks import LambdaCallback

    from unfold.training.run import train

    def announce(*_: object) -> None:
        events = shlex.quote(str(folder / EVENTS_FOLDER))
        print(f"Run folder: {folder}\nTo watch: {_tensorboard()} --logdir {events}", flush=True)

    if is_main_process():  # once all input has been accepted
        sections["trainer"] = {**sections["trainer"], "callbacks": [LambdaCallback(on_train_start=announce)]}
    report = train(source, name, problem=problem, out=folder, resume=True, **sections, **options).report
    if is_main_process():
        print(f"\n{report}\n\nReport: {folder / 'report.html'}" if report else "", f"Model: {folder}", sep="\n")


def _tensorboard() -> str:
    """The command of this environment, which need not be activated."""
    program = Path(sys.executable).with_name("tensorboard")
    return shlex.quote(str(program)) if program.exists() else "tensorboard"

"""The configuration of one training run: composed, with the defaults that depend on what was typed, or resumed."""

import warnings
from pathlib import Path
from typing import Any

from unfold.cli.config import PLACES, SEARCH_PATH, composed, options, parse
from unfold.cli.objects import TARGET, code_in
from unfold.errors import InputError
from unfold.settings import DATA_FILES, IN_MEMORY, NOT_PATHS, fine_tuning, read_config, section, with_given_end
from unfold.training.folder import stored_config

_ENDS = ("max_steps", "max_epochs", "max_time")
_FILES = (*DATA_FILES, "weights", "groups", "frequencies", "lower", "upper", "angles", "offset")


def job_config(overrides: list[str]) -> dict[str, Any]:
    typed = {override.key_or_group: override.value() for override in parse(overrides)}
    start = None
    if typed.get("checkpoint") and "resume" not in typed:
        from unfold.networks.saving import description_of

        start = description_of(str(typed["checkpoint"]))
        overrides = _groups_of_checkpoint(start, typed) + overrides
    config = with_groups_placed(composed("train", overrides))
    config["data"] = config["data"] if TARGET in config["data"] else {"kind": "sparse_coding"} | config["data"]
    config["trainer"] = _with_one_end(config, typed)
    if start is not None:
        _inherit(config, start, typed)
    config["out"] = config["out"] or typed.pop("hydra.run.dir", None)
    if idle := [key for key in typed if key.startswith("hydra") and key != SEARCH_PATH]:
        warnings.warn(f"{', '.join(idle)} acts only on a sweep, and is not used: add -m.", stacklevel=1)
    return config


def with_groups_placed(config: dict[str, Any]) -> dict[str, Any]:
    """With each of the user's objects in its section, and the network named once."""
    for key in ("model", "data", "training", "trainer", "evaluation"):
        if not isinstance(config.get(key), dict):
            raise InputError(f"{key} is a section, which a run needs: set its keys, or choose a YAML with {key}=NAME.")
    for group, place in PLACES.items():
        given = config.pop(group, None)
        if given is not None and code_in(config[place].get(group)):
            raise InputError(f"{group}= and {place}.{group}= are two ways to give the same: leave one out.")
        config[place] |= {} if given is None else {group: given}
    model = config["model"]
    if TARGET in model:  # a preset's YAML is merged into that of the default network
        usual = read_config(f"model/{model.get('name')}").get("model", {})
        config["model"] = {key: value for key, value in model.items() if key not in usual or usual[key] != value}
        config["model"]["name"] = str(model[TARGET]).rpartition(".")[2]
    elif not isinstance(model.get("name"), str):
        raise InputError("the model's YAML names no network: give it a name, or the _target_ of a Network's class.")
    if str(config["trainer"].get(TARGET)).startswith("lightning.") and config["trainer"][TARGET].endswith(".Trainer"):
        del config["trainer"][TARGET]
    return config


def _with_one_end(config: dict[str, Any], typed: dict[str, Any]) -> dict[str, Any]:
    """What is typed ends the run, or else what the user's YAML says, and no default comes before it."""
    trainer = config["trainer"]
    usual = section("trainer", None, config["model"]["name"] if TARGET not in config["model"] else "lfista")
    ends = {key: trainer[key] for key in _ENDS if f"trainer.{key}" in typed and key in trainer}
    ends = ends or {key: trainer[key] for key in _ENDS if trainer.get(key) not in (None, usual.get(key), _USUAL_STEPS)}
    return with_given_end(trainer, ends) | ends


_USUAL_STEPS = read_config("trainer/default")["max_steps"]


def _groups_of_checkpoint(start: dict[str, Any], typed: dict[str, Any]) -> list[str]:
    name = "auto" if "choice" in start["provenance"] and start["model"] not in options("model") else start["model"]
    kind = start["provenance"].get("data", {}).get("kind")
    has_data = start["problem"] is not None and not {"experiment", "data"} & typed.keys() and kind in options("data")
    return [f"model={name}"] * (name in options("model") and "model" not in typed) + [f"data={kind}"] * has_data


def _inherit(config: dict[str, Any], start: dict[str, Any], typed: dict[str, Any]) -> None:
    """What was typed stays, and is refused if the network cannot take it. The rest is the checkpoint's."""

    def untyped(section: str, values: dict[str, Any]) -> dict[str, Any]:
        return {key: value for key, value in values.items() if f"{section}.{key}" not in typed}

    stored = {key: value for key, value in start["options"].items() if not isinstance(value, dict)}
    if config["model"]["name"] == "auto" and "choice" in start["provenance"]:
        config["model"] = {key: value for key, value in config["model"].items() if value is not None}
    config["model"] |= untyped("model", {"layers": start["layers"], **stored})
    config["target"] = config["target"] if "target" in typed else start["target"]
    if "experiment" in typed:
        return
    config["training"] |= untyped("training", fine_tuning(start["model"]))
    if start["problem"] is None:
        return
    if "lam" not in typed:
        config["lam"] = start["provenance"].get("lam") or start["problem"]["arguments"].get("lam", config["lam"])
    data = start["provenance"].get("data", {})
    if "data" not in typed and data.get("kind") == config["data"].get("kind") and not code_in(data):
        examples = ("signals", "codes", "simulate", "dataset")
        has_new = any(key.startswith(f"data.{name}") for key in typed for name in examples)
        config["data"] |= untyped(
            "data", {key: value for key, value in data.items() if not (has_new and key in examples)}
        )
        for key in (key for key in examples if config["data"].get(key) == IN_MEMORY):
            raise InputError(f"the checkpoint's data.{key} was in memory, and is gone: give the data to fine-tune on.")


def resumed(folder: Path, given: dict[str, Any], overrides: list[str], out: str | None) -> dict[str, Any]:
    """The stored settings. Others may be repeated, but only the trainer's and the evaluation's may change."""
    config = stored_config(folder)
    held = ("operator", "dictionary") if config.get("checkpoint") else ()  # the run's model holds those
    if IN_MEMORY in str(config | {"data": {key: value for key, value in config["data"].items() if key not in held}}):
        raise InputError(f"{folder} was trained from Python on objects in memory: repeat that call with resume=True.")
    if out is not None and Path(out).resolve() != folder.resolve():
        raise InputError("a run resumes in its own folder: leave out out=.")
    make_paths_absolute(given)
    passed = code_in(given)
    for key, node in code_in(config).items():  # a folder may be a download, so it chooses no code
        if passed.get(key) != node:
            raise InputError(
                f"the run in {folder} has code of its own at {key}, which is never imported from a folder: "
                "repeat the --config-dir and the keys that it was started with."
            )
    keys = [override.key_or_group for override in parse(overrides)]
    if ends := {key: given["trainer"].get(key) for key in _ENDS if f"trainer.{key}" in keys}:
        config["trainer"] = with_given_end(config["trainer"], ends) | ends
    for key in (f"{PLACES[key]}.{key}" if key in PLACES else key for key in keys):
        head, tail = [*key.split("."), ""][:2]
        if head in ("trainer", "evaluation") and tail:
            config[head][tail] = given[head].get(tail)
        elif head not in ("resume", "out", "experiment", "hydra") and _differs(head, tail, given, config):
            raise InputError(f"{key} differs from the run in {folder}: leave it out, or start anew.")
    return config


def _differs(head: str, tail: str, given: dict[str, Any], config: dict[str, Any]) -> bool:
    new = given.get(head)
    old = config.get(head)
    if isinstance(new, dict) and isinstance(old, dict):
        new, old = (values.get(tail or ("kind" if head == "data" else "name")) for values in (new, old))
    return (new == "truth") != (old == "truth") if head == "target" else new != old  # the solution has two names


def make_paths_absolute(config: dict[str, Any]) -> None:
    """So that the run resumes, and is evaluated, from any folder."""
    if config.get("checkpoint") and Path(str(config["checkpoint"])).expanduser().exists():
        config["checkpoint"] = str(Path(str(config["checkpoint"])).expanduser().absolute())
    for settings in (config.get(group) or {} for group in ("data", "operator", "loss", "penalty")):
        for key, value in settings.items() if isinstance(settings, dict) and TARGET not in settings else ():
            if key in _FILES and isinstance(value, str) and value not in NOT_PATHS:
                settings[key] = str(Path(value).expanduser().absolute())

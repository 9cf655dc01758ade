"""The user's own code, which `encode`, `export` and `evaluate` take again by the words that `train` took it by."""

from typing import Any

from unfold.cli.config import SEARCH_PATH, composed, parse
from unfold.cli.job_config import with_groups_placed
from unfold.cli.objects import TARGET, code_in, located, made, seeded

_GROUPS = ("experiment", "operator", "loss", "model", "prox")


def split_off(command: str, overrides: list[str]) -> tuple[list[str], dict[str, Any] | None]:
    """The command's own overrides, and the training configuration that the others compose, if there are any."""
    keys = [override.key_or_group for override in parse(overrides)]
    groups: tuple[str, ...] = _GROUPS
    if command == "evaluate":
        groups = (*groups, "penalty", *["data"] * bool({"experiment", "data"} & set(keys)))
    theirs = [line for line, key in zip(overrides, keys, strict=True) if key.partition(".")[0] in groups]
    if not theirs:
        return overrides, None
    search_paths = [line for line in overrides if line.startswith(SEARCH_PATH)]
    config = with_groups_placed(composed("train", theirs + search_paths))
    config["typed"] = [key for key in keys if key.startswith("data.") and "data" in groups]
    return [line for line in overrides if line not in theirs], config


def parts_in(config: dict[str, Any] | None) -> dict[str, Any]:
    """As `load` takes them."""
    from unfold.cli.problem import part_from

    if config is None:
        return {}
    model = config["model"]
    parts = {key: made(f"model.{key}", value) for key, value in model.items() if code_in(value)}
    parts |= {"model": located("model", model[TARGET])} if TARGET in model else {}
    operator = part_from("operator", config.get("operator") or config["data"].get("operator"))
    shape = getattr(operator, "input_shape", None)
    return (
        parts
        | {"operator": operator}
        | {slot: part_from(slot, config.get(slot), shape) for slot in ("loss", "penalty")}
    )


def data_in(config: dict[str, Any] | None, provenance: dict[str, Any]) -> Any:
    """The typed changes to a run's data. Examples from the user's code take their old place in `provenance`."""
    if config is None:
        return {}
    with seeded(provenance.get("seed", 0)):
        if TARGET in config["data"]:
            return made("data", config["data"])
        own = {key: made(f"data.{key}", value) for key, value in config["data"].items() if code_in(value)}
    own.pop("operator", None)
    provenance["data"] = provenance.get("data", {"kind": "sparse_coding"}) | own
    return {key: config["data"][key] for key in {key.split(".")[1] for key in config["typed"]} - own.keys()}

"""`unfold evaluate`."""

import warnings
from pathlib import Path

from unfold.cli.config import composed, new_folder, prepare
from unfold.cli.objects import made
from unfold.cli.users_parts import data_in, parts_in, split_off
from unfold.errors import InputError
from unfold.settings import CONFIG_FILE


def run(arguments: list[str]) -> None:
    overrides, theirs = split_off("evaluate", prepare("evaluate", arguments))
    config = composed("evaluate", overrides)
    folder = Path(str(config["out"] or new_folder("evaluation"))).expanduser()
    if folder.is_file() or (folder / CONFIG_FILE).exists():
        raise InputError(f"{folder} is a file, or a training run with a report of its own: choose another out=.")
    checkpoints = config["checkpoint"] if isinstance(config["checkpoint"], list) else [config["checkpoint"]]

    from unfold.evaluation.api import evaluate
    from unfold.networks.saving import load

    networks = [load(str(checkpoint), **parts_in(theirs)) for checkpoint in checkpoints]
    data = made("data", config["data"]) or data_in(theirs, networks[0].provenance if networks else {})
    report = evaluate(networks, data, lam=config["lam"], **config["evaluation"])
    if (folder / "report.json").exists():
        warnings.warn(f"the earlier report in {folder} is replaced.", stacklevel=1)
    report.write(folder)
    print(f"{report}\n\nReport: {folder / 'report.html'}")

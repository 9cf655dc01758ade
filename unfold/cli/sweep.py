"""`unfold train -m`: Hydra's multirun, with its sweepers and launchers."""

import os
import subprocess
import sys
from pathlib import Path
from typing import Any, cast
from unittest.mock import patch

import hydra
from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf

from unfold.cli.config import CONFIG_MODULE, composed, new_folder, parse, prepare
from unfold.cli.train import train_job
from unfold.errors import InputError, first_line
from unfold.training.folder import check_unused


def run_sweep(overrides: list[str]) -> None:
    own = [override for override in overrides if not override.lstrip("+").startswith("hydra")]
    try:
        (jobs,) = BasicSweeper.split_arguments(parse(own), None)
    except HydraException as error:
        raise InputError(f"{first_line(error)}: sweep over lists such as seed=0,1,2.") from error
    configs = [composed("train", list(job)) for job in jobs]  # so that no job starts if a later one is mistyped
    if configs[0]["resume"]:
        raise InputError("a sweep cannot be resumed as a whole: resume each job's folder, without -m.")
    folder = Path(configs[0]["out"] or new_folder("sweep")).expanduser()
    check_unused(folder)
    target = prepare("train", [f"out={folder}"])[0].replace("out=", "hydra.sweep.dir=", 1)
    # Hydra reads its arguments from sys.argv, and hides errors unless it is told otherwise.
    with patch.object(sys, "argv", ["unfold", "-m", target, *overrides]), patch.dict(os.environ, HYDRA_FULL_ERROR="1"):
        hydra.main(f"pkg://{CONFIG_MODULE}", "train", version_base="1.3")(_job)()


def _job(job: DictConfig) -> None:
    context, config = HydraConfig.get(), cast(dict[str, Any], OmegaConf.to_container(job, resolve=True))
    trainer, config["out"] = config["trainer"], context.runtime.output_dir
    if trainer["devices"] == 1 and trainer.get("num_nodes", 1) == 1 and trainer.get("strategy", "auto") == "auto":
        return train_job(config, [])
    # Lightning starts the other ranks from the command line, so this job needs one of its own.
    overrides = [*context.overrides.task, *prepare("train", [f"out={config['out']}"])]
    if subprocess.run([sys.executable, "-m", "unfold", "train", *overrides], check=False).returncode:
        raise InputError(f"job {context.job.num} of the sweep failed: see its message above.")

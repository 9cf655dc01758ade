"""`unfold train -m`: Hydra's multirun, with its sweepers and launchers."""

import subprocess
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any, cast
from unittest.mock import patch

import hydra
from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra._internal.hydra import Hydra
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from omegaconf import DictConfig

from unfold.cli.config import CONFIG_MODULE, SEARCH_PATH, new_folder, parse, prepare
from unfold.cli.job import train_job
from unfold.cli.job_config import job_config
from unfold.cli.sweep_table import write_table
from unfold.errors import InputError, first_line
from unfold.training.folder import check_unused, is_one_process


def job_configs(overrides: list[str]) -> list[dict[str, Any]]:
    own = [override for override in overrides if not override.lstrip("+").startswith("hydra")]
    try:
        (jobs,) = BasicSweeper.split_arguments(parse(own), None)
    except HydraException as error:
        raise InputError(f"{first_line(error)}: sweep over lists such as seed=0,1,2.") from error
    return [job_config([*job, *_search_path(overrides)]) for job in jobs]


def _search_path(overrides: Iterable[str]) -> list[str]:
    return [override for override in overrides if override.startswith(SEARCH_PATH)]


def run_sweep(overrides: list[str]) -> None:
    configs = job_configs(overrides)  # so that no job starts if a later one is mistyped
    if configs[0]["resume"]:
        raise InputError("a sweep cannot be resumed as a whole: resume each job's folder, without -m.")
    typed = {override.key_or_group: override for override in parse(overrides)}
    hydras_own = typed["hydra.sweep.dir"].value() if "hydra.sweep.dir" in typed else None
    folder = Path(hydras_own or configs[0]["out"] or new_folder("sweep")).expanduser()
    check_unused(folder)
    target = prepare("train", [f"out={folder}"])[0].replace("out=", "hydra.sweep.dir=", 1)
    # Not `hydra.main`: it hides errors, and its argument parser fails on Python 3.14.
    with hydra.initialize_config_module(CONFIG_MODULE, job_name="sweep", version_base="1.3"):
        engine = cast(Hydra, GlobalHydra.instance().hydra)
        try:
            engine.multirun("train", _job, [target, *overrides])
        except HydraException as error:
            raise InputError(f"{first_line(error)}: see `unfold train --help`.") from error
        finally:  # what has finished is worth seeing, even if a job failed
            write_table(folder)


def _job(job: DictConfig) -> None:
    context = HydraConfig.get()
    out = prepare("train", [f"out={context.runtime.output_dir}"])
    overrides = [*context.overrides.task, *_search_path(context.overrides.hydra), *out]
    with patch.object(GlobalHydra.instance(), "hydra", None):  # it composes once at a time
        config = job_config(overrides)
    if is_one_process(config["trainer"]):
        return train_job(config, [])
    # Lightning starts the other ranks from the command line, so this job needs one of its own.
    if subprocess.run([sys.executable, "-m", "unfold", "train", *overrides], check=False).returncode:
        raise InputError(f"job {context.job.num} of the sweep failed: see its message above.")

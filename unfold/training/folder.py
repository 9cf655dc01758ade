"""A run's folder. This module imports nothing heavy, so a run is on disk, and resumable, right after it starts."""

import errno
import os
import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import yaml
from filelock import FileLock, Timeout

from unfold.errors import InputError, first_line
from unfold.settings import CONFIG_FILE, MODEL_FILE, options_of_format_1
from unfold.storage import write_bytes

CHECKPOINT_FILE = "last.ckpt"
EVENTS_FOLDER = "tensorboard"
LOCK_FILE = ".lock"
CONFIG_VERSION = 3
_RUN_FILES = (CONFIG_FILE, CHECKPOINT_FILE, MODEL_FILE, "report.json", "report.html", "multirun.yaml")
#: Format 1 had no keys for these.
TRAINING_OF_FORMAT_1 = {"warm_up": 0.15, "side_weight": 0.1}


def is_one_process(trainer: Mapping[str, Any]) -> bool:
    devices = trainer.get("devices", 1)
    has_one_device = len(devices) == 1 if isinstance(devices, list) else str(devices) == "1"
    return has_one_device and trainer.get("num_nodes", 1) == 1 and trainer.get("strategy", "auto") == "auto"


def is_main_process(trainer: Mapping[str, Any]) -> bool:
    """Whether this process writes: it is a run of its own, or rank 0 of Lightning's launcher, torchrun or SLURM."""
    ranks = ("RANK", "LOCAL_RANK", "NODE_RANK", "SLURM_PROCID")
    return is_one_process(trainer) or all(os.environ.get(name, "0") == "0" for name in ranks)


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    with ExitStack() as stack:
        try:
            stack.enter_context(FileLock(folder / LOCK_FILE, is_singleton=True).acquire(timeout=2))
        except Timeout:
            raise InputError(f"another process is training in {folder}: stop it, or choose another out=.") from None
        except (OSError, NotImplementedError) as error:
            if isinstance(error, OSError) and error.errno not in (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP):
                raise
            warnings.warn(f"the file system of {folder} has no locks: start no second run there.", stacklevel=1)
        yield


def check_unused(folder: Path) -> None:
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file: give a folder for out=.")
    if any((folder / name).exists() for name in _RUN_FILES):
        raise InputError(f"{folder} holds an earlier run: choose another out=, or continue it with resume={folder}.")


@contextmanager
def claimed(folder: Path, config: dict[str, Any] | None) -> Iterator[None]:
    """Hold the folder against other runs. With `config` it must be unused, and bad input leaves it so."""
    existed = folder.exists()
    if config is not None:
        check_unused(folder)
    folder.mkdir(parents=True, exist_ok=True)
    with _locked(folder):
        for leftover in folder.glob(".*.partial"):
            leftover.unlink()
        if config is not None:
            check_unused(folder)
            text = yaml.safe_dump({"format_version": CONFIG_VERSION, **config}, sort_keys=False, allow_unicode=True)
            write_bytes(folder / CONFIG_FILE, text.encode())
        try:
            yield
        except InputError:
            if config is not None and not (folder / CHECKPOINT_FILE).exists():
                for name in (CONFIG_FILE, LOCK_FILE):
                    with suppress(OSError):
                        (folder / name).unlink()
                if not existed:
                    with suppress(OSError):
                        folder.rmdir()
            raise


def stored_config(folder: Path) -> dict[str, Any]:
    path = folder / CONFIG_FILE
    if not path.is_file():
        raise InputError(f"{folder} holds no run to resume: give the folder that train printed, or start with out=.")
    try:
        config = yaml.safe_load(path.read_text(encoding="utf-8"))
        version = config.pop("format_version")
        newer = version > CONFIG_VERSION
        if version == 1:
            config["model"] |= options_of_format_1(config["model"]["name"])
            config["training"] = TRAINING_OF_FORMAT_1 | config["training"]
        if version <= 2:
            config["training"] = {"layer_learning_rate": None} | config["training"]
        for key in ("model", "data", "target", "lam", "seed", "training", "trainer", "evaluation"):
            config[key]
    except (yaml.YAMLError, UnicodeError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{path} is damaged ({first_line(error)}): restore it, or start a new run.") from error
    if newer:
        raise InputError(f"{path} was written by a newer release: upgrade unfold.")
    return config


def as_begun(folder: Path | None) -> dict[str, dict[str, Any]]:
    """By section, the settings with which a run goes on as it began, though a later release has other defaults."""
    if folder is None or not (folder / CONFIG_FILE).is_file():
        return {"model": {}, "training": {}, "trainer": {}}
    config = stored_config(folder)
    kept = {"model": options_of_format_1(config["model"].get("name")), "trainer": ["max_steps", "max_time"]}
    sections = {name: {key: config[name][key] for key in keys if key in config[name]} for name, keys in kept.items()}
    return sections | {"training": config["training"]}

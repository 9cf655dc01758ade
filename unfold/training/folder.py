"""A run's folder. This module imports nothing heavy, so a run is on disk, and resumable, right after it starts."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import yaml
from filelock import FileLock, Timeout

from unfold.errors import InputError, first_line
from unfold.storage import write_bytes

CONFIG_FILE, CHECKPOINT_FILE, EVENTS_FOLDER, LOCK_FILE = "config.yaml", "last.ckpt", "tensorboard", ".lock"
CONFIG_VERSION = 1
_RUN_FILES = (CONFIG_FILE, CHECKPOINT_FILE, "model.safetensors", "report.json", "report.html", "multirun.yaml")


def is_main_process() -> bool:
    """Whether this is rank 0 of Lightning's launcher, torchrun or SLURM. Only that process writes."""
    return all(os.environ.get(name, "0") == "0" for name in ("RANK", "LOCAL_RANK", "NODE_RANK", "SLURM_PROCID"))


def check_unused(folder: Path) -> None:
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file: give a folder for out=.")
    if any((folder / name).exists() for name in _RUN_FILES):
        raise InputError(f"{folder} holds an earlier run: choose another out=, or continue it with resume={folder}.")


@contextmanager
def claimed(folder: Path, config: dict[str, Any] | None) -> Iterator[None]:
    """Hold the folder against other runs. With `config` it must be unused, and bad input leaves it so."""
    if not is_main_process():
        yield
        return
    existed = folder.exists()
    if config is not None:
        check_unused(folder)
    folder.mkdir(parents=True, exist_ok=True)
    try:
        lock = FileLock(folder / LOCK_FILE, is_singleton=True).acquire(timeout=2)
    except Timeout:
        raise InputError(f"another process is training in {folder}: stop it, or choose another out=.") from None
    with lock:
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
        newer = config.pop("format_version") > CONFIG_VERSION
        for key in ("model", "data", "target", "lam", "seed", "training", "trainer", "evaluation"):
            config[key]
    except (yaml.YAMLError, UnicodeError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{path} is damaged ({first_line(error)}): restore it, or start a new run.") from error
    if newer:
        raise InputError(f"{path} was written by a newer release: upgrade unfold.")
    return config

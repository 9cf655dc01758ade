"""Sets Lightning up, and runs it."""

import inspect
import logging
import tempfile
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from datetime import timedelta
from pathlib import Path
from typing import Any
from unittest.mock import patch

import lightning
from lightning.pytorch.callbacks import Checkpoint, LearningRateMonitor, ProgressBar
from lightning.pytorch.loggers import Logger, TensorBoardLogger
from lightning.pytorch.plugins.environments import ClusterEnvironment, LightningEnvironment
from lightning.pytorch.utilities import rank_zero_only
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from unfold.errors import InputError, check_count, check_positive, first_line, unknown
from unfold.evaluation.metrics import SPREAD
from unfold.evaluation.report import Report
from unfold.settings import plain
from unfold.training.callbacks import AtomicCheckpoints, BestWeights, LearnedFilters, LearnedScalars, StepBar
from unfold.training.folder import EVENTS_FOLDER, is_one_process


@contextmanager
def lightning_set_up(settings: dict[str, Any], folder: Path | None) -> Iterator[Path]:
    """Quiets Lightning's banners and its advice on data loaders, and gives its root folder.

    Under SLURM, Lightning resumes from any requeue checkpoint in its root, which must therefore be this run's alone.
    """
    with ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings())
        warnings.filterwarnings("ignore", module=r"lightning\.")
        for logger in map(logging.getLogger, ("lightning.pytorch", "lightning.fabric")):
            stack.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.WARNING)
        if is_one_process(settings):  # a job array's task has a rank, but is a run of its own
            stack.enter_context(patch.object(rank_zero_only, "rank", 0))
        yield folder or Path(stack.enter_context(tempfile.TemporaryDirectory()))


def _check_supported(settings: dict[str, Any]) -> None:
    known = list(inspect.signature(lightning.Trainer).parameters)
    for key in settings.keys() - set(known):
        raise unknown("key", f"trainer.{key}", [f"trainer.{name}" for name in known])
    check_count("trainer.max_steps", settings["max_steps"], least=-1)
    if str(settings.get("precision") or 32) not in ("32", "32-true"):
        raise InputError(
            f"trainer.precision is {settings['precision']}, but sparse codes need float32, and conv_lfista takes "
            "bfloat16 by itself where that is faster: leave it out."
        )
    if settings.get("use_distributed_sampler"):
        warnings.warn("trainer.use_distributed_sampler is not used: each rank draws its own batches.", stacklevel=1)
    strategy = settings.get("strategy", "auto")
    start_method = getattr(strategy, "_start_method", strategy)
    if any(word in str(start_method) for word in ("spawn", "fork", "notebook")):
        raise InputError(f"trainer.strategy={strategy} would have to copy the data into new processes: use ddp.")


def seconds_of(settings: dict[str, Any]) -> float | None:
    """`max_time`, from Lightning's forms or from a number of seconds."""
    given = settings.get("max_time")
    try:
        if isinstance(given, str):
            days, hours, minutes, seconds = map(float, given.split(":"))
            given = {"days": days, "hours": hours, "minutes": minutes, "seconds": seconds}
        given = timedelta(**given) if isinstance(given, dict) else given
        return given if given is None else check_positive("max_time", plain(given))
    except (ValueError, TypeError):
        raise InputError(f"trainer.max_time is {given!r}: give seconds, or DD:HH:MM:SS such as 00:00:05:00.") from None


def listed(key: str, given: Any, kind: type) -> list[Any]:
    """From one, a list, or a mapping of them by name, as Hydra's config groups make."""
    items = (
        list(given.values()) if isinstance(given, Mapping) else given if isinstance(given, list | tuple) else [given]
    )
    items = [item for item in items if item is not None]
    for item in (item for item in items if not isinstance(item, kind)):
        raise InputError(f"trainer.{key} holds {item!r}: give instances of Lightning's {kind.__name__}, or a _target_.")
    return items


def _loggers(given: Any, folder: Path | None) -> list[Logger]:
    if given is True and folder is None:
        warnings.warn("trainer.logger=True has nowhere to write: give out= too, or a logger.", stacklevel=1)
    if given is None or isinstance(given, bool):
        is_wanted = given is not False and folder is not None
        return [TensorBoardLogger(folder, "", EVENTS_FOLDER, default_hp_metric=False)] if is_wanted and folder else []
    return listed("logger", given, Logger)


def make_trainer(settings: dict[str, Any], folder: Path | None, root: Path) -> lightning.Trainer:
    _check_supported(settings)
    settings = {"num_sanity_val_steps": 0, "enable_model_summary": False, "default_root_dir": root, **settings}
    settings["use_distributed_sampler"] = False
    settings["logger"] = _loggers(settings.get("logger"), folder) or False
    seconds = seconds_of(settings)
    settings["max_time"] = seconds and timedelta(seconds=seconds)
    callbacks = listed("callbacks", settings.pop("callbacks", None), lightning.Callback)

    def has(kind: type) -> bool:
        return any(isinstance(callback, kind) for callback in callbacks)

    settings.setdefault("enable_checkpointing", has(Checkpoint))  # BestWeights writes the run's own
    if settings["logger"]:
        callbacks += [
            LearnedScalars(),
            LearnedFilters(),
            *[LearningRateMonitor("step")] * (not has(LearningRateMonitor)),
        ]
    callbacks += [StepBar()] if settings["enable_progress_bar"] and not has(ProgressBar) else []
    plugins = [AtomicCheckpoints(), *listed("plugins", settings.pop("plugins", None), object)]
    if is_one_process(settings) and not any(isinstance(plugin, ClusterEnvironment) for plugin in plugins):
        plugins.append(LightningEnvironment())
    try:
        return lightning.Trainer(callbacks=callbacks, plugins=plugins, **settings)
    except (MisconfigurationException, ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"Lightning refuses the trainer's settings: {first_line(error)}.") from error


def fit(
    trainer: lightning.Trainer,
    best: BestWeights,
    watching: Sequence[lightning.Callback],
    data: lightning.LightningDataModule,
    checkpoint: Path | None,
) -> None:
    trainer.callbacks.extend([best, *watching])  # type: ignore[attr-defined]
    try:
        trainer.fit(best.module, datamodule=data, ckpt_path=checkpoint, weights_only=True)
    except (MisconfigurationException, RuntimeError) as error:
        if isinstance(error, RuntimeError) and "conditioned on metric" not in str(error):  # EarlyStopping's
            raise
        raise InputError(f"Lightning refuses the trainer's settings: {first_line(error)}.") from error
    best.restore_best(trainer)


def log_report(trainer: lightning.Trainer, config: dict[str, Any], report: Report) -> None:
    """The hyper-parameters with the final metrics, and for TensorBoard the figures."""
    result = next(iter(report["networks"].values()))
    metrics = {f"test/{key}": result[key] for key in SPREAD}
    metrics |= {f"test/{solver}_iterations": k for solver, k in report.get("equivalent_iterations", {}).items() if k}
    for logger in trainer.loggers:
        if isinstance(logger, TensorBoardLogger):
            logger.log_hyperparams(config, metrics, trainer.global_step)
            for name, figure in report.figures().items():
                logger.experiment.add_figure(f"test/{name}", figure, trainer.global_step, close=False)
        else:
            logger.log_hyperparams(config)
            logger.log_metrics(metrics, trainer.global_step)
        logger.finalize("success")

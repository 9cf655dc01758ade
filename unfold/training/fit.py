"""Sets Lightning up, and runs it."""

import inspect
import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import lightning
from lightning.pytorch.callbacks import LearningRateMonitor
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from unfold.errors import InputError, check_count, first_line, unknown
from unfold.evaluation.report import Report
from unfold.training.callbacks import AtomicCheckpoints, Keeper, LearnedScalars, StepBar
from unfold.training.folder import EVENTS_FOLDER


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Without Lightning's banners, and its advice on data loaders that unfold does not use."""
    loggers = [logging.getLogger(name) for name in ("lightning.pytorch", "lightning.fabric")]
    levels = [logger.level for logger in loggers]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module=r"lightning\.")
        for logger in loggers:
            logger.setLevel(logging.WARNING)
        try:
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)


def make_trainer(settings: dict[str, Any], folder: Path | None) -> lightning.Trainer:
    known = list(inspect.signature(lightning.Trainer).parameters)
    for key in settings.keys() - set(known):
        raise unknown("key", f"trainer.{key}", [f"trainer.{name}" for name in known])
    check_count("trainer.max_steps", settings["max_steps"], least=-1)
    settings = {"num_sanity_val_steps": 0, "enable_model_summary": False, **settings}
    # Keeper writes the checkpoints, and Batches gives each rank its share.
    settings |= {"enable_checkpointing": False, "use_distributed_sampler": False}
    if settings.get("logger", True) is True:
        settings["logger"] = folder is not None and TensorBoardLogger(
            folder, "", EVENTS_FOLDER, default_hp_metric=False
        )
    callbacks = list(settings.pop("callbacks", None) or [])
    callbacks += [LearningRateMonitor("step"), LearnedScalars()] if settings["logger"] else []
    callbacks += [StepBar()] if settings["enable_progress_bar"] else []
    plugins = [AtomicCheckpoints(), *(settings.pop("plugins", None) or [])]
    try:
        return lightning.Trainer(callbacks=callbacks, plugins=plugins, **settings)
    except (MisconfigurationException, ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"Lightning refuses the trainer's settings: {first_line(error)}.") from error


def fit(
    trainer: lightning.Trainer, keeper: Keeper, data: lightning.LightningDataModule, checkpoint: Path | None
) -> None:
    trainer.callbacks.append(keeper)  # type: ignore[attr-defined]
    try:
        trainer.fit(keeper.module, datamodule=data, ckpt_path=checkpoint, weights_only=True)
    except MisconfigurationException as error:
        raise InputError(f"Lightning refuses the trainer's settings: {first_line(error)}.") from error
    keeper.restore_best(trainer)


def log_report(trainer: lightning.Trainer, config: dict[str, Any], report: Report) -> None:
    """The figures, and the hyper-parameters with the final metrics."""
    if not isinstance(logger := trainer.logger, TensorBoardLogger):
        return
    result = next(iter(report["networks"].values()))
    metrics = {f"test/{key}": result[key] for key in ("nmse_db", "median_db", "p99_db", "worst_db")}
    metrics |= {f"test/{solver}_iterations": k for solver, k in report["equivalent_iterations"].items() if k}
    logger.log_hyperparams(config, metrics, trainer.global_step)
    for name, figure in report.figures().items():
        logger.experiment.add_figure(f"test/{name}", figure, trainer.global_step, close=False)
    logger.finalize("success")

"""Sets Lightning up, and runs it."""

import inspect
import logging
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any
from unittest.mock import patch

import lightning
from lightning.pytorch.callbacks import LearningRateMonitor
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins.environments import ClusterEnvironment, LightningEnvironment
from lightning.pytorch.utilities import rank_zero_only
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from unfold.errors import InputError, check_count, first_line, unknown
from unfold.evaluation.report import Report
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
    strategy = settings.get("strategy", "auto")
    start_method = getattr(strategy, "_start_method", strategy)
    if any(word in str(start_method) for word in ("spawn", "fork", "notebook")):
        raise InputError(f"trainer.strategy={strategy} would have to copy the data into new processes: use ddp.")


def make_trainer(settings: dict[str, Any], folder: Path | None, root: Path) -> lightning.Trainer:
    _check_supported(settings)
    settings = {"num_sanity_val_steps": 0, "enable_model_summary": False, "default_root_dir": root, **settings}
    # BestWeights writes the checkpoints, and Batches gives each rank its share.
    settings |= {"enable_checkpointing": False, "use_distributed_sampler": False}
    if settings.get("logger", True) is True:
        settings["logger"] = folder is not None and TensorBoardLogger(
            folder, "", EVENTS_FOLDER, default_hp_metric=False
        )
    callbacks = list(settings.pop("callbacks", None) or [])
    callbacks += [LearningRateMonitor("step"), LearnedScalars(), LearnedFilters()] if settings["logger"] else []
    callbacks += [StepBar()] if settings["enable_progress_bar"] else []
    plugins = [AtomicCheckpoints(), *(settings.pop("plugins", None) or [])]
    if is_one_process(settings) and not any(isinstance(plugin, ClusterEnvironment) for plugin in plugins):
        plugins.append(LightningEnvironment())
    try:
        return lightning.Trainer(callbacks=callbacks, plugins=plugins, **settings)
    except (MisconfigurationException, ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"Lightning refuses the trainer's settings: {first_line(error)}.") from error


def fit(
    trainer: lightning.Trainer, best: BestWeights, data: lightning.LightningDataModule, checkpoint: Path | None
) -> None:
    trainer.callbacks.append(best)  # type: ignore[attr-defined]
    try:
        trainer.fit(best.module, datamodule=data, ckpt_path=checkpoint, weights_only=True)
    except MisconfigurationException as error:
        raise InputError(f"Lightning refuses the trainer's settings: {first_line(error)}.") from error
    best.restore_best(trainer)


def log_report(trainer: lightning.Trainer, config: dict[str, Any], report: Report) -> None:
    """The figures, and the hyper-parameters with the final metrics."""
    if not isinstance(logger := trainer.logger, TensorBoardLogger):
        return
    result = next(iter(report["networks"].values()))
    metrics = {f"test/{key}": result[key] for key in ("nmse_db", "median_db", "p99_db", "worst_db")}
    metrics |= {f"test/{solver}_iterations": k for solver, k in report.get("equivalent_iterations", {}).items() if k}
    logger.log_hyperparams(config, metrics, trainer.global_step)
    for name, figure in report.figures().items():
        logger.experiment.add_figure(f"test/{name}", figure, trainer.global_step, close=False)
    logger.finalize("success")

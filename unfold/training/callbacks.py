"""Keeping the best model and a checkpoint, and showing progress."""

import io
import math
import time
import zipfile
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.callbacks import ProgressBar
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins import TorchCheckpointIO
from tqdm import tqdm

from unfold.errors import InputError, first_line
from unfold.io.mosaic import mosaic
from unfold.networks.binding import PARTS
from unfold.networks.saving import save
from unfold.priors.denoiser import Prior
from unfold.settings import MODEL_FILE
from unfold.storage import write_bytes
from unfold.training.batches import timer_of
from unfold.training.folder import CHECKPOINT_FILE


class AtomicCheckpoints(TorchCheckpointIO):
    """Lightning's own write is not atomic where the temporary folder is on another file system."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        content = io.BytesIO()
        torch.save(checkpoint, content)
        write_bytes(path, content.getvalue())

    def load_checkpoint(self, path: Any, *args: Any, **kwargs: Any) -> dict[str, Any]:
        try:
            with zipfile.ZipFile(path) as archive:
                if archive.testzip() is not None:
                    raise ValueError("a checksum does not match")
            return torch.load(path, map_location="cpu", weights_only=True)
        except Exception as error:  # PyTorch raises many kinds
            raise InputError(f"{path} is damaged ({first_line(error)}): delete it to train from the start.") from error


#: A few hard signals make most of a validation error, so early weights can lead by this much through luck.
VALIDATION_NOISE_DB = 1.0


class BestWeights(lightning.Callback):
    """Keeps the weights with the lowest validation error, and writes them and a checkpoint into the run's folder.

    Where nothing can be overfitted, it `prefers_last`, unless they are clearly worse.
    """

    state_key = "Keeper"  # the name under which checkpoints have its state

    def __init__(
        self, module: Any, folder: Path | None, data_print: list[float], began: float, prefers_last: bool = False
    ) -> None:
        self.module = module
        self.prefers_last = prefers_last
        self.folder = folder
        self.data_print = data_print
        self.began = began
        self.best_db = self.least = math.inf
        self.earlier_seconds = 0.0
        self.best: dict[str, torch.Tensor] = {}

    @property
    def seconds(self) -> float:
        return self.earlier_seconds + time.perf_counter() - self.began

    def consider(self, trainer: lightning.Trainer, scores: dict[str, float]) -> None:
        weights = self.module.network.state_dict()
        error = scores.get("loss", scores["nmse_db"])  # the user's own criterion, if there is one
        bar = self.least + VALIDATION_NOISE_DB * (self.prefers_last and "loss" not in scores)
        if (error < bar or not self.best) and all(value.isfinite().all() for value in weights.values()):
            self.least = min(self.least, error) if math.isfinite(error) else math.inf
            self.best_db = scores["nmse_db"]
            self.best = {name: value.cpu().clone() for name, value in weights.items()}
            self.write_model(trainer)

    def write_model(self, trainer: lightning.Trainer) -> None:
        self.module.network.provenance |= {"training_seconds": self.seconds, "validation_nmse_db": self.best_db}
        if self.folder is not None and trainer.is_global_zero:
            save(self.module.network, self.folder / MODEL_FILE)

    def on_train_start(self, trainer: lightning.Trainer, _: Any) -> None:
        if not self.best:
            self.consider(trainer, self.module.score())

    def on_validation_end(self, trainer: lightning.Trainer, _: Any) -> None:
        self.consider(trainer, self.module.scores)

    def on_train_epoch_end(self, trainer: lightning.Trainer, _: Any) -> None:
        if self.folder is not None:
            trainer.save_checkpoint(self.folder / CHECKPOINT_FILE, weights_only=False)

    def restore_best(self, trainer: lightning.Trainer) -> None:
        self.consider(trainer, self.module.score(again=True))  # the last steps may not have been validated
        self.module.network.load_state_dict(self.best)
        self.write_model(trainer)

    def state_dict(self) -> dict[str, Any]:
        return {
            "best_db": self.best_db,
            "least": self.least,
            "best": self.best,
            "seconds": self.seconds,
            "data": self.data_print,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        if math.dist(state["data"], self.data_print) > 1e-4 * math.hypot(*self.data_print):
            raise InputError("the data have changed since this run began: restore them, or start a new run.")
        self.best_db = state["best_db"]
        self.least = state.get("least", self.best_db)
        self.best = state["best"]
        self.earlier_seconds = state["seconds"]


class LearnedScalars(lightning.Callback):
    """Logs each layer's threshold, step, momentum and so on."""

    def on_validation_end(self, trainer: lightning.Trainer, module: Any) -> None:
        learned = module.network.learned().items()
        scalars = {f"{name}/layer_{k:02}": v for name, values in learned for k, v in enumerate(values.tolist(), 1)}
        parts = getattr(module.network, PARTS, torch.nn.Module()).named_parameters()
        scalars |= {
            f"problem/{name}": each.item() for name, each in parts if each.numel() == 1 and not each.is_complex()
        }
        for logger in trainer.loggers:
            logger.log_metrics(scalars, trainer.global_step)


class LearnedFilters(lightning.Callback):
    """Logs a network's filters as a picture, where it has any."""

    def on_validation_end(self, trainer: lightning.Trainer, module: Any) -> None:
        prior = getattr(module.network, "prior", None)
        if not isinstance(prior, Prior) or not isinstance(trainer.logger, TensorBoardLogger):
            return
        for name, bank in zip(("analysis", "synthesis"), prior.filter_pictures().cpu().numpy(), strict=True):
            trainer.logger.experiment.add_image(f"filters/{name}", mosaic(bank)[None], trainer.global_step)

    def on_train_end(self, trainer: lightning.Trainer, module: Any) -> None:
        self.on_validation_end(trainer, module)


class StepBar(ProgressBar):
    """One bar for the whole run, since an epoch is only the interval between validations."""

    def __init__(self) -> None:
        super().__init__()
        self.enabled = True
        self.total = 1
        self.bar = tqdm(disable=True)

    def disable(self) -> None:
        self.enabled = False

    def enable(self) -> None:
        self.enabled = True

    def on_train_start(self, trainer: lightning.Trainer, module: Any) -> None:
        timer = timer_of(trainer) if math.isinf(module.total_steps) else None
        self.total = round(timer.time_elapsed() + (timer.time_remaining() or 0)) if timer else module.total_steps
        counts = {"total": self.total, "initial": self._done(module), "unit": " s" if timer else " steps"}
        self.bar = tqdm(desc="Training", disable=not self.enabled, mininterval=0.5, **counts)

    def _done(self, module: Any) -> int:
        return round(min(module.progress, 1) * self.total)

    def on_train_batch_end(self, trainer: lightning.Trainer, module: Any, *_: Any) -> None:
        self.bar.update(self._done(module) - self.bar.n)

    def on_validation_end(self, trainer: lightning.Trainer, module: Any) -> None:
        self.bar.set_postfix_str(f"validation {module.scores['nmse_db']:.1f} dB", refresh=False)

    def on_train_end(self, *_: Any) -> None:
        self.bar.close()

    def on_exception(self, *_: Any) -> None:
        self.bar.close()

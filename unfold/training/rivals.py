"""Shows the classical solvers beside the network while it trains, with its error by layer and a few of its codes."""

import time
from pathlib import Path
from typing import Any

import lightning
import numpy as np
import torch
from lightning.pytorch.loggers import TensorBoardLogger
from torch.utils.tensorboard import SummaryWriter

from unfold.evaluation import plots
from unfold.evaluation.baselines import LambdaSearch, best_when_converged, codes_after, converged, errors_by_iteration
from unfold.evaluation.metrics import Meter
from unfold.evaluation.pictures import code_pictures
from unfold.networks.encoding import evaluating
from unfold.problems.restoration import Restoration
from unfold.tensors import cast
from unfold.training.examples import Examples

#: The tag of the chart. TensorBoard overlays the runs that share one, so each solver is a run inside the network's.
CHART = "validation/nmse_db"
#: Drawing the figures takes at most about this share of the time.
DRAWING_SHARE = 0.01
#: The solvers run on as many validation signals as have so many code entries in all.
ENTRIES = 2**18


class Rivals(lightning.Callback):
    def __init__(self, examples: Examples) -> None:
        self.examples = examples
        self.meters = [meter.few(ENTRIES, 2000) for meter in examples.validation if meter.energies.any()]
        self.levels: dict[str, float] = {}
        self.curves: dict[str, list[float]] = {}
        self.pictured: dict[str, torch.Tensor] = {}
        self.writers: dict[Path, SummaryWriter] = {}
        self.next_drawing = 0.0
        self.drawn_at = self.logged_at = -1

    @torch.no_grad()
    def setup(self, trainer: lightning.Trainer, module: Any, stage: str) -> None:
        """Before the clock starts. An image prior's problems have no penalty, and so no classical solver."""
        if isinstance(self.meters[0].problem, Restoration):
            return
        depth = module.network.layers
        rows = [self._solve(meter, depth) for meter in reversed(self.meters)]
        self.levels = {name: float(np.mean([row[name] for row in rows])) for name in rows[0]}

    def _solve(self, meter: Meter, depth: int) -> dict[str, float]:
        """The levels. The curves and the codes that are kept are those of the last call."""
        b = meter.samples.b
        problem = meter.problem
        for solver in ("ista", "fista"):
            if not meter.goal.is_solved:
                problem = problem.with_lam(LambdaSearch(meter.few(), solver).best(depth))
            self.curves[solver] = errors_by_iteration(meter, problem, solver, depth)
        final = converged(best_when_converged(meter, [problem.lam]), b)
        self.pictured = {
            f"FISTA, {depth} iterations": codes_after(problem, "fista", b[:2], depth),
            "FISTA, converged": final[:2],
        }
        levels = {f"{solver}_{depth}_iterations": errors[-1] for solver, errors in self.curves.items()}
        return levels | {"fista_converged": meter.nmse_db(final)}

    def on_train_start(self, trainer: lightning.Trainer, module: Any) -> None:
        self._log(trainer, module, with_network=True)

    def on_validation_end(self, trainer: lightning.Trainer, module: Any) -> None:
        self._log(trainer, module, with_network=False)
        if time.monotonic() >= self.next_drawing:
            self._draw(trainer, module)

    def on_train_end(self, trainer: lightning.Trainer, module: Any) -> None:
        if self.logged_at != trainer.global_step:
            self._log(trainer, module, with_network=True)
        if self.drawn_at != trainer.global_step:
            self._draw(trainer, module)

    def teardown(self, *_: Any, **__: Any) -> None:
        for writer in self.writers.values():
            writer.close()

    def on_exception(self, *_: Any) -> None:
        self.teardown()

    def _log(self, trainer: lightning.Trainer, module: Any, with_network: bool) -> None:
        self.logged_at = trainer.global_step
        step = max(0, trainer.global_step - 1)  # as Lightning counts
        for logger in trainer.loggers:
            if with_network:
                logger.log_metrics({CHART: module.score()["nmse_db"]}, step)
            if not isinstance(logger, TensorBoardLogger):
                logger.log_metrics({f"validation/{name}_db": level for name, level in self.levels.items()}, step)
                continue
            for name, level in self.levels.items():
                folder = Path(logger.log_dir, name)
                if folder not in self.writers:
                    self.writers[folder] = SummaryWriter(str(folder))
                self.writers[folder].add_scalar(CHART, level, step)
                self.writers[folder].flush()

    @torch.no_grad()
    def _draw(self, trainer: lightning.Trainer, module: Any) -> None:
        boards = [logger.experiment for logger in trainer.loggers if isinstance(logger, TensorBoardLogger)]
        if not boards:
            return
        began = time.monotonic()
        meter = self.meters[0]
        network = self.examples.problems.bound(module.network, meter)
        with evaluating(network):
            b = cast(meter.samples.b, network.first_weights.dtype).to(network.first_weights.device)
            errors = [meter.nmse_db(x.cpu()) for x in network.iterates(b)]
        codes = self.pictured | {network.name: network.encode(meter.samples.b[:2])}
        figures = {
            "error_by_layer": plots.errors_so_far({network.name: errors} | self.curves, meter.goal.name),
            "examples": plots.examples(code_pictures(meter, codes)),
        }
        for board in boards:
            for name, figure in figures.items():
                board.add_figure(f"validation/{name}", figure, trainer.global_step, close=False)
        self.drawn_at = trainer.global_step
        self.next_drawing = began + (time.monotonic() - began) / DRAWING_SHARE

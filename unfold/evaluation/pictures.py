"""Examples for the report: the truth and each method's estimate, side by side."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from unfold.datasets.application import Application
from unfold.datasets.source import Source
from unfold.errors import optional
from unfold.evaluation.baselines import best_when_converged, codes_after, converged
from unfold.evaluation.metrics import LIMIT_DB, Meter, decibels
from unfold.networks.network import Network


@dataclass(frozen=True)
class Picture:
    name: str
    #: The reference first, then each estimate.
    panels: dict[str, np.ndarray]
    #: Whether it is an application's picture, which has scores, or just a code.
    measured: bool = False
    photograph: bool = False

    def scores(self) -> dict[str, Any]:
        reference, *_ = self.panels.values()
        return {"name": self.name, "scores": {k: self._score(reference, v) for k, v in list(self.panels.items())[1:]}}

    def _score(self, reference: np.ndarray, estimate: np.ndarray) -> dict[str, float]:
        if not self.photograph:
            return {"nmse_db": float(decibels(np.sum(abs(estimate - reference) ** 2) / np.sum(abs(reference) ** 2)))}
        if np.iscomplexobj(reference):
            reference = abs(reference)
            estimate = abs(estimate)
        peak = float(reference.max()) or 1.0
        estimate = np.nan_to_num(estimate)
        similarity = optional("skimage.metrics", "imaging").structural_similarity(reference, estimate, data_range=peak)
        error = np.mean((estimate - reference) ** 2)
        return {"psnr_db": float(decibels(peak**2 / error)) if error else LIMIT_DB, "ssim": float(similarity)}


def pictures(
    networks: dict[str, Network], source: Source, test: Meter, validation: Meter, fista: dict[str, list[float]]
) -> list[Picture]:
    problem = test.problem
    depth = next(iter(networks.values())).layers
    lams = fista.get("lam", [problem.lam] * depth)[depth - 1 :]
    shallow = problem.with_lam(lams[0])
    encoders: dict[str, Callable[[Tensor], Tensor]] = {
        f"FISTA, {depth} iterations": lambda b: codes_after(shallow, "fista", b, depth)
    }
    if not test.goal.is_solved or isinstance(source, Application):
        deep = best_when_converged(validation, lams[-1:])
        encoders["FISTA, converged"] = lambda b: converged(deep, b)
    encoders |= {name: network.encode for name, network in networks.items()}
    if not isinstance(source, Application):
        return code_pictures(test, {name: encode(test.samples.b[:2]) for name, encode in encoders.items()})
    result = []
    for scene in source.scenes(problem):
        panels = {"truth": scene.truth, source.naive_name: source.reconstruct(problem, scene.measurement, None)}
        panels |= {name: source.reconstruct(problem, scene.measurement, encode) for name, encode in encoders.items()}
        result.append(Picture(scene.name, panels, measured=True, photograph=source.gives_images))
    return result


def code_pictures(meter: Meter, codes: dict[str, Tensor]) -> list[Picture]:
    """The first two references, beside each method's codes for them."""
    panels = {meter.goal.label: meter.reference[:2]}
    panels |= {name: meter.goal.estimate(x, meter.readout) for name, x in codes.items()}
    count = len(meter.reference[:2])
    return [Picture(f"signal {i + 1}", {name: x[i].numpy() for name, x in panels.items()}) for i in range(count)]


def restoration_picture(name: str, networks: dict[str, Network], meter: Meter) -> Picture:
    b = meter.samples.b[:1]
    operator = meter.problem.operator.like(b)
    codes = {"adjoint": operator.adjoint(b)} | {label: network.encode(b) for label, network in networks.items()}
    panels = {label: meter.goal.estimate(x, meter.readout)[0].numpy() for label, x in codes.items()}
    return Picture(name, {"truth": meter.reference[0].numpy(), **panels}, measured=True, photograph=True)

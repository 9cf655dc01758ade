"""How networks fare on many more signals, and on signals unlike their training data."""

import math
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import torch

from unfold.datasets.source import Samples, Source
from unfold.datasets.sparse_coding import Data
from unfold.datasets.sparsity import is_sparse
from unfold.datasets.synthetic import add_noise
from unfold.datasets.targets import TRAINING_TOL, solutions, with_solutions
from unfold.evaluation.baselines import LEAST_GAIN_DB, codes_after
from unfold.evaluation.metrics import Meter, as_curves
from unfold.networks.network import Network
from unfold.problems import LeastSquares

DENSITY_FACTORS = (0.25, 0.5, 1, 1.25, 1.5, 2)
SNRS_DB = (10, 20, 30, 40, 60)
SCALES = (0.1, 0.3, 1, 3, 10)
NOISE_FACTORS = (0.3, 1, 3)
#: Each variation has so many signals, or fewer if they have more code entries in all.
SIGNALS, ENTRIES = 128, 2**16
#: Large codes get fewer fresh signals, so that these fit the memory.
STRESS_ENTRIES = 2**25


def stress(networks: dict[str, Network], source: Source, test: Meter) -> dict[str, dict[str, float]]:
    """The networks on 10,000 fresh signals, since a test set of 1,000 can miss a rare divergence."""
    if not (source.synthetic and source.count("stress")):
        return {}
    count = min(source.count("stress"), max(len(test.samples), STRESS_ENTRIES // math.prod(test.problem.code_shape)))
    samples = source.fresh(test.problem, source.rng("stress"), count)
    assert samples is not None
    if test.goal.is_solved:
        samples = with_solutions(test.problem, samples, TRAINING_TOL)
    meter = replace(test, samples=samples)
    return {label: outcome(network, meter) for label, network in networks.items()}


def outcome(network: Network, meter: Meter) -> dict[str, float]:
    """The errors of `encode`, and how many codes were worse than zero before the network's guard dropped them."""
    worse = 0
    rows = len(meter.few(2**18, 500).samples)
    for first in range(0, len(meter.samples), rows):
        part = replace(meter, samples=meter.samples[first : first + rows])
        *_, unguarded = network.iterates(part.samples.b, guarded=False)
        worse += part.worse_than_zero(unguarded)
    return {"signals": len(meter.samples), **meter.summary(network.encode(meter.samples.b)), "worse_than_zero": worse}


def robustness(
    networks: dict[str, Network], source: Source, test: Meter, fista: dict[str, list[float]]
) -> dict[str, Any]:
    """NMSE as the noise, the density and the scale change, one at a time. For true codes, FISTA's is given too."""
    usual = test.few(ENTRIES, SIGNALS)
    cases: dict[str, dict[float, Samples]] = {}
    has_scale = type(test.problem.loss) is LeastSquares  # labels and counts have none
    if isinstance(source, Data) and source.synthetic:
        densities = [factor * float(np.mean(source.density)) for factor in DENSITY_FACTORS]
        for key, values in (("density", [d for d in densities if d <= 1]), ("snr_db", SNRS_DB)):
            changed = {v: source.but(**{key: v}, test_size=len(usual.samples)) for v in values}
            cases[key] = {v: each.samples(test.problem, "test") for v, each in changed.items()}
    elif has_scale and not test.goal.is_solved:
        cases = _variations(usual, source.rng("stress", 1))
    if has_scale:
        b, truth = usual.samples.b, usual.samples.truth
        cases["scale"] = {s: Samples(b * s, None if truth is None else truth * s) for s in SCALES}

    def errors(key: str, samples: Samples) -> dict[str, float]:
        if test.goal.is_solved:
            samples = replace(samples, solution=solutions(test.problem, samples.b, TRAINING_TOL)[0])
        meter = replace(test, samples=samples)
        row = {name: meter.nmse_db(network.encode(samples.b)) for name, network in networks.items()}
        return row if test.goal.is_solved or key == "scale" else row | {"fista": _retuned_fista(meter, fista)}

    return {
        key: {"values": list(sets), "nmse_db": as_curves(errors(key, samples) for samples in sets.values())}
        for key, sets in cases.items()
    }


def _variations(usual: Meter, rng: np.random.Generator) -> dict[str, dict[float, Samples]]:
    """For any linear operator: a sum of examples is a denser one, and a residual is a sample of the noise."""
    b = usual.samples.b
    truth = usual.reference

    def summed(count: int) -> Samples:
        return Samples(*(torch.stack([values.roll(k, 0) for k in range(count)]).sum(0) for values in (b, truth)))

    denser: dict[float, Samples] = {count: summed(count) for count in (1, 2, 3)}
    if usual.readout is not None:  # the clean signals are then unknown
        noisier = {snr: Samples(add_noise(rng, b, snr), truth) for snr in SNRS_DB[:3]}
        return {"density_factor": denser, "added_noise_db": noisier}  # type: ignore[dict-item]
    operator = usual.problem.operator.like(b)
    noise = b - operator(truth)
    if is_sparse(truth):
        thinned = truth * torch.from_numpy(rng.random(truth.shape[-1:]) < 0.5)
        denser = {0.5: Samples(operator(thinned) + noise * 0.5**0.5, thinned)} | denser
    by_noise = {factor: Samples(b + (factor - 1) * noise, truth) for factor in NOISE_FACTORS}
    return {"density_factor": denser, "noise_factor": by_noise}


def _retuned_fista(meter: Meter, curves: dict[str, list[float]]) -> float:
    """At its best count of iterations on the test, with λ chosen again on these very signals, which favours it."""
    count = 1 + int(np.argmin(np.round(curves["nmse_db"], 1)))
    lam = curves["lam"][count - 1]

    @cache
    def error(place: int) -> float:
        return meter.nmse_db(codes_after(meter.problem.with_lam(lam * 2.0**place), "fista", meter.samples.b, count))

    best = 0
    for direction in (1, -1):
        while abs(best) < 8 and error(best + direction) < error(best) - LEAST_GAIN_DB:
            best += direction
    return error(best)

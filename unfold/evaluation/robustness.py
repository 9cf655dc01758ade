"""How networks fare on many more signals, and on signals unlike their training data."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from unfold.datasets.source import Samples, Source
from unfold.datasets.sparse_coding import Data
from unfold.datasets.targets import TRAINING_TOL, solutions, with_solutions
from unfold.evaluation.metrics import Meter
from unfold.networks.network import Network
from unfold.problems import LeastSquares

DENSITY_FACTORS = (0.25, 0.5, 1, 1.25, 1.5, 2)
SNRS_DB = (10, 20, 30, 40, 60)
SCALES = (0.1, 0.3, 1, 3, 10)
SIGNALS = 128
#: Large codes get fewer fresh signals, so that these fit the memory.
STRESS_ENTRIES = 2**25


def stress(networks: dict[str, Network], source: Source, test: Meter) -> dict[str, dict[str, float]]:
    """The networks on 10,000 fresh signals, since a test set of 1,000 can miss a rare divergence."""
    if not source.synthetic:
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
    for first in range(0, len(meter.samples), 500):
        part = replace(meter, samples=meter.samples[first : first + 500])
        *_, unguarded = network.iterates(part.samples.b, guarded=False)
        worse += part.worse_than_zero(unguarded)
    return {"signals": len(meter.samples), **meter.summary(network.encode(meter.samples.b)), "worse_than_zero": worse}


def robustness(networks: dict[str, Network], source: Source, test: Meter) -> dict[str, Any]:
    """NMSE as the signals' scale changes, and for synthetic data their density and SNR too."""
    if not isinstance(source, Data):
        return {}
    usual = test.samples[:SIGNALS]
    cases: dict[str, dict[float, Samples]] = {}
    if source.synthetic:
        densities = [factor * float(np.mean(source.density)) for factor in DENSITY_FACTORS]
        for key, values in (("density", [d for d in densities if d <= 1]), ("snr_db", SNRS_DB)):
            cases[key] = {v: source.but(**{key: v}, test_size=SIGNALS).samples(test.problem, "test") for v in values}
    if type(test.problem.loss) is LeastSquares:  # labels and counts have no scale
        cases["scale"] = {s: Samples(usual.b * s, None if usual.truth is None else usual.truth * s) for s in SCALES}

    def errors(samples: Samples) -> list[float]:
        if test.goal.is_solved:
            samples = replace(samples, solution=solutions(test.problem, samples.b, TRAINING_TOL)[0])
        return [replace(test, samples=samples).nmse_db(network.encode(samples.b)) for network in networks.values()]

    result = {}
    for key, sets in cases.items():
        by_network = np.transpose([errors(samples) for samples in sets.values()]).tolist()
        result[key] = {"values": list(sets), "nmse_db": dict(zip(networks, by_network, strict=True))}
    return result

"""Trains the networks in checkpoints/, on the project's own seeded 250×500 dictionary.

Usage: python scripts/make_checkpoints.py [NAME ...]
"""

import sys
from pathlib import Path

import unfold

RECIPES = {
    "lfista": (unfold.Data(), "lasso"),
    "ladmm": (unfold.Data(), "lasso"),
    "alista": (unfold.Data(snr_db=None), "truth"),
    "lfista_adaptive": (unfold.Data(density=[0.03, 0.17], snr_db=[20, 60]), "truth"),
}

if __name__ == "__main__":
    for name in sys.argv[1:] or RECIPES:
        data, target = RECIPES[name]
        network = unfold.train(data, name, target=target, evaluation=False).network
        unfold.save(network, Path(__file__).parent.parent / "checkpoints" / f"{name}.safetensors")
        print(f"{name}: {network.provenance['validation_nmse_db']:.1f} dB on validation data")

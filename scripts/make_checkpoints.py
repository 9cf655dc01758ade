"""Trains the networks in checkpoints/. Those for one dictionary get the project's own seeded 250×500.

Usage: python scripts/make_checkpoints.py [NAME ...] | image_prior[_2] FOLDER
       python scripts/make_checkpoints.py blind_denoiser FOLDER COLOUR_FOLDER MATERIAL_FOLDER
"""

import sys
import tempfile
from pathlib import Path

from refine_denoiser import refine

import unfold
from unfold.cli import main
from unfold.networks.saving import leave_out_shared

RECIPES = {
    "lfista": (unfold.Data(), "lasso"),
    "ladmm": (unfold.Data(), "lasso"),
    "alista": (unfold.Data(snr_db=None), "truth"),
    "lfista_adaptive": (unfold.Data(density=[0.03, 0.17], snr_db=[20, 60]), "truth"),
}


def from_presets(*stages: list[str]) -> unfold.Network:
    """Each stage goes on from the one before."""
    with tempfile.TemporaryDirectory() as folder:
        for number, keys in enumerate(stages):
            start = [f"checkpoint={folder}/{number - 1}"] * bool(number)
            if main(["train", *keys, *start, "evaluation.enabled=false", f"out={folder}/{number}"]):
                raise SystemExit(1)
        return unfold.load(f"{folder}/{number}")


def with_half_filters(network: unfold.Network) -> unfold.Network:
    """Their file is half as large, and loads in single precision."""
    for bank in network.filters():
        bank.data = bank.data.half() if bank.dim() > 1 else bank.data
    return network


def trained(name: str) -> unfold.Network:
    if name in RECIPES:
        data, target = RECIPES[name]
        return unfold.train(data, name, target=target, evaluation=False).network
    if name == "image_prior":
        stages = [["experiment=image_prior"], ["experiment=image_schedules"]]
        stages += [["experiment=image_refinement", f"data.task={task}"] for task in ("deblur", "mri")]
        return from_presets(*([*keys, f"data.images={sys.argv[2]}"] for keys in stages))
    if name == "image_prior_2":
        keys = ["experiment=image_retuning", f"data.images={sys.argv[2]}"]
        stages = [[f"data.task={task}"] for task in ("fourier", "image_cs", "inpaint", "deblur")]
        stages.append(["data.task=general", "data.size=64", "trainer.max_steps=3300"])
        return from_presets(*([*keys, *stage] for stage in stages))
    if name == "blind_denoiser":
        data = dict(zip(("images", "colour_images", "material_images"), sys.argv[2:], strict=True), held_out=40)
        keys = [f"model={name}", "model.extra_blocks=1", "model.fine_blocks=1", "training.batch_size=10"]
        keys += ["trainer.max_time=null", "trainer.max_steps=100000"]
        network = from_presets([*keys, *(f"data.{key}={value}" for key, value in data.items())])
        refine(network.pyramid, data, steps=16000)
        return with_half_filters(network)
    return from_presets([f"experiment={name}"])


if __name__ == "__main__":
    names = sys.argv[1:2] if {"image_prior", "image_prior_2", "blind_denoiser"} & {*sys.argv} else sys.argv[1:]
    for name in names or [*RECIPES, "any_lasso", "any_recovery"]:
        network = trained(name)
        path = Path(__file__).parent.parent / "checkpoints" / f"{name}.safetensors"
        unfold.save(network, path)
        if name == "image_prior_2":
            leave_out_shared(path, "image_prior")
        print(f"{name}: {network.provenance['validation_nmse_db']:.1f} dB on validation data")

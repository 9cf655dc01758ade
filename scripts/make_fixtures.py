"""Records a tiny trained model of each network, with its output, in tests/fixtures/format_N.

The files stand for those that users have stored, so the script only adds what is missing.
Usage: python scripts/make_fixtures.py
"""

import shutil
import tempfile
from pathlib import Path

import lightning
import numpy as np
import yaml

import unfold
from unfold import problems
from unfold.applications import source_from
from unfold.networks.registry import NETWORKS
from unfold.networks.saving import FORMAT_VERSION

FOLDER = Path(__file__).parent.parent / "tests" / "fixtures" / f"format_{FORMAT_VERSION}"
SIZES = {"train_size": 64, "validation_size": 16, "test_size": 3}
DATA = unfold.Data(m=8, n=16, density=0.15, **SIZES)
A = DATA.problem(0.1).operator.matrix
QUIET = {"enable_progress_bar": False}
SETTINGS = {"layers": 3, "evaluation": False, "training": {"batch_size": 8}}


def application(kind: str, **keys: object) -> dict:
    return {"data": source_from({"kind": kind, **keys, **SIZES}), "target": "truth"}


IMAGE_LAYERS = ("learned_prox", "ista_net", "fista_net")
AGAIN = ("lista", "lfista", "deblur")
CASES = {
    **{name: {"model": name, "target": "lasso" if kind.solves_lasso else "truth"} for name, kind in NETWORKS.items()},
    "conv_lfista": {},
    "blind_denoiser": {},
    "posterior": application("thin_beds", length=24) | {"model": "posterior", "channels": 2, "entries": 24},
    "posterior_snapshots": application("directions", sensors=4, directions=8, snapshots=2)
    | {"model": "auto", "channels": 2},
    "variances": application("emitters", size=4, zoom=2) | {"model": "variances", "channels": 2, "block": 2},
    **{name: application("ct", size=8, angles=4) | {"model": name, "channels": 2} for name in IMAGE_LAYERS},
    "lista_complex": {"model": "lista", "data": DATA.but(complex=True)},
    "any_lasso_coupled": {"model": "any_lasso", "coupled": True, "warm_dual": True},
    "any_recovery_angles": {"model": "any_recovery", "target": "truth", "angles": True},
    "alista_truth": {"model": "alista", "target": "truth"},
    "lista_untied": {"model": "lista", "tied": False},
    "lfista_matrices": {"matrices": True},
    "unequal_columns": {"problem": unfold.Lasso(A.numpy() * np.geomspace(0.3, 3, 16), 0.1)},
    "complex": {"data": DATA.but(complex=True)},
    "poisson_groups": {"problem": unfold.Problem(A, problems.Poisson(), problems.GroupLasso(4), 0.3)},
    "patches": application("patches", size=4, atoms=25),
    "image_cs": application("image_cs", size=4, ratio=0.5),
    "deblur": application("deblur", size=6, blur=0.5),
    "mri": application("mri", size=8, coil_count=2, acceleration=2),
    "mri_csc": application("mri_csc", size=8, coil_count=2, acceleration=2, phase_smoothness=0.1),
    "interferometry": application("interferometry", size=8, antennas=4),
    "scattering": application("scattering", size=16),
    "matrix_completion": application("matrix_completion", size=6, rank=1),
}


def record(name: str, data: unfold.Data = DATA, **case: object) -> None:
    network = unfold.train(data, trainer=QUIET | {"max_steps": 30}, **SETTINGS, **case).network
    b = data.samples(network.problem, "test").b.numpy()
    recorded = {"b": b, "x": network.encode(b)}
    if network.name.startswith("any"):  # stored as the shipped ones are
        recorded["A"] = A.numpy()
        network.bind(None)
    unfold.save(network, FOLDER / f"{name}.safetensors")
    np.savez(FOLDER / f"{name}.npz", **recorded)


def record_prior(name: str) -> None:
    images = source_from({"kind": "images", "size": 16, "task": ["denoise", "inpaint"], "validation_size": 1})
    options = {"layers": 2, "channels": 8, "context": 2, "evaluation": False}
    network = unfold.train(images, name, trainer=QUIET | {"max_steps": 20}, **options).network
    b = np.tri(12, 14) + np.random.default_rng(0).normal(0, 0.05, (12, 14))
    mask = np.random.default_rng(1).random(b.shape) < 0.6
    unfold.save(network, FOLDER / f"{name}.safetensors")
    np.savez(FOLDER / f"{name}.npz", b=b, mask=mask, x=unfold.imaging.inpaint(b, mask, 0.05, checkpoint=network))


def record_denoiser(name: str) -> None:
    data = source_from({"kind": "camera", "size": 16, "validation_size": 1})
    network = unfold.train(data, name, trainer=QUIET | {"max_steps": 20}, channels=2, evaluation=False).network
    case = data.case(data.problem(1), "test", data.rng("test"), 1)
    unfold.save(network, FOLDER / f"{name}.safetensors")
    np.savez(FOLDER / f"{name}.npz", b=case.samples.b, x=network.on(case.problem).encode(case.samples.b))


class Snapshot(lightning.Callback):
    """Copies the run as a kill at step 60 would leave it."""

    def __init__(self, run: Path) -> None:
        self.run = run

    def on_train_batch_end(self, trainer: lightning.Trainer, *_: object) -> None:
        if trainer.global_step == 60:
            shutil.copytree(self.run, FOLDER / "interrupted_run", ignore=shutil.ignore_patterns(".*"))
            path = FOLDER / "interrupted_run" / "config.yaml"
            config = yaml.safe_load(path.read_text())
            del config["trainer"]["callbacks"]
            path.write_text(yaml.safe_dump(config, sort_keys=False))


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    for name, case in CASES.items():
        # An earlier format's file already proves that a network opens, unless the network has changed since.
        is_stored = any(FOLDER.parent.glob(f"*/{name}.safetensors")) and name not in AGAIN
        if not (is_stored or (FOLDER / f"{name}.safetensors").exists()):
            {"conv_lfista": record_prior, "blind_denoiser": record_denoiser}.get(name, record)(name, **case)
    if not (FOLDER / "interrupted_run").exists():
        with tempfile.TemporaryDirectory() as run:
            trainer = {
                "max_steps": 100,
                "logger": False,
                "enable_progress_bar": False,
                "callbacks": [Snapshot(Path(run))],
            }
            network = unfold.train(DATA, trainer=trainer, out=run, seed=2, **SETTINGS).network
            unfold.save(network, FOLDER / "finished_run" / "model.safetensors")

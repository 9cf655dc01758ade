"""Small problems, and references written in NumPy from the textbook formulas."""

import numpy as np
import torch
from scipy.ndimage import gaussian_filter

import unfold

FUSED = ["lfista", "step_lista", "alista", "ladmm", "lfista_adaptive"]
SMALL = {"m": 32, "n": 64, "train_size": 2000, "validation_size": 200, "test_size": 200}
TINY_KEYS = (
    "data.m=12 data.n=24 data.train_size=200 data.validation_size=32 data.test_size=32 model.layers=4 "
    "training.batch_size=16 trainer.enable_progress_bar=false"
)


def quick_train(data, model="lfista", steps=80, layers=8, evaluation=False, trainer=None, **options):
    trainer = {"max_steps": steps, "enable_progress_bar": False, **(trainer or {})}
    return unfold.train(data, model, layers=layers, trainer=trainer, evaluation=evaluation, **options)


def sparse_problem(rng, m=20, n=40, count=6, density=0.15):
    A = rng.normal(size=(m, n))
    A /= np.linalg.norm(A, axis=0)
    x = rng.normal(size=(count, n)) * (rng.random((count, n)) < density)
    return A, x @ A.T + 0.01 * rng.normal(size=(count, m))


def lasso_objective(A, b, lam, x):
    return ((x @ A.T - b) ** 2).sum(-1) / 2 + lam * abs(x).sum(-1)


def lasso_gap(A, b, lam, x):
    A, b, x = (np.asarray(values, float) for values in (A, b, x))
    residual = b - x @ A.T
    dual = residual * (lam / np.maximum(abs(residual @ A).max(-1, keepdims=True), lam))
    primal = lasso_objective(A, b, lam, x)
    return (primal - (dual * b).sum(-1) + (dual**2).sum(-1) / 2) / np.maximum(primal, 1e-300)


def textbook_iterates(A, b, lam, iterations, momentum):
    """ISTA or FISTA as Beck and Teboulle state them."""
    L, t = np.linalg.norm(A, 2) ** 2, 1.0
    x = y = np.zeros((len(b), A.shape[1]))
    for _ in range(iterations):
        v = y - (y @ A.T - b) @ A / L
        x, previous = np.sign(v) * np.maximum(abs(v) - lam / L, 0), x
        following = (1 + np.sqrt(1 + 4 * t * t)) / 2
        y, t = x + momentum * (t - 1) / following * (x - previous), following
        yield x


def nmse_db(estimate, reference):
    estimate, reference = np.asarray(estimate), np.asarray(reference)
    return 10 * np.log10(float((abs(estimate - reference) ** 2).sum() / (abs(reference) ** 2).sum()) + 1e-300)


def perturbed(network, size=0.1):
    """The network with every parameter moved off its start, so that each term of a layer matters."""
    generator = torch.Generator().manual_seed(0)
    with torch.no_grad():
        for parameter in network.parameters():
            parameter += torch.rand(parameter.shape, generator=generator) * (size if parameter.dim() < 2 else 1e-3)
    return network


def same_weights(first, second):
    first, second = unfold.load(first).state_dict(), unfold.load(second).state_dict()
    return first.keys() == second.keys() and all(torch.equal(first[name], second[name]) for name in first)


def psnr(image, clean):
    return 10 * np.log10(255**2 / np.mean((image - clean.astype(float)) ** 2))


def grain(rng, shape):
    smooth = gaussian_filter(rng.normal(size=shape), 0.8, axes=(0, 1))
    return 8 * smooth / smooth.std()


def notes(caplog):
    return [record.getMessage() for record in caplog.records if record.name == "unfold"]

"""The progress bar of the imaging tasks."""

import numpy as np
import pytest
from skimage import data
from tqdm import tqdm

from helpers import grain
from unfold import imaging, problems


@pytest.mark.parametrize("task", ["inpaint", "image_cs", "weights"])
def test_the_bar_is_not_full_before_the_last_reconstruction(rng, monkeypatch, task):
    shares = []
    monkeypatch.setattr(tqdm, "update", lambda bar, pixels: shares.append(pixels / bar.total))
    noisy, matrix = data.camera()[40:88, 150:198] + rng.normal(0, 10, (48, 48)), rng.normal(size=(128, 256))
    if task == "inpaint":
        imaging.inpaint(noisy, rng.random((48, 48)) < 0.9)
    elif task == "weights":
        weights = rng.uniform(0.5, 1, (40, 40))
        imaging.reconstruct(weights * noisy[:40, :40], problems.Mask(weights))
    else:
        imaging.image_cs(noisy.reshape(3, 16, 3, 16).swapaxes(1, 2).reshape(3, 3, 256) @ matrix.T, matrix)
    assert 0.9 < sum(shares) < 1.2


@pytest.mark.parametrize("kind", ["white", "grey", "colour", "photon"])
def test_the_bar_fills_only_with_the_last_pass(rng, monkeypatch, kind):
    clean = np.tile(np.linspace(10, 200, 128), (128, 1))
    noisy = {
        "white": clean + rng.normal(0, 8, clean.shape),
        "grey": clean + grain(rng, clean.shape),
        "colour": clean[..., None] + grain(rng, (128, 128, 3)),
        "photon": rng.poisson(clean).astype(float),
    }[kind]
    shares = []
    monkeypatch.setattr(tqdm, "update", lambda bar, pixels: shares.append(pixels / bar.total))
    imaging.denoise(noisy)
    assert sum(shares) == pytest.approx(1)


@pytest.mark.parametrize("kind", ["clipped", "photon"])
def test_the_bar_counts_the_pass_before_deblurring(rng, monkeypatch, kind):
    clean = np.tile(np.linspace(5, 250, 128), (128, 1))
    noisy = rng.normal(clean, 20).clip(0, 255) if kind == "clipped" else rng.poisson(clean).astype(float)
    shares = []
    monkeypatch.setattr(tqdm, "update", lambda bar, pixels: shares.append(pixels / bar.total))
    totals = []
    for noise in (None, 20):  # the margins count too, so neither is just 1
        shares.clear()
        imaging.deblur(noisy, np.ones((3, 3)) / 9, noise)
        totals.append(sum(shares))
    assert totals[0] == pytest.approx(totals[1], abs=0.02)

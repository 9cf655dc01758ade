"""Known skies, seen by a simulated array with random gains."""

from itertools import combinations
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from scipy import ndimage, signal

from unfold import imaging
from unfold.imaging.visibilities import closure_chi_squared, read_visibilities

SIZE, FIELD = 32, 144
NORTH, EAST = ((SIZE - 1) / 2 - np.indices((SIZE, SIZE))) * FIELD / SIZE


def blob(north, east, width):
    return np.exp(-((NORTH - north) ** 2 + (EAST - east) ** 2) / (2 * width**2))


SKIES = {"disc": 1.0 * (np.hypot(NORTH, EAST) < 24), "double": blob(8, 12, 5) + 0.5 * blob(-16, -20, 5)}


def observe(sky, rng, gains=True):
    """Writes sky.csv, and returns the true visibility of each line."""
    places = rng.normal(0, 1.8e9, (7, 2)) @ [1, 1j]
    lines, values = ["#time(UTC),T1,T2,U(lambda),V(lambda),Iamp(Jy),Iphase(d),Isigma(Jy)"], []
    for hour in np.arange(0, 8, 0.7):
        gain = rng.normal(1, 0.05, 7) * np.exp(2j * np.pi * rng.random(7)) if gains else np.ones(7)
        for pair in combinations(range(7), 2):
            i, j = rng.permutation(pair)
            baseline = (places[i] - places[j]) * np.exp(2j * np.pi * hour / 24)
            turns = (baseline.real * EAST + baseline.imag * NORTH) * np.radians(1 / 3600e6)
            values.append(0.6 * np.sum(sky * np.exp(2j * np.pi * turns)) / sky.sum())
            seen = values[-1] * gain[i] * gain[j].conj() + rng.normal(0, 0.003, 2) @ [1, 1j]
            lines.append(f"{hour},S{i},S{j},{baseline.real},{baseline.imag},{abs(seen)},{np.angle(seen, True)},0.003")
    Path("sky.csv").write_text("\n".join(lines))


def likeness(image, sky):
    """The correlation at the best shift, since gains hide the position."""
    image, sky = (ndimage.gaussian_filter(each, 1) for each in (image, sky))
    return signal.correlate(image, sky).max() / np.linalg.norm(image) / np.linalg.norm(sky)


@pytest.mark.parametrize("name", SKIES)
def test_a_sky_comes_back_as_what_it_is(rng, name):
    observe(SKIES[name], rng)
    sky = imaging.interferometry("sky.csv", size=SIZE, starts=4)
    others = [SKIES["double"][::-1, ::-1], 1.0 * (abs(np.hypot(NORTH, EAST) - 20) < 5)]
    assert likeness(sky.image, SKIES[name]) > max(0.97, *(likeness(sky.image, other) for other in others))
    assert sky.image.min() >= 0 and sky.image.sum() == pytest.approx(0.6, abs=0.06)
    assert sky.chi_squared < 2 and sky.closure_chi_squared < 2


def test_gains_do_not_change_the_closure_phases(rng):
    observe(SKIES["double"], rng)
    data = read_visibilities(Path("sky.csv"))
    turns = (np.outer(data.u, EAST) + np.outer(data.v, NORTH)) * np.radians(1 / 3600e6)
    true = np.exp(2j * np.pi * turns) @ SKIES["double"].ravel()
    assert 0.7 < closure_chi_squared(data, true) < 1.3 < 50 < closure_chi_squared(data, true.conj())


def test_the_command_writes_arrays_fits_and_pictures(cli, refused, rng):
    observe(SKIES["double"], rng)
    for output in ("x.npy", "x.fits", "x.png"):
        result = cli(f"reconstruct task=interferometry input=sky.csv output={output} size=16 starts=1")
        assert result.code == 0 and "closure phases" in result.out and Path(output).exists()
    values, header = fits.getdata("x.fits", header=True)
    np.testing.assert_allclose(values[::-1], np.load("x.npy"))
    assert header["CDELT2"] * 3600e6 == pytest.approx(9) and header["CDELT1"] < 0
    refused("reconstruct task=interferometry input=sky.csv output=x.npy field=1e6", "fringes")
    Path("other.csv").write_text("1,2,3\n4,5,6\n")
    refused("reconstruct task=interferometry input=other.csv output=x.npy", "3 columns")

"""`recover` on complex data, on snapshots and under a blur."""

import numpy as np
import pytest

import unfold


def nmse(x, truth):
    return 10 * np.log10((abs(x - truth) ** 2).sum() / (abs(truth) ** 2).sum())


def normal(rng, shape, is_complex):
    return rng.normal(size=shape) + (1j * rng.normal(size=shape) if is_complex else 0)


@pytest.mark.parametrize("is_complex, snapshots, nonzeros", [(True, 1, 6), (True, 6, 14), (False, 6, 14)])
@pytest.mark.parametrize("noise", [0, 0.03])
def test_it_is_near_least_squares_on_the_true_support(rng, is_complex, snapshots, nonzeros, noise):
    A = normal(rng, (30, 60), is_complex)
    supports = rng.random((10, 60)).argsort(1) < nonzeros
    truth = normal(rng, (10, snapshots, 60), is_complex) * supports[:, None]
    b = truth @ A.T + noise * normal(rng, (10, snapshots, 30), is_complex)
    oracle = np.stack([signal @ np.linalg.pinv(A * kept).T for signal, kept in zip(b, supports, strict=True)])
    x, failed = unfold.recover(A, b, joint=snapshots > 1, return_failed=True)
    assert nmse(x, truth) < max(nmse(oracle, truth) + 2, -100)
    assert failed.shape == ((10,) if snapshots > 1 else (10, 1)) and not failed.any()


def test_dense_complex_codes_are_flagged(rng):
    A = normal(rng, (30, 60), True)
    assert unfold.recover(A, normal(rng, (10, 60), True) @ A.T, return_failed=True)[1].all()


def test_spikes_under_a_blur(rng):
    A = np.exp(-0.5 * ((np.arange(80)[:, None] - np.arange(80)) / 1.5) ** 2)
    truth = np.eye(80)[rng.integers(10, 30, 6)] + 2 * np.eye(80)[rng.integers(50, 70, 6)]
    assert nmse(unfold.recover(A, truth @ A.T + 0.005 * rng.normal(size=(6, 80))), truth) < -35

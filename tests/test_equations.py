"""Networks against their equations, stated again in NumPy for one signal at a time."""

import numpy as np
import pytest
import torch

import unfold
from helpers import perturbed, sparse_problem

LAYERS = 6


def soft(v, threshold):
    return np.sign(v) * np.maximum(abs(v) - threshold, 0)


def rms(v):
    return np.sqrt(np.mean(v**2))


def lamp(A, b, network, learned):
    B = network.weights[0].detach().numpy().T
    x, v, last_gain = np.zeros(A.shape[1]), 0 * b, 0
    for gain, threshold in zip(learned["gain"], learned["threshold"], strict=True):
        v = b - A @ x + min(last_gain * np.count_nonzero(x) / len(b), 0.9) * v
        x = gain * soft(x + B @ v, threshold * rms(v))
        last_gain = gain
    return x


def with_support_selection(A, b, matrices, learned):
    x = np.zeros(A.shape[1])
    for k, (W, step, threshold) in enumerate(zip(matrices, learned["step"], learned["threshold"], strict=True), 1):
        v = x + step * W.T @ (b - A @ x)
        trusted = np.argsort(-abs(v))[: max(1, round(min(0.012 * k, 0.13) * len(x)))]
        x = soft(v, threshold)
        x[trusted] = np.where(abs(v[trusted]) > threshold, v[trusted], 0)
    return x


def lista_cpss(A, b, network, learned):
    return with_support_selection(A, b, network.weights.detach().numpy(), learned)


def alista(A, b, network, learned):
    W = np.linalg.solve(A @ A.T, A)
    np.testing.assert_allclose(network.weights[0], W / np.diag(W.T @ A), atol=0.02)  # but for a small ridge
    return with_support_selection(A, b, [network.weights[0].numpy()] * LAYERS, learned)


def lfista_adaptive(A, b, network, learned):
    m, n = A.shape
    x = x_before = z = np.zeros(n)
    divergence = 0
    for k in range(LAYERS):
        linear = A.T @ np.linalg.inv(A @ A.T + learned["ridge"][k] * np.eye(m))
        z = n / np.trace(linear @ A) * linear @ (b - A @ x) + learned["onsager"][k] * divergence * z
        v = x + learned["momentum"][k] * (x - x_before) + learned["step"][k] * z
        low, knee = learned["threshold"][k] * rms(z), learned["knee"][k]
        x_before = x
        x = np.where(abs(v) > knee * low, v, knee / (knee - 1) * soft(v, low))
        divergence = min(np.where(abs(v) > knee * low, 1, knee / (knee - 1) * (abs(v) > low)).sum() / m, 0.9)
    return x


@pytest.mark.parametrize("statement", [lamp, lista_cpss, alista, lfista_adaptive])
def test_a_network_is_its_equations(rng, statement):
    A, signals = sparse_problem(rng, 40, 80, density=0.1)
    network = unfold.Network.named(statement.__name__, unfold.Lasso(A, 0.05), layers=LAYERS, target="truth")
    network = perturbed(network).double()
    learned = {name: values.detach().numpy() for name, values in network.learned().items()}
    expected = np.array([statement(A, b, network, learned) for b in signals])
    assert expected.any(1).all()
    np.testing.assert_allclose(network(torch.tensor(signals)).detach(), expected, atol=1e-8)
    np.testing.assert_allclose(network.encode(signals), expected, atol=1e-6)

"""PyTorch's global switches, and NumPy's scalars, change no result."""

from contextlib import contextmanager

import numpy as np
import pytest
import torch
from sklearn.decomposition import SparseCoder

import unfold
from unfold import problems as p
from unfold.imaging.prior_solver import prior_of
from unfold.sklearn import LearnedSparseCoder

pytestmark = pytest.mark.filterwarnings("ignore")
A = np.random.default_rng(0).normal(size=(12, 20)) / 3
B = np.random.default_rng(1).normal(size=(16, 12)).astype("f")
QUICK = {"max_steps": 2, "enable_progress_bar": False}


def trained(model, layers=2, seed=0, size=40):
    data = unfold.Data(dictionary=A, train_size=size, validation_size=size, test_size=size)
    return unfold.train(data, model, layers=layers, seed=seed, trainer=QUICK, evaluation=False).network


CALLS = {
    "solve": lambda: unfold.solve(unfold.Lasso(A, 0.1), B).x,
    "groups": lambda: unfold.solve(unfold.Problem(A, penalty=p.GroupLasso(4), lam=0.1), B, "fista").x,
    "wavelet": lambda: (
        unfold.solve(unfold.Problem(p.Mask(B > 0), penalty=p.TransformL1(p.Wavelet(B.shape)), lam=0.1), B).x
    ),
    "recover": lambda: unfold.recover(A, B),
    "forward": lambda: unfold.Network.named("ladmm", unfold.Lasso(A, 0.1), layers=2)(torch.from_numpy(B)).detach(),
    "layer": lambda: unfold.SparseCoding(A, lam=0.5)(B).detach(),
    "train": lambda: trained("lfista").encode(B),
    "denoise": lambda: unfold.imaging.denoise(np.tile(B, (3, 4))),
    "inpaint": lambda: unfold.imaging.inpaint(B, B > -1),
}


@contextmanager
def in_double():
    torch.set_default_dtype(torch.float64)
    try:
        yield
    finally:
        torch.set_default_dtype(torch.float32)


@pytest.mark.parametrize("call", CALLS)
def test_results_are_the_same_under_each_switch(call):
    usual = CALLS[call]()
    for switch in (torch.autocast("cpu"), in_double(), torch.device("meta")):
        with switch:
            result = CALLS[call]()
        np.testing.assert_allclose(result, usual, atol=1e-5, err_msg=str(switch))


@pytest.mark.parametrize("name", ["ladmm", "any_lasso"])
def test_compile(name):
    network = unfold.Network.named(name, unfold.Lasso(A, 0.1), layers=2)
    b = torch.from_numpy(B)
    torch.testing.assert_close(torch.compile(network, backend="eager")(b), network(b), atol=1e-4, rtol=0)


def test_the_prior_follows_the_image_and_the_users_network_stays():
    own = unfold.load("image_prior")
    for checkpoint in (None, own):
        assert next(prior_of(checkpoint, torch.ones(8, 8, device="meta")).parameters()).is_meta
    assert next(own.parameters()).is_cpu


@pytest.mark.parametrize(
    "call",
    [
        lambda whole, real: unfold.solve(unfold.Lasso(A, real(0.5)), B, "fista", tol=real(0.125), max_iter=whole(9)).x,
        lambda whole, real: unfold.solve(unfold.Problem(A, penalty=p.GroupLasso(whole(4), real(1))), B).x,
        lambda whole, real: unfold.solve(unfold.Problem(A, penalty=p.ElasticNet(real(0.5))), B).x,
        lambda whole, real: unfold.imaging.reconstruct(B[0], A, real(0.5), shape=(whole(4), whole(5))),
        lambda whole, real: unfold.learn_dictionary(B, whole(4), lam=real(0.5), max_steps=whole(3), seed=whole(1)),
        lambda whole, real: trained("lfista", whole(2), whole(1), whole(40)).encode(B, real(0.125)),
    ],
)
def test_numpy_scalars_work_as_pythons(call):
    np.testing.assert_allclose(call(np.int64, np.float32), call(int, float), atol=1e-6)


def test_the_coder_solves_the_lasso_and_follows_set_params():
    coder = LearnedSparseCoder(A.T, transform_alpha=0.1, layers=2, max_steps=2).fit(B)
    peer = SparseCoder(A.T, transform_algorithm="lasso_cd", transform_alpha=0.1, transform_max_iter=10**5)
    for changes in ({}, {"transform_alpha": 0.5}, {"positive_code": True}, {"dictionary": A.T[::2]}):
        right = peer.set_params(**changes).transform(B.astype(float))
        np.testing.assert_allclose(coder.set_params(**changes).transform(B), right, atol=0.01)

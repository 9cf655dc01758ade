"""Functions that are convolutions run by FFT. The references are the functions themselves, and their matrices."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.nn import functional

import unfold
from helpers import nmse_db, quick_train
from unfold import problems as p
from unfold.networks.warm_start import WarmStart
from unfold.problems.filtering import filtering_of
from unfold.problems.lines import lines_of


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


def matrix_of(function, shape):
    return function(torch.eye(int(np.prod(shape)), dtype=torch.float64).reshape(-1, *shape)).flatten(1).T


def blur(kernel, edge="constant", stride=1, margin=None):
    pads = [side // 2 if margin is None else margin for side in kernel.shape[::-1] for _ in range(2)]
    convolve = getattr(functional, f"conv{kernel.dim()}d")
    return lambda x: convolve(functional.pad(x[:, None], pads, edge), kernel.to(x)[None, None], stride=stride)[:, 0]


@given(
    st.sampled_from([((31,), (6,)), ((24,), (7,)), ((14, 18), (3, 5)), ((20, 6), (7, 1)), ((8, 10, 12), (3, 3, 3))]),
    st.sampled_from(["constant", "reflect", "replicate", "valid"]),
    st.sampled_from([1, 2]),
)
def test_a_convolution_is_found_with_any_edges_and_strides(sizes, edge, stride):
    shape, size = sizes
    generator = torch.Generator().manual_seed(0)
    kernel = torch.randn(size, generator=generator)
    function = blur(kernel, "constant", stride, 0) if edge == "valid" else blur(kernel, edge, stride)
    operator = p.Linear(function, shape)
    x, y = (torch.randn(2, *each, generator=generator) for each in (shape, operator.output_shape))
    A = matrix_of(function, shape).float()
    assert filtering_of(operator) is not None
    torch.testing.assert_close(operator.like(x)(x).flatten(1), x.flatten(1) @ A.T, atol=1e-4, rtol=0)
    torch.testing.assert_close(operator.like(x).adjoint(y).flatten(1), y.flatten(1) @ A, atol=1e-4, rtol=0)


@pytest.mark.parametrize("stride", [1, 2, 3])
def test_a_circular_one_has_an_exact_inverse(stride):
    function = blur(torch.randn(3, 5), "circular", stride)
    operator = p.Linear(function, (12, 18))
    A, y = matrix_of(function, (12, 18)), torch.randn(1, *operator.output_shape).double()
    expected = torch.linalg.solve(A.T @ A + 0.1 * torch.eye(216), A.T @ y.flatten())
    torch.testing.assert_close(
        filtering_of(operator).inverse(y, torch.tensor(0.1)).flatten(), expected, atol=1e-5, rtol=0
    )


def test_a_map_that_is_nearly_a_convolution_is_not_taken_for_one():
    function, gains = blur(torch.rand(7)), torch.ones(40)
    gains[3] = 1.001
    assert filtering_of(p.Linear(lambda x: function(x) * gains.to(x), (40,))) is None
    assert filtering_of(p.Linear(torch.nn.Conv1d(1, 1, 7, padding=3, bias=False), (1, 40))) is None  # it learns


def test_a_kernel_that_is_changed_later_is_followed():
    kernel, b = torch.rand(7), torch.randn(3, 40)
    network = unfold.Network.named("lfista", unfold.Lasso(p.Linear(blur(kernel), (40,)), 0.1), layers=4)
    before = network.encode(b)
    kernel.neg_()
    torch.testing.assert_close(network.encode(b), -before, atol=1e-4, rtol=0)


@pytest.mark.parametrize(("extra_axes", "words"), [((), "dot test"), ((None,), "gives shape")])
def test_a_wrong_adjoint_of_a_convolution_is_still_refused(extra_axes, words):
    function = blur(torch.arange(1.0, 8))
    operator = p.Linear(function, (40,), adjoint=lambda y: function(y)[(..., *extra_axes)])
    with pytest.raises(unfold.InputError, match=words):
        unfold.solve(unfold.Lasso(operator, 0.1), torch.randn(40))


@pytest.mark.parametrize(("edge", "stride"), [("constant", 1), ("constant", 2), ("circular", 2)])
def test_a_warm_start_on_the_ring_solves_the_lasso(edge, stride):
    operator = p.Linear(blur(torch.rand(3, 5), edge, stride), (12, 16))
    b = torch.randn(1, *operator.output_shape)
    problem = unfold.Problem(operator, lam=0.1 * operator.adjoint(b).abs().max().item())
    x = WarmStart(500, 0.1, nonnegative=False, spectral=True).codes(operator.like(b), b)
    assert problem.objective(x, b) < 1.001 * problem.objective(unfold.solve(problem, b).x, b)


def test_auto_beats_fista_on_a_blur_that_is_too_large_to_factor(monkeypatch):
    monkeypatch.setattr("torch.linalg.svd", lambda matrix, **_: small_svd(matrix))
    bell = torch.exp(-(torch.arange(-4.0, 5) ** 2) / 4)
    operator = p.Linear(blur(bell[:, None] * bell), (32, 32))
    codes = torch.rand(44, 32, 32) * (torch.rand(44, 32, 32) < 0.02)
    data = unfold.Data(operator=operator, codes=codes[:40], snr_db=40)
    network = quick_train(data, "auto", steps=10, target="truth", layers=2, channels=4).network
    b = operator(codes[40:])
    fista = (unfold.solve(unfold.Problem(operator, lam=lam), b, "fista", 0, 200).x for lam in (0.01, 0.03, 0.1))
    assert network.options["spectral"]
    assert nmse_db(network.encode(b), codes[40:]) < min(nmse_db(x, codes[40:]) for x in fista) - 3


def small_svd(matrix, svd=torch.linalg.svd):
    assert min(matrix.shape) < 500
    return svd(matrix, full_matrices=False)


def test_a_sketch_leaves_a_low_rank_to_be_found():
    left, right = torch.randn(2, 300, 5, generator=torch.Generator().manual_seed(0))
    assert len(lines_of(p.Dense(left @ right.T), most_work=300 * 6**2).matrix) == 5
    assert lines_of(full := p.Dense(left @ right.T + 10 * torch.eye(300)), most_work=300 * 6**2) is None
    assert lines_of(full) is not None


def test_a_convolution_inside_another_map_has_its_adjoint_and_onednn_stays_on():
    convolve, gains = blur(torch.rand(3, 3)), torch.rand(6, 7)

    def function(x):
        return convolve(x) * gains.to(x)

    y = torch.randn(2, 6, 7)
    expected = y.flatten(1) @ matrix_of(function, (6, 7)).float()
    torch.testing.assert_close(p.Linear(function, (6, 7)).like(y).adjoint(y).flatten(1), expected)
    assert torch.backends.mkldnn.enabled

"""Operators from functions, the Radon transform and snapshots, against matrices and scikit-image."""

import pickle

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from skimage import data, transform

import unfold
from helpers import nmse_db, sparse_problem
from unfold import problems as p


def as_matrix(operator, dtype=torch.float64):
    n = int(np.prod(operator.input_shape))
    units = torch.eye(n, dtype=dtype).reshape(n, *operator.input_shape)
    return operator.like(units)(units).flatten(1).T.detach().numpy()


@given(st.integers(0, 99), st.booleans(), st.booleans(), st.lists(st.integers(1, 3), min_size=1, max_size=4))
def test_autograd_gives_the_adjoint_and_lanczos_the_norm(seed, complex_matrix, complex_codes, shape):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(5, np.prod(shape))) * (np.exp(1j * rng.normal(size=(5, 1))) if complex_matrix else 1)
    matrix = torch.tensor(A, dtype=torch.complex128 if complex_matrix or complex_codes else None)
    operator = p.Linear(lambda x: x.flatten(1).to(matrix.dtype) @ matrix.T, shape, complex=complex_codes)
    y = rng.normal(size=(2, 5)) + 1j * rng.normal(size=(2, 5))
    has_real_codes = complex_matrix and not complex_codes
    expected = (y @ A.conj()).real if has_real_codes else y @ A.conj()
    with torch.inference_mode():
        np.testing.assert_allclose(operator.adjoint(torch.tensor(y)).flatten(1), expected, atol=1e-12)
    norm = np.linalg.norm(np.vstack([A.real, A.imag]) if has_real_codes else A, 2) ** 2
    assert norm <= operator.squared_norm() <= 1.03 * norm


@pytest.mark.parametrize("precision", [torch.float32, torch.float64])
@pytest.mark.parametrize("has_adjoint", [False, True])
def test_a_function_of_one_precision_solves_like_its_matrix(rng, precision, has_adjoint):
    A, b = sparse_problem(rng)
    matrix = torch.tensor(A, dtype=precision)
    operator = p.Linear(lambda x: x @ matrix.T, 40, (lambda y: y @ matrix) if has_adjoint else None)
    for signals in (b, b.astype("f")):
        x = unfold.solve(unfold.Lasso(operator, 0.1), signals, tol=1e-4).x
        assert x.dtype == signals.dtype and nmse_db(x, unfold.solve(unfold.Lasso(A, 0.1), b).x) < -50


def test_a_subclass_needs_no_adjoint():
    class Twice(p.Operator):
        input_shape = output_shape = (2,)

        def __call__(self, x):
            return 2 * x

    np.testing.assert_allclose(unfold.solve(unfold.Lasso(Twice(), 1), [3.0, 0.0]).x, [1.25, 0], atol=1e-3)


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (torch.relu, r"Linear\(relu\) is not linear"),
        (lambda x: x.clamp(-20, 20), "not linear"),
        (torch.nn.Linear(4, 3), "bias"),
        (lambda x: x - x.mean(0), "each code of a batch"),
        (lambda x: x @ torch.ones(5, 2), "input_shape"),
        (lambda x: x.sum(), "batch first"),
        (lambda x: x.numpy(), "return a tensor"),
    ],
)
def test_what_is_not_a_linear_function_of_a_batch_is_refused(function, words):
    with pytest.raises(unfold.InputError, match=words):
        p.Linear(function, (4,))


def test_a_wrong_adjoint_is_refused():
    with pytest.raises(unfold.InputError, match=r"multiply it by 0\.5"):
        unfold.solve(unfold.Lasso(p.Linear(lambda x: x, 3, lambda y: 2 * y), 1), np.ones(3))


def test_radon_agrees_with_scikit_image_and_keeps_the_mass():
    image = transform.resize(data.shepp_logan_phantom(), (65, 65))
    angles = np.linspace(0, 180, 23, endpoint=False)
    sinogram = p.Radon(65, angles, detectors=65)(torch.tensor(image)[None])[0].numpy()
    assert nmse_db(sinogram, transform.radon(image, angles).T) < -38
    np.testing.assert_allclose(p.Radon(65, angles)(torch.ones(1, 65, 65)).sum(2), 65**2, rtol=1e-5)
    shifted = p.Radon(65, angles, detectors=70, centre=35)(torch.tensor(image)[None])[0].numpy()
    np.testing.assert_allclose(shifted[:, 3:68], sinogram, atol=1e-6)


def test_radon_has_its_adjoint_its_norm_and_a_small_pickle(rng):
    operator = p.Radon(9, [0, 20, 45, 130])
    A, y = as_matrix(operator), rng.normal(size=(1, *operator.output_shape))
    np.testing.assert_allclose(operator.adjoint(torch.tensor(y)).flatten(), y.flatten() @ A, atol=1e-12)
    assert operator.squared_norm() == pytest.approx(np.linalg.norm(A, 2) ** 2, rel=2e-3)
    assert len(pickle.dumps(operator)) < 1500


RNG = np.random.default_rng(0)


@pytest.mark.parametrize(
    "operator",
    [
        p.Dense(RNG.normal(size=(3, 5)) + 1j * RNG.normal(size=(3, 5))),
        p.Dense(RNG.normal(size=(3, 5)), snapshots=2),
        p.Mask(RNG.random((3, 4))),
        p.Convolution(RNG.normal(size=3), (8,)),
        p.Fourier(RNG.random((4, 3, 2)) < 0.5, centred=True),
        p.Linear(lambda x: x.diff(dim=1), 6),
    ],
    ids=str,
)
def test_operators_know_their_gram_product_and_regularised_inverse(rng, operator):
    A, y = as_matrix(operator), rng.normal(size=(1, *operator.output_shape)) + 0j
    x = operator.inverse(torch.tensor(y), torch.tensor(0.3))
    gram = A.conj().T @ A
    np.testing.assert_allclose(
        x.flatten(), np.linalg.solve(gram + 0.3 * np.eye(len(gram)), y.flatten() @ A.conj()), atol=1e-6
    )
    np.testing.assert_allclose(operator.gram(x).flatten(), gram @ x.flatten().numpy(), atol=1e-9)


def test_snapshots_solve_the_multi_task_lasso(rng):
    from sklearn.linear_model import MultiTaskLasso

    A, b = sparse_problem(rng, count=4)
    x = unfold.solve(unfold.Problem(p.Dense(A, snapshots=4), lam=0.3), b, tol=1e-10).x
    expected = MultiTaskLasso(0.3 / len(A), fit_intercept=False, tol=1e-12, max_iter=10**5).fit(A, b.T).coef_
    np.testing.assert_allclose(x, expected, atol=1e-5)

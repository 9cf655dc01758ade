"""Each operator's adjoint and bound, and its agreement with SciPy."""

import numpy as np
import pylops
import pytest
import pywt
import torch
from scipy import ndimage, signal, sparse
from scipy.sparse.linalg import aslinearoperator

import unfold
from helpers import lasso_gap
from unfold import problems as p
from unfold.problems.external import as_operator
from unfold.problems.part import describe, rebuild
from unfold.tensors import dot

rng = np.random.default_rng(0)
MASK, KERNEL, COILS = rng.random((6, 8)) < 0.5, rng.normal(size=(3, 5)), rng.normal(size=(3, 6, 8, 2)) @ [1, 1j]
MATRIX = sparse.random_array((30, 50), density=0.2, rng=rng)
# A few power iterations fall well short on this spectrum.
EVEN_SPECTRUM = np.linalg.qr(rng.normal(size=(200, 200)))[0] * np.linspace(0.01, 1, 200)
OPERATORS = {
    "dense": EVEN_SPECTRUM,
    "complex dense": COILS[0],
    "sparse": MATRIX,
    "scipy": aslinearoperator(EVEN_SPECTRUM),
    "complex scipy": aslinearoperator(COILS[0]),
    "pylops": pylops.FirstDerivative(40),
    "mask": p.Mask(MASK),
    "convolution": p.Convolution(KERNEL, (6, 7)),
    "complex convolution": p.Convolution(COILS[0, 0, :4], (9,)),
    "fourier": p.Fourier(MASK),
    "real fourier": p.Fourier(MASK, real=True),
    "coils": p.MultiCoilFourier(MASK, COILS),
    "filters": p.ConvolutionalDictionary(rng.normal(size=(3, 2, 3)), (6, 8)),
    "composition": p.Fourier(MASK) @ p.Crop((8, 10), 1) @ p.Convolution(KERNEL, (8, 10)),
    "dct": p.DCT((6, 8)),
    "wavelet": p.Wavelet((8, 16), "db2", 2),
}


@pytest.fixture(params=OPERATORS)
def operator(request):
    return as_operator(OPERATORS[request.param])


def domain(operator):
    return unfold.Problem(operator).zeros(torch.zeros(1, dtype=torch.float64)).dtype


@pytest.mark.parametrize(("precision", "tolerance"), [(torch.float64, 1e-10), (torch.float32, 1e-4)])
def test_dot_test(operator, precision, tolerance):
    torch.manual_seed(0)
    x = torch.randn(
        3, *operator.input_shape, dtype=precision.to_complex() if domain(operator).is_complex else precision
    )
    z = operator.like(x)(x)
    y = torch.randn_like(z)
    assert z.shape[1:] == operator.output_shape
    torch.testing.assert_close(dot(z, y), dot(x, operator.like(x).adjoint(y)), rtol=tolerance, atol=tolerance)


def test_bound_is_safe_and_not_wasteful(operator):
    basis = torch.eye(np.prod(operator.input_shape), dtype=domain(operator)).reshape(-1, *operator.input_shape)
    exact = np.linalg.norm(operator(basis).flatten(1).numpy(), 2) ** 2
    assert exact * (1 - 1e-12) <= operator.squared_norm() <= 3 * exact


def test_autograd_gives_the_adjoint(operator):
    x = torch.randn(2, *operator.input_shape, dtype=domain(operator), requires_grad=True)
    y = torch.randn_like(operator(x))
    torch.testing.assert_close(torch.autograd.grad(dot(operator(x), y).sum(), x)[0], operator.adjoint(y))


def test_survives_storage(operator):
    x, tensors = torch.randn(2, *operator.input_shape, dtype=domain(operator)), {}
    torch.testing.assert_close(rebuild(describe(operator, tensors), tensors)(x), operator(x))


def test_agreement_with_scipy_numpy_and_pywavelets():
    image = np.random.default_rng(1).normal(size=(6, 8))

    def apply(operator):
        return operator(torch.tensor(image)[None])[0].numpy()

    np.testing.assert_allclose(apply(p.Convolution(KERNEL, (6, 8))), ndimage.convolve(image, KERNEL, mode="wrap"))
    valid = p.Crop((6, 8), 1) @ p.Convolution(KERNEL[:, :3], (6, 8))
    np.testing.assert_allclose(apply(valid), signal.convolve2d(image, KERNEL[:, :3], "valid"))
    np.testing.assert_allclose(apply(p.MultiCoilFourier(MASK, COILS)), np.fft.fft2(COILS * image, norm="ortho") * MASK)
    bands = pywt.coeffs_to_array(pywt.wavedecn(image, "db2", "periodization", 1))[0]
    np.testing.assert_allclose(apply(p.Wavelet((6, 8), "db2", 1)), bands)


@pytest.mark.parametrize("source", [MATRIX, aslinearoperator(MATRIX), pylops.MatrixMult(MATRIX.toarray())])
def test_lasso_on_foreign_operators(source):
    b = np.random.default_rng(1).normal(size=(2, 30))
    assert (
        lasso_gap(MATRIX.toarray(), b, 0.5, unfold.solve(unfold.Lasso(source, 0.5), b, "fista_restart").x).max() < 1e-6
    )

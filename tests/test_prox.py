"""Properties of every prox."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from unfold import problems as p
from unfold.tensors import energy, norm

SHAPE = (4, 4)
PENALTIES = {
    "none": p.NoPenalty(),
    "l1": p.L1(),
    "weighted": p.L1(np.arange(4.0)),
    "nonnegative": p.L1(nonnegative=True),
    "squared": p.SquaredL2(),
    "elastic": p.ElasticNet(0.3),
    "blocks": p.GroupLasso(4),
    "groups": p.GroupLasso([range(0, 16, 2), range(1, 16, 2)], [1, 2]),
    "nuclear": p.NuclearNorm(),
    "tv": p.TotalVariation(),
    "tv anisotropic": p.TotalVariation(isotropic=False),
    "box": p.Box(-0.5, 0.2),
    "ball": p.Ball(2),
    "dct": p.TransformL1(p.DCT(SHAPE)),
    "wavelet": p.TransformL1(p.Wavelet(SHAPE, "haar", 2)),
}


@pytest.mark.parametrize("name", PENALTIES)
@settings(max_examples=8)
@given(st.integers(0, 2**31), st.floats(0.01, 3), st.booleans())
def test_prox_is_non_expansive_and_beats_nearby_points(name, seed, t, is_complex):
    penalty, generator = PENALTIES[name], torch.Generator().manual_seed(seed)
    dtype = torch.complex128 if is_complex and penalty.takes_complex else torch.float64
    v = torch.randn(2, *SHAPE, dtype=dtype, generator=generator)
    x = penalty.prox(v, torch.full((2, 1, 1), t, dtype=torch.float64))
    assert norm(x[:1] - x[1:]) <= norm(v[:1] - v[1:]) + 1e-6

    def cost(points):
        return energy(points - v[:1]) / 2 + t * penalty.value(points)

    moves = torch.randn(300, *SHAPE, dtype=dtype, generator=generator) * torch.logspace(-3, 0, 300)[:, None, None]
    moves[::2] *= torch.rand(150, *SHAPE, generator=generator) < 0.1  # along few axes too, where the kinks are
    nearby = torch.cat([x[:1] + moves, 0.999 * x[:1], 1.001 * x[:1]])
    nearby = nearby if penalty.uses_lam else penalty.prox(nearby, torch.ones(()))
    assert cost(x[:1]).isfinite() and cost(x[:1]) <= cost(nearby).min() + 1e-7


@pytest.mark.parametrize("name", PENALTIES)
@pytest.mark.parametrize("point", ["zeros", "subnormal", "repeated singular values"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
def test_gradients_are_finite_at_the_kinks(name, point, dtype):
    dtype = dtype if PENALTIES[name].takes_complex else torch.float32
    scale = {"zeros": 0, "subnormal": 1e-42, "repeated singular values": 1}[point]
    v, t = (scale * torch.eye(4, dtype=dtype)[None]).requires_grad_(), torch.tensor(0.3, requires_grad=True)
    x, _ = PENALTIES[name].like(v).warm_prox(v, t, None)
    gradients = torch.autograd.grad((x * torch.arange(4)).real.sum() + 0 * t, (v, t))
    assert all(gradient.isfinite().all() for gradient in gradients)


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("shape", [(3, 5), (5, 3), "repeated"])
def test_nuclear_gradient_matches_finite_differences(shape, dtype):
    torch.manual_seed(0)
    v = (
        torch.diag(torch.tensor([2.0, 2, 0, 0])).to(dtype)[None]
        if shape == "repeated"
        else torch.randn(2, *shape, dtype=dtype)
    )
    t = torch.tensor(1.1, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(p.NuclearNorm().prox, (v.requires_grad_(), t))

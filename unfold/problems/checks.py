"""Tests of an operator on random codes: whether it is linear, has its adjoint, or equals another."""

import torch
from torch import Tensor

from unfold.errors import InputError
from unfold.problems.operators import Operator, probes_for
from unfold.tensors import dot

#: The relative error that a dot test allows, which leaves room for an operator that computes in single precision.
DOT_TEST_TOLERANCE = 1e-3


@torch.no_grad()
def are_same(first: Operator, second: Operator) -> bool:
    """Whether two operators are the same map, to single precision."""
    if first.original is second.original:
        return True
    if (first.input_shape, first.output_shape) != (second.input_shape, second.output_shape):
        return False
    x = probes_for(first).real
    image = first.like(x)(x)
    return bool((image - second.like(x)(x)).norm() <= 1e-6 * image.norm())


@torch.no_grad()
def check_linear(operator: Operator, x: Tensor) -> None:
    """On three random codes. The last is small and the sum large, so that a clip or a threshold shows."""
    operator = operator.like(x)
    first, second, small = x * x.new_tensor([1, 1, 1e-2]).reshape(3, *[1] * (x.dim() - 1))
    images = operator(torch.stack([first, second, small]))
    if not isinstance(images, Tensor) or images.shape != (3, *operator.output_shape):
        found = tuple(getattr(images, "shape", ()))
        raise InputError(f"{operator} gives shape {found} for 3 codes, not 3 of {operator.output_shape}: correct one.")
    if not (images.isfinite().all() and images.any()):
        raise InputError(f"{operator} gives NaN or only zeros, so it is not linear or measures nothing: correct it.")
    expected = 30 * images[0] - 20 * images[1] + 1000 * images[2]
    combined = operator((30 * first - 20 * second + 1000 * small)[None])[0]
    if combined.shape != expected.shape or not (combined - expected).norm() <= DOT_TEST_TOLERANCE * expected.norm():
        has_offset = operator(torch.zeros_like(x)).any()
        fix = "take its offset or bias out of it and out of the signals" if has_offset else "give its linear part"
        raise InputError(f"{operator} is not linear in each code of a batch: {fix}.")


@torch.no_grad()
def check_adjoint(operator: Operator, zero_code: Tensor) -> None:
    """The dot test: ⟨Ax, y⟩ = ⟨x, Aᴴy⟩ for random x and y. A wrong adjoint would make every gap a false proof."""
    generator = torch.Generator().manual_seed(0)

    def random_like(values: Tensor) -> Tensor:
        return torch.randn(4, *values.shape[1:], dtype=values.dtype, device="cpu", generator=generator).to(
            values.device
        )

    operator = operator.like(zero_code)
    x = random_like(zero_code)
    check_linear(operator, x[:3])
    image = operator(x)
    y = random_like(image)
    pulled = operator.adjoint(y)
    if pulled.shape != x.shape:
        raise InputError(f"the operator's adjoint gives shape {tuple(pulled.shape)}, not {tuple(x.shape)}: correct it.")
    forward = dot(image, y)
    backward = dot(x, pulled)
    if not (forward - backward).norm() <= DOT_TEST_TOLERANCE * forward.norm():
        factor = (forward @ backward / (backward @ backward)).item()
        is_scaled = (forward - factor * backward).norm() <= DOT_TEST_TOLERANCE * forward.norm()
        fix = f"multiply it by {factor:.4g}" if is_scaled else "make it the conjugate transpose, not the inverse"
        raise InputError(f"the operator's adjoint fails the dot test ⟨Ax, y⟩ = ⟨x, Aᴴy⟩: {fix}.")

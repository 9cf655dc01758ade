"""`reconstruct`: from measurements to what they show, by the shipped prior or by any trained network."""

from typing import Any

from unfold.datasets import presets
from unfold.errors import InputError
from unfold.imaging import tasks
from unfold.imaging.devices import Checkpoint, device_for, placed
from unfold.imaging.prior_solver import prior_of
from unfold.networks.conv_lfista import ConvLFISTA
from unfold.networks.descriptions import with_parts
from unfold.shield import shielded


@shielded
def reconstruct(
    b: Any,
    operator: Any = None,
    noise: float | None = None,
    *,
    shape: tuple[int, int] | None = None,
    checkpoint: Checkpoint = None,
    tol: float | None = None,
) -> Any:
    """Reconstruct x from b = Ax + noise, for any linear A.

    Args:
        b: One signal, or many along any leading axes. For a preset's network, measurements as the preset takes them.
        operator: An `Operator` on 2-D images; or a matrix, or a SciPy or PyLops operator, on flattened ones. The
            default is the checkpoint's own.
        noise: For a prior, the standard deviation of b's entries. None estimates it.
        shape: For a prior, that of a flattened image. The default is a PyLops operator's own, or else a square.
        checkpoint: A prior in place of the shipped one, or any trained network; or what `load` takes.
        tol: For a network that is no prior, as for `Network.encode`.

    Returns:
        The image or profile, in b's precision. It is complex where the operator's adjoint is.

    Raises:
        InputError: The operator does not suit the network, its adjoint is wrong, or b does not fit it.

    Examples:
        >>> halve = np.kron(np.eye(16), [0.5, 0.5])
        >>> downsampling = np.kron(halve, halve)
        >>> unfold.imaging.reconstruct(downsampling @ np.tri(32).ravel(), downsampling).shape
        (32, 32)
    """
    network = prior_of(None, b) if checkpoint is None else placed(checkpoint, device_for(b))
    if operator is None and network.problem is None:
        raise InputError("nothing tells how b was measured: give operator=, or a checkpoint that holds one.")
    is_preset = operator is None and presets.application_of(network) is not None
    if isinstance(network, ConvLFISTA) and not is_preset:
        if tol is not None:
            raise InputError("a prior solves no problem to a tolerance: leave out tol.")
        operator = network.problem.operator if operator is None else operator
        return tasks.reconstruct(b, operator, noise, shape=shape, checkpoint=None if checkpoint is None else network)
    if noise is not None or shape is not None:
        raise InputError(f"{network.name} has its noise and shape from its training: leave out noise and shape.")
    if operator is not None:
        network = network.on(with_parts(network.problem, {"operator": operator}))
    return presets.reconstruct(network, b, tol) if is_preset else network.encode(b, tol)

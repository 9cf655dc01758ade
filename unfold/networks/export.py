"""Networks as ONNX graphs."""

import logging
import warnings
from pathlib import Path

import torch

from unfold.errors import InputError, optional
from unfold.networks.network import Network
from unfold.problems import Dense, Logistic, NuclearNorm
from unfold.storage import write_bytes


def export_onnx(network: Network, path: str | Path) -> None:
    """Write `forward` in single precision, from input `b` to output `x`, with a free batch size."""
    problem = network.binding.problem
    if not isinstance(problem.operator, Dense) or problem.operator.is_complex or network.provenance.get("complex"):
        raise InputError(
            f"ONNX export is for real data and a dense dictionary, not {problem}: use unfold.load instead."
        )
    if network.filters() or problem.operator.joint_axes:
        raise InputError(
            f"ONNX export is for networks of scalars and matrices, not {network.name}: use unfold.load instead."
        )
    if isinstance(problem.penalty, NuclearNorm) or (isinstance(problem.loss, Logistic) and problem.loss.intercept):
        raise InputError(
            "ONNX has no SVD or open-ended loop, which this network's layers need: use unfold.load instead."
        )
    optional("onnxscript", "onnx")
    example = torch.ones(2, *problem.signal_shape)
    network(example)  # makes the problem's single-precision copy, which must not happen while tracing
    logging.getLogger("torch.onnx").setLevel(logging.ERROR)
    with warnings.catch_warnings(), torch.no_grad():
        warnings.simplefilter("ignore")
        program = torch.onnx.export(
            network,
            (example,),
            input_names=["b"],
            output_names=["x"],
            dynamic_shapes=({0: torch.export.Dim("batch", max=2**31 - 1)},),  # PyTorch 2.7 needs a bound
            dynamo=True,
            optimize=False,  # the optimiser takes tiny constants, such as thresholds for small signals, for zero
            verbose=False,
        )
    assert program is not None
    model = program.model_proto
    for node in (*model.graph.node, *(node for function in model.functions for node in function.node)):
        del node.metadata_props[:]  # they hold stack traces, with this machine's paths
    write_bytes(path, model.SerializeToString())

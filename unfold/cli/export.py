"""`unfold export`."""

from pathlib import Path

from unfold.cli.config import composed, prepare
from unfold.cli.users_parts import parts_in, split_off
from unfold.errors import InputError


def run(arguments: list[str]) -> None:
    overrides, theirs = split_off("export", prepare("export", arguments))
    config = composed("export", overrides)
    output = Path(str(config["output"])).expanduser()
    if output.suffix.lower() != ".onnx":
        raise InputError(f"cannot write {output}: give a file that ends in .onnx.")

    from unfold.cli.problem import bound_network
    from unfold.networks.export import export_onnx

    export_onnx(bound_network(config, parts_in(theirs)).float(), output)
    print(f"Wrote {output}: float32 signals `b` in, codes `x` out.")

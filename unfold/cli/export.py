"""`unfold export`."""

from pathlib import Path

from unfold.cli.config import composed, prepare
from unfold.errors import InputError


def run(arguments: list[str]) -> None:
    config = composed("export", prepare("export", arguments))
    output = Path(str(config["output"])).expanduser()
    if output.suffix.lower() != ".onnx":
        raise InputError(f"cannot write {output}: give a file that ends in .onnx.")

    from unfold.networks.export import export_onnx
    from unfold.networks.saving import load

    export_onnx(load(str(config["checkpoint"])).float(), output)
    print(f"Wrote {output}: float32 signals `b` in, codes `x` out.")

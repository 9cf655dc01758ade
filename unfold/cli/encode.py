"""`unfold encode`."""

from typing import Any

from unfold.cli.config import composed, prepare
from unfold.errors import InputError


def run(arguments: list[str]) -> int:
    config = composed("encode", prepare("encode", arguments))
    tol = config["tol"]
    if config["details"] and tol is None:
        raise InputError("details= lists what tol= did for each signal: add tol=, or leave details= out.")

    from unfold.cli.streaming import in_double, stream
    from unfold.networks.saving import load

    network = load(str(config["checkpoint"]))
    if tol is not None:
        network.check_certifiable(tol)
    if network.provenance.get("data", {}).get("kind", "sparse_coding") != "sparse_coding":
        return _reconstruct(config, network)
    return stream(
        config, network.problem, network.encode if tol is None else lambda b: network.solve(in_double(b), tol)
    )


def _reconstruct(config: dict[str, Any], network: Any) -> int:
    """An application's network gives the reconstruction, not the codes."""
    from unfold.applications import source_from
    from unfold.applications.application import Application
    from unfold.applications.images import IMAGE_SUFFIXES
    from unfold.cli.streaming import checked_outputs

    application = source_from(network.provenance["data"])
    assert isinstance(application, Application)
    output, details = checked_outputs(config, IMAGE_SUFFIXES if application.gives_images else ())
    if details:
        raise InputError("details= is for files of codes, and this network writes reconstructions: leave it out.")
    application.convert(network.problem, config["input"], output, lambda b: network.encode(b, config["tol"]))
    print(f"Wrote the reconstruction to {output}.")
    return 0

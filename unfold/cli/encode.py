"""`unfold encode`."""

from typing import TYPE_CHECKING, Any

from unfold.cli.config import composed, prepare
from unfold.cli.users_parts import parts_in, split_off
from unfold.errors import InputError

if TYPE_CHECKING:
    from unfold.datasets.application import Application
    from unfold.io.tables import Names
    from unfold.networks.network import Network


def run(arguments: list[str]) -> int:
    overrides, theirs = split_off("encode", prepare("encode", arguments))
    config = composed("encode", overrides)
    tol = config["tol"]
    if config["details"] and tol is None:
        raise InputError("details= lists what tol= did for each signal: add tol=, or leave details= out.")

    from unfold.cli.problem import bound_network
    from unfold.cli.streaming import in_double, stream
    from unfold.io.layout import check_same_axis, dictionary_names
    from unfold.io.tables import Names

    network = bound_network(config, parts_in(theirs))
    if tol is not None:
        network.check_certifiable(tol)
    if network.provenance.get("data", {}).get("kind", "sparse_coding") != "sparse_coding":
        from unfold.datasets.presets import application_of

        if application := application_of(network):
            return _reconstruct(config, network, application)
    check_same_axis(network.provenance.get("axis"), "the network's dictionary", config["input"])
    names = dictionary_names(config["data"]["dictionary"], config["input"])
    names = Names(*(labels and tuple(labels) for labels in network.provenance.get("names", names)))
    if tol is not None:
        return stream(config, network.problem, lambda b: network.solve(in_double(b), tol), names)
    if network.name == "any_recovery":
        return _recover(config, network, names)
    return stream(config, network.problem, network.encode, names)


def _recover(config: dict[str, Any], network: "Network", names: "Names") -> int:
    """As `unfold.recover` does."""
    from unfold.api.recover import recovered, warn_of_failures
    from unfold.cli.streaming import stream
    from unfold.solvers.batches import checked_batch

    failures = []

    def encode(chunk: Any) -> Any:
        x, failed = recovered(network, checked_batch(network.problem, chunk).values)
        failures.extend(failed.tolist())
        return x.numpy()

    code = stream(config, network.problem, encode, names)
    warn_of_failures(sum(failures), len(failures))
    return code


def _reconstruct(config: dict[str, Any], network: "Network", application: "Application") -> int:
    """An application's network gives the reconstruction, not the codes."""
    from unfold.cli.outputs import checked_outputs
    from unfold.io.images import IMAGE_SUFFIXES

    output, details = checked_outputs(config, IMAGE_SUFFIXES if application.gives_images else ())
    if details or config["skip_nan"]:
        key = "details" if details else "skip_nan"
        raise InputError(f"{key}= is for files of codes, and this network writes reconstructions: leave it out.")
    application.convert(network.problem, config["input"], output, lambda b: network.encode(b, config["tol"]))
    print(f"Wrote the reconstruction to {output}.")
    return 0

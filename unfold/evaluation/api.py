"""`evaluate`: finds the data and the problems that networks are to be compared on."""

import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from copy import deepcopy
from pathlib import Path
from typing import Any

import torch

from unfold.datasets.presets import source_from
from unfold.datasets.source import Samples, Source
from unfold.datasets.sparse_coding import Data
from unfold.errors import InputError
from unfold.evaluation.compare import compare
from unfold.evaluation.problem_sets import ProblemSet
from unfold.evaluation.report import Report
from unfold.evaluation.study import iteration_budget
from unfold.networks.binding import in_precision
from unfold.networks.network import Network
from unfold.networks.saving import as_network
from unfold.problems import Problem
from unfold.problems.checks import are_same
from unfold.problems.part import fingerprint
from unfold.problems.targets import TRUTH
from unfold.settings import is_gone, plain, section
from unfold.shield import shielded

Checkpoint = Network | str | Path
EXAMPLES = ("signals", "codes", "simulate", "dataset")


@shielded
def evaluate(
    networks: Checkpoint | Sequence[Checkpoint],
    data: Source | Mapping[str, Any] | None = None,
    *,
    problems: Sequence[Problem] | None = None,
    lam: float | None = None,
    out: str | Path | None = None,
    **settings: Any,
) -> Report:
    """Compare networks with the classical solvers. The first network sets the problem and the target.

    Args:
        networks: A network, what `load` takes, or a list of them.
        data: By default, the test split of the first network's training data. A mapping holds changes to that data.
            Signals or codes that are given here are all used for the test.
        problems: Several problems to run the networks on, each with the data's signals.
        lam: The λ of a network that holds no problem, on the data's dictionary. The default is 0.1.
        out: A folder for report.html and report.json.
        **settings: The keys under `evaluation.`: `budget` and `robustness`.

    Returns:
        The report: a mapping with the content of report.json. Print it for the tables, or call its `figures()`.

    Raises:
        InputError: The networks do not fit each other or the data, or their training data are gone.

    Examples:
        >>> problems = [unfold.Data(m=m, n=2 * m).problem(lam=0.1) for m in (30, 60)]
        >>> report = unfold.evaluate("any_lasso", problems=problems)
        >>> [row["networks"]["any_lasso"]["nmse_db"] < -30 for row in report["problems"]]
        [True, True]
    """
    operator = data.get("operator") if isinstance(data, Mapping) else getattr(data, "operator", None)
    labelled = _labelled([networks] if isinstance(networks, Checkpoint) else networks, operator)
    first = next(iter(labelled.values()))
    chosen = section("evaluation", settings)
    iteration_budget(chosen, first.goal)
    trained_on = source_from(first.provenance.get("data", {"kind": Data.kind}))
    changes = {} if isinstance(data, Source) else dict(data or {})
    if problems or (trained_on.expanded().varies and changes.keys() & {"dictionary", "signals", "codes"}):
        trained_on = Data()
    source = data if isinstance(data, Source) else _changed(trained_on, changes)
    lams = first.provenance.get("lam") if lam is None else None
    if problems or source.expanded().varies:
        template = problems[0] if problems else source.problem(lam or 0.1)
        tests = ProblemSet(source.expanded(), template, first.goal, lams, problems or ())
        validation = None
    else:
        _bind(labelled, source, lam)
        if first.problem is not None and not isinstance(data, Source):
            _check_unchanged(first, trained_on, source, changes)
        is_given = isinstance(data, Source) or any(changes.get(key) is not None for key in ("signals", "codes"))
        bound = next(iter(labelled.values()))
        test, validation = _test_and_validation(bound, source, trained_on, is_given)
        tests = ProblemSet(source, bound.problem, first.goal, test=test)
    report = compare(labelled, tests, validation, chosen)
    if out is not None:
        report.write(out)
    return report


def _changed(trained_on: Source, changes: dict[str, Any]) -> Source:
    if isinstance(trained_on, Data) and any(changes.get(key) is not None for key in EXAMPLES):
        changes = dict.fromkeys(EXAMPLES) | {"layout": "auto", "test_size": None} | changes
    return trained_on.but(**changes)


def _test_and_validation(
    first: Network, source: Source, trained_on: Source, is_given: bool
) -> tuple[Samples, Samples | None]:
    like_the_test = source
    if is_given and isinstance(source, Data) and source.has_arrays and not source.is_split:
        test = source.given(first.problem)[: source.test_size]
        like_the_test = (
            trained_on.but(snr_db=source.snr_db) if isinstance(trained_on, Data) else Data(snr_db=source.snr_db)
        )
        if fingerprint(test.b) == first.provenance.get("signals"):
            warnings.warn(
                "the network was trained on these signals: leave them out to test on unseen ones.", stacklevel=3
            )
    elif is_given or _is_at_hand(source):
        test = source.samples(first.problem, "test")
    else:
        raise InputError(
            "the network was trained on examples in memory, which are gone: give signals or data to evaluate on."
        )
    validation = None
    if not first.goal.is_solved:
        TRUTH.reference(test)
        with suppress(InputError):  # the training files have moved
            validation = like_the_test.samples(first.problem, "validation") if _is_at_hand(like_the_test) else None
    return test, validation


def _labelled(checkpoints: Sequence[Checkpoint], operator: Any) -> dict[str, Network]:
    """The networks on the CPU, by their names, which are numbered where they repeat."""
    labelled: dict[str, Network] = {}
    for checkpoint in checkpoints:
        network = deepcopy(checkpoint) if isinstance(checkpoint, Network) else as_network(checkpoint, operator=operator)
        network = in_precision(network, torch.zeros(())).eval()
        same_name = sum(other.name == network.name for other in labelled.values())
        labelled[f"{network.name}_{same_name + 1}" if same_name else network.name] = network
    if not labelled:
        raise InputError("there is nothing to evaluate: give at least one checkpoint.")
    return labelled


def _bind(networks: dict[str, Network], source: Source, lam: float | None) -> None:
    """Put every network on one problem: that of the first to hold one, or else the data's."""
    problem = next((network.problem for network in networks.values() if network.problem), None)
    problem = source.problem(lam or 0.1) if problem is None else problem.with_lam(lam) if lam else problem
    for label, network in networks.items():
        if network.problem is None:
            networks[label] = network.on(problem)
        elif not are_same(network.problem.operator, problem.operator):
            raise InputError("the checkpoints have different dictionaries: evaluate them one at a time.")
        elif lam:
            networks[label] = network.on(problem)
    first, *others = networks.values()
    for other in others:
        if other.target != first.target or (first.goal.is_solved and other.problem.lam != first.problem.lam):
            warnings.warn("the checkpoints differ in target or λ: all are measured by the first one's.", stacklevel=3)


def _check_unchanged(network: Network, trained_on: Source, source: Source, changes: Mapping[str, Any]) -> None:
    """A network holds its operator, so the keys that made it may be repeated but not changed."""
    keys = [
        f"data.{key}"
        for key in source.operator_keys
        if key in changes and not _is_repeated(changes[key], getattr(trained_on, key))
    ]
    if keys and not (
        network.problem.held_modules() or are_same(source.problem(1.0).operator, network.problem.operator)
    ):
        raise InputError(
            f"{', '.join(keys)} gives another operator than the network's own: leave it out, or train again."
        )


def _is_repeated(new: Any, old: Any) -> bool:
    return not is_gone(plain(new)) and plain(new) == plain(old)


def _is_at_hand(source: Source) -> bool:
    return not any(is_gone(getattr(source, key)) for key in source.key_names() if key not in source.operator_keys)

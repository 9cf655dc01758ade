"""The report's figures against ones computed here."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
from sklearn.linear_model import Lasso as SklearnLasso

import unfold
from helpers import SMALL, lasso_objective, nmse_db, sparse_problem, textbook_iterates
from unfold.evaluation import verdict


def held_out(run):
    test = unfold.Data(**SMALL).samples(run.network.problem, "test")
    return run.network.problem.operator.matrix.numpy(), test.b.double().numpy(), test.truth.numpy()


def test_curves_and_equivalents(lasso_run):
    (A, b, truth), report = held_out(lasso_run), json.loads((lasso_run.folder / "report.json").read_text())
    exact = SklearnLasso(0.1 / len(A), fit_intercept=False, tol=1e-12, max_iter=10**6).fit(A, b.T).coef_
    x, curves = lasso_run.network.encode(b), report["curves"]["lfista"]
    each = [nmse_db(*pair) for pair in zip(x, exact, strict=True) if pair[1].any()]
    hits, optimum = ((x != 0) & (exact != 0)).sum(), lasso_objective(A, b, 0.1, exact).sum()
    expected = {
        "nmse_db": nmse_db(x, exact),
        "nmse_truth_db": nmse_db(x, truth),
        "median_db": np.median(each),
        "p99_db": np.percentile(each, 99),
        "worst_db": max(each),
        "precision": hits / (x != 0).sum(),
        "recall": hits / (exact != 0).sum(),
        "objective_gap": lasso_objective(A, b, 0.1, x).sum() / optimum - 1,
    }
    assert (report["model"], report["layers"], len(curves["nmse_db"])) == ("lfista", 8, 8)
    assert {key: values[-1] for key, values in curves.items()} == pytest.approx(expected, rel=2e-3)
    for solver in ("ista", "fista"):
        errors = [nmse_db(x, exact) for x in textbook_iterates(A, b, 0.1, 300, solver == "fista")]
        np.testing.assert_allclose(report["curves"][solver]["nmse_db"][:40], errors[:40], atol=0.01)
        needed = 1 + next(k for k, error in enumerate(errors) if error <= expected["nmse_db"])
        assert report["equivalent_iterations"][solver] == needed > 8
        assert report["networks"]["lfista"]["to_match"][solver]["products"] == 2 * needed


def test_dictionary_facts_oracle_and_stress(lasso_run):
    (A, b, truth), report = held_out(lasso_run), lasso_run.report
    oracle = np.zeros_like(truth)
    for row, support in enumerate(truth != 0):
        oracle[row, support] = np.linalg.lstsq(A[:, support], b[row])[0]
    assert report["oracle_nmse_db"] == pytest.approx(nmse_db(oracle, truth), abs=0.01)
    facts = {"coherence": abs(A.T @ A - np.eye(64)).max(), "condition": np.linalg.cond(A), "rank": 32}
    assert report["dictionary"] == pytest.approx(facts, rel=1e-4)
    assert report["networks"]["lfista"]["stress"]["signals"] == 10_000
    by_density = report["robustness"]["density"]["nmse_db"]["lfista"]
    assert set(report["robustness"]) == {"density", "snr_db", "scale"} and by_density[-1] > by_density[2]


def test_break_even():
    from unfold.evaluation.costs import cost_to_match

    network = {"seconds_per_signal": 0.25, "training_seconds": 10}
    assert [cost_to_match(5, {5: t}, network)["break_even_signals"] for t in (0.75, 0.2)] == [20, None]


def test_solvers_get_their_best_lam_for_true_codes(truth_run):
    (A, b, truth), curves = held_out(truth_run), truth_run.report["curves"]["fista"]
    assert truth_run.report["lam_chosen_on"] == "validation"
    for k in (8, 24, 80):
        by_lam = [nmse_db(list(textbook_iterates(A, b, lam, k, True))[-1], truth) for lam in np.geomspace(1e-3, 1, 25)]
        assert curves["nmse_db"][k - 1] < min(by_lam) + 0.5
        *_, x = textbook_iterates(A, b, curves["lam"][k - 1], k, True)
        assert curves["nmse_db"][k - 1] == pytest.approx(nmse_db(x, truth), abs=0.01)


def test_the_search_for_lam_crosses_the_flat_ground_near_zero(truth_run):
    from unfold.evaluation.baselines import GRID, LambdaSearch
    from unfold.evaluation.metrics import Meter

    problem = truth_run.network.problem
    search = LambdaSearch(Meter(problem, unfold.Data(**SMALL).samples(problem, "validation"), "truth"), "fista")
    best, search.place = search.best(16), GRID[-1]
    assert search.best(16) == best


def test_several_checkpoints_and_a_budget_that_is_too_small(lasso_run):
    untrained = unfold.Network.named("lfista", lasso_run.network.problem, layers=8)
    report = unfold.evaluate([lasso_run.folder, untrained], budget=10, robustness=False)
    assert report["equivalent_iterations"] == {"ista": None, "fista": None, "fista_restart": None}
    assert report["networks"]["lfista_2"]["to_match"]["fista"]["iterations"] in (8, 9)
    assert "No solver matched that in its 10 iterations" in str(report)
    with pytest.raises(unfold.InputError, match="different dictionaries"):
        unfold.evaluate([lasso_run.folder, "lfista"])


def test_own_codes_in_columns_and_a_page_that_keeps_text_as_text(lasso_run, cli):
    np.save("<b>codes&.npy", held_out(lasso_run)[2][:50].T)
    result = cli(f"evaluate checkpoint={lasso_run.folder} data.codes=<b>codes&.npy out=ev evaluation.robustness=false")
    page = Path("ev/report.html").read_text()
    assert result.code == 0 and "restarted FISTA" in result.out
    assert json.loads(Path("ev/report.json").read_text())["signals"] == 50
    assert "&lt;b&gt;codes&amp;" in page and "<b>" not in page
    assert re.findall(r'(?:src|href)="(.{5})', page) == ["data:"] * 5


def untrained_report(A, b, lam):
    network = unfold.Network.named("lfista", unfold.Lasso(A, lam), layers=2)
    return unfold.evaluate(network, unfold.Data(dictionary=A, signals=b), robustness=False, budget=2000)


def test_a_poor_network_on_near_duplicate_atoms_gets_no_speed_up(rng):
    A = np.repeat(rng.normal(size=(20, 5)), 8, axis=1) + 0.003 * rng.normal(size=(20, 40))
    A /= np.linalg.norm(A, axis=0)
    report = untrained_report(A, rng.normal(size=(60, 5)) @ A[:, ::8].T, 0.01)
    assert report["nearly_non_unique"] and report["verdict"]["use"] != "network"
    assert "above the least objective" in report.headline() and "speed-up" not in str(report)


@pytest.mark.parametrize(("rows", "is_useless"), [(12, True), (60, False)])
def test_speed_ups_are_given_only_for_codes_that_beat_zero_clearly(rng, rows, is_useless):
    A, b = sparse_problem(rng, rows, 40, 64, 0.05)
    report = untrained_report(A, b, 0.1)
    assert not report["nearly_non_unique"] and (report["networks"]["lfista"]["nmse_db"] > -3) == is_useless
    assert ("little better than zero" in str(report)) == is_useless == ("speed-up" not in str(report))


@pytest.mark.parametrize(
    ("excess", "alone", "finished", "use"),
    [(1e-5, 1, 8, "network"), (1e-5, 9, 12, "solve"), (1e-1, 1, 5, "tol"), (1e-1, 1, 9, "solve")],
)
def test_the_verdict_names_the_fastest_route_that_is_accurate(excess, alone, finished, use):
    content = {
        "networks": {"net": {"nmse_db": -50, "seconds_per_signal": alone}},
        "solve": {"seconds_per_signal": 10, "finished_seconds_per_signal": {"net": finished}},
        "curves": {"net": {"objective_gap": [excess]}},
        "nearly_non_unique": False,
    }
    assert verdict.advice_on_solutions(content)["use"] == use

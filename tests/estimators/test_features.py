"""Every estimator has the same features and invariances, or says why one has no meaning for it."""

import ast
import pickle
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from scipy.stats import norm
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

import torch_brs
from tests.estimators.table import ESTIMATORS, HOSTILE, fitted
from tests.helpers import process_state, z_score
from tests.questions.curves import distance, sd_tolerance
from torch_brs import learners, load
from torch_brs.effects.question import Question
from torch_brs.effects.statistics import Adjusted
from torch_brs.learners import riesz

each_estimator = pytest.mark.parametrize("name", ESTIMATORS)
SOURCE = Path(torch_brs.__file__).parent


def unless_it_lacks(name, feature, reason):
    if feature in ESTIMATORS[name].lacks:
        return pytest.raises(ValueError, match=reason)
    return nullcontext()


@each_estimator
def test_it_finds_its_effect_without_a_warning(name):
    fit = fitted(name)
    assert distance(fit.effect(), ESTIMATORS[name].truth) < 3.5
    assert [note for note in fit.notes_ if note.severity != "minor"] == []
    assert fit.to("cpu") is fit and fit.covariates_ == ["a", HOSTILE]


@each_estimator
def test_it_shows_what_it_learned(name):
    fit = fitted(name)
    assert len(fit.nuisances()) == fit.n_ and fit.nuisances().notna().all(axis=None)
    assert fit.convergence()["mean"].notna().all()
    with unless_it_lacks(name, "balance", "no balancing_weights"):
        before, after = fit.balance().loc["a"].abs()
        assert after < 0.15 and (before > 0.4 or name == "experiment")
    with unless_it_lacks(name, "bias_check", "propensity is known"):
        assert fit.bias_check().z.abs().max() < 3.5
    with unless_it_lacks(name, "weights", "has no synthesis"):
        weights = fit.weights()
        assert (weights.xs("sd", axis=1, level=2) > 0).all(axis=None) and len(weights) == fit.n_
    with pytest.raises(ValueError, match="none of its learners is a network"):
        fit.training_curves()


@pytest.mark.thorough
@each_estimator
def test_it_has_training_curves_and_draws_for_arviz(name):
    case = ESTIMATORS[name]
    network = learners.MLP(max_steps=40, weight_decay=0.1)
    fit = case.fit(case.table(200), options={"outcome_learners": [network]})
    assert fit.training_curves().step.max() == 40 and fit.plot("training").axes
    np.testing.assert_allclose(fit.to_arviz().posterior[case.estimand], fit.effect().by_chain)


@each_estimator
def test_it_takes_no_covariates_a_control_and_a_propensity(name):
    case = ESTIMATORS[name]
    rows = case.table(200)
    with unless_it_lacks(name, "X=None", "nothing to adjust for"):
        raw = case.fit(rows, None)
        assert "Adjusted for: nothing" in raw.to_text() and raw.effect().sd > 0
    X = rows[["a"]] if name == "arms" else None
    with unless_it_lacks(name, "control", "takes no 'control'|'control' names a label"):
        worded = rows if "control" in case.lacks else rows.assign(z=np.where(rows.z, "new", "old"))
        assert case.fit(worded, X, control="old").effect().mean == case.fit(rows, X).effect().mean
    with unless_it_lacks(name, "propensity", "takes no 'propensity': "):
        known = case.fit(rows, None, {"propensity_learners": None}, propensity=0.3)
        learned = known.nuisances().filter(regex="^propensity|^instrument")
        np.testing.assert_allclose(learned.iloc[:, 0], 0.3, rtol=1e-6)
        assert "sample_ratio_mismatch" in [note.code for note in known.notes_]


@each_estimator
def test_its_bound_reaches_0_at_its_robustness_value_and_a_covariate_is_a_yardstick(name):
    fit = fitted(name)
    at_the_value = fit.sensitivity(share=fit.sensitivity().robustness_value)
    assert at_the_value.bias == pytest.approx(abs(fit.effect().mean))
    confounder, bystander = (fit.sensitivity(like=each) for each in ("a", HOSTILE))
    assert confounder.bias > 3 * bystander.bias or name == "experiment"


@each_estimator
def test_groups_and_the_report_take_an_outcome_and_say_why_not_per(name, tmp_path):
    fit = fitted(name)
    assert fit.group_effects(HOSTILE, outcome="y").n.sum() == fit.n_
    with pytest.raises(ValueError, match="this fit has one"):
        fit.group_effects(HOSTILE, per="visits")
    with pytest.raises(ValueError, match="this fit has one"):
        fit.report(tmp_path / "page.html", per="visits")


@each_estimator
def test_saved_pickled_and_cloned_fits_answer_alike(name, tmp_path, monkeypatch):
    fit = fitted(name)
    fit.save(tmp_path / "fit.brs")
    others = load(tmp_path / "fit.brs"), pickle.loads(pickle.dumps(fit))
    for other in others:
        assert other.to_text(HOSTILE) == fit.to_text(HOSTILE)
    monkeypatch.delattr(Adjusted, "draws")  # the file holds the draws, and needs no later code
    for other in (load(tmp_path / "fit.brs"), others[1]):
        for key, make in fit._all_tables().items():
            pd.testing.assert_frame_equal(
                other._all_tables()[key](), make(), check_index_type=False
            )
    assert repr(clone(fit)) in repr(fit)
    with pytest.raises(NotFittedError):
        clone(fit).effect()


@pytest.mark.thorough
@each_estimator
def test_the_report_opens_with_the_answer_and_names_stay_text(name, tmp_path):
    fit = fitted(name)
    before = process_state()
    fit.report(tmp_path / "report.html", by=HOSTILE)
    page = (tmp_path / "report.html").read_text()
    assert "<script" not in page and "=&lt;script&gt;$x$" in page and "data:image/png" in page
    assert f"<b>{fit.effect().mean:.4g}</b>" in page
    assert fit._record.question.assumptions[:50] in page or name == "experiment"
    assert "The robustness value is" in page or name == "experiment"
    assert "<script" not in fit._repr_html_() and process_state() == before
    fit.export(tmp_path / "tables.xlsx")
    assert set(openpyxl.load_workbook(tmp_path / "tables.xlsx").sheetnames) >= set(
        fit._all_tables()
    )


@pytest.mark.thorough
@each_estimator
def test_copies_in_a_cluster_and_a_count_are_worth_what_they_stand_for(name):
    case = ESTIMATORS[name]
    rows = case.table(400)
    X = rows[["a"]] if name == "arms" else None
    copies = pd.concat([rows.assign(id=rows.id + 400 * k) for k in range(3)], ignore_index=True)
    X_copies = copies[["a"]] if name == "arms" else None
    once = case.fit(rows, X).effect()
    clustered = case.fit(copies, X_copies, clusters=copies.id % 400).effect()
    assert clustered.sd == pytest.approx(once.sd, rel=1.5 * sd_tolerance(1000))
    assert distance(clustered, once.mean) < 0.5
    counted = case.fit(rows, X, frequency_weight=np.full(len(rows), 3)).effect()
    listed = case.fit(copies, X_copies).effect()
    assert counted.sd == pytest.approx(listed.sd, rel=1.5 * sd_tolerance(1000))
    assert distance(counted, listed.mean) < 0.5


@pytest.mark.thorough
@each_estimator
def test_the_scale_of_the_weights_and_of_a_covariate_changes_nothing(name):
    case = ESTIMATORS[name]
    rows = case.table(150)
    weight = 1 + rows.id % 3
    first = case.fit(rows, sample_weight=weight).effect()
    second = case.fit(rows.assign(a=1024 * rows.a), sample_weight=8 * weight).effect()
    assert distance(first, second.mean) < 1e-3 and second.sd == pytest.approx(first.sd, 1e-3)


MISSES = [name for name, case in ESTIMATORS.items() if "bias_check" not in case.lacks]


def _missed_by_straight_lines(name, seed):
    """The confounder rises with the square of the normal covariate that the learners see."""
    case = ESTIMATORS[name]
    rows = case.table(3000, seed)
    sign = np.random.default_rng(seed).choice([-1, 1], 3000)[rows.id]
    options = {"metric": lambda X: X[["old"]], "fields": False}
    return case.fit(
        rows.assign(a=sign * norm.ppf(0.75 + rows.a / 6.8)), options=options
    ), case.truth


@pytest.mark.thorough
@pytest.mark.parametrize("name", MISSES)
def test_the_bias_check_finds_the_error_that_a_missed_confounder_makes(name, monkeypatch):
    monkeypatch.setattr(riesz, "RATE", 0)  # its network would find the confounder
    fit, truth = _missed_by_straight_lines(name, 0)
    check = fit.bias_check().loc["pair"]
    error = fit.effect().mean - truth
    assert check.doubtful and "confounding_left" in [note.code for note in fit.notes_]
    # A biased slope takes the treatment's share of the missed signal out of the residuals.
    assert (0.4 if name == "slope" else 0.6) < check.bias / error < 1.4


@pytest.mark.thorough
@pytest.mark.parametrize("name", MISSES)
def test_without_a_bias_the_checks_z_has_a_mean_of_0_and_a_variance_of_at_most_1(name):
    case = ESTIMATORS[name]
    z = np.array([case.fit(case.table(300, k)).bias_check().z["quadratic"] for k in range(16)])
    assert abs(z_score(z)) < 4 and z_score(z**2 - 1) < 4


def _files():
    return {path: ast.parse(path.read_text("utf-8")) for path in SOURCE.rglob("*.py")}


@pytest.mark.thorough
def test_one_function_fits_learners_and_only_questions_and_estimators_name_a_question():
    own = {name for name, each in Question.known.items() if each.__module__.startswith("torch_brs")}
    callers, askers = [], []
    for path, tree in _files().items():
        for call in (node for node in ast.walk(tree) if isinstance(node, ast.Call)):
            function = ast.unparse(call.func)
            callers += [path.name] * (function == "cross_fit")
            if function == "isinstance" and own & set(ast.unparse(call.args[1]).split(" | ")):
                askers += [path.name] * (path.parent.name not in ("questions", "estimators"))
    assert callers == ["stages.py"] and askers == []

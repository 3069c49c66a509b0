"""Notes have a code and a severity, whatever their words."""

import ast
import json
import pickle
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import torch_brs
from tests.helpers import confounded, light
from tests.questions.curves import CASES, QUICK, panel
from torch_brs import BRSDR, BRSDiD, Prior, load, pool, read_table
from torch_brs.report.version3 import as_note

STOP = "Do not act on this yet"


def severities(fit):
    return {note.code: note.severity for note in fit.notes_}


def page_of(fit, folder):
    fit.report(folder / "page.html")
    return (folder / "page.html").read_text("utf-8")


@pytest.mark.parametrize(("lost", "severity"), [(4, "minor"), (40, "caution"), (160, "grave")])
def test_losing_outcomes_is_as_grave_as_their_share(lost, severity):
    X, y, z = confounded(200)
    fit = light(draws=20).fit(X, y.mask(y.index < lost), z)
    assert severities(fit)["rows_left_out"] == severity


@pytest.mark.thorough
def test_an_unbalanced_panel_is_minor_unless_it_loses_most_treated_outcomes(tmp_path):
    rows = panel(300)
    fit = CASES["did"].fit(rows.drop(rows.index[::101]))
    assert severities(fit)["unbalanced_panel"] == "minor" and STOP not in page_of(fit, tmp_path)
    base = rows.year + 1 == rows.id.map(rows[rows.z].groupby("id").year.min())
    fit = CASES["did"].fit(rows[~(base & (rows.id % 5 > 0))])
    assert severities(fit)["outcomes_left_out"] == "grave" and STOP in page_of(fit, tmp_path)


def test_an_ordinary_study_of_fifty_states_is_not_told_to_stop(tmp_path):
    rng = np.random.default_rng(0)
    rows = pd.MultiIndex.from_product([range(50), range(8)], names=["state", "year"]).to_frame()
    on = rows.year >= np.array([3] * 12 + [5] * 3 + [6] * 5 + [99] * 30)[rows.state]
    y = rng.normal(size=50)[rows.state] + on + rng.normal(size=400)
    fit = BRSDiD(seed=0).fit(None, y, on, rows.state, rows.year)
    assert set(severities(fit).values()) == {"caution"} and STOP not in page_of(fit, tmp_path)


def test_they_keep_their_kind_in_files_pickles_pools_and_for_one_outcome_of_two(tmp_path):
    X, y, z = confounded(100)
    (tmp_path / "t.csv").write_bytes(
        X.assign(site=X.site.astype(str) + "é").to_csv(index=False).encode("cp1252")
    )
    table = read_table(tmp_path / "t.csv")
    table.to_parquet(tmp_path / "t.parquet")  # which writes the frame's notes as JSON
    outcomes = {"y": y.to_numpy(), "some": y.mask(y.index < 50).to_numpy()}
    fit = light(draws=20).fit(table, outcomes, z.to_numpy())
    fit.save(tmp_path / "fit.brs")
    expected = severities(fit)
    assert expected["encoding_guessed"] == "minor" and expected["rows_left_out"] == "grave"
    for other in (load(tmp_path / "fit.brs"), pickle.loads(pickle.dumps(fit))):
        assert severities(other) == expected
    assert severities(pool([fit, fit])) == expected | {"same_imputations": "grave"}
    assert [note.text for note in fit.notes_] == fit.warnings_
    assert {type(each) for each in fit.warnings_} == {str}


def test_older_files_notes_are_as_grave_as_they_were():
    assert as_note("Poor overlap: 12% of the rows").severity == "grave"
    assert as_note("The column 'solar panel' is empty.").severity == "caution"
    stored = load(Path(__file__).with_name("version3.brs"))
    assert {note.code for note in stored.notes_} == {"uncoded"}


def test_format_version_4_opens_with_its_notes_and_weights():
    stored = load(Path(__file__).with_name("version4.brs"))
    expected = json.loads(Path(__file__).with_name("version4.json").read_text())
    assert [[each.code, each.severity, each.text] for each in stored.notes_] == expected["notes"]
    np.testing.assert_allclose(stored.summary()[["mean", "sd"]], expected["summary"])
    np.testing.assert_allclose(stored.weights().head(), expected["weights"])


def test_an_option_that_an_experiment_cannot_use_is_named():
    X, y, z = confounded(100)
    options = {"outcome_learners": QUICK["outcome_learners"], "draws": 50}
    fit = BRSDR(**options, prior=Prior(), neighbors=5, debias=True).fit(X, y, z, propensity=0.5)
    unused = " ".join(note for note in fit.notes_ if note.code == "option_unused")
    assert set(re.findall(r"'(\w+)'", unused)) == {"prior", "neighbors", "debias"}
    assert "option_unused" not in severities(BRSDR(**options).fit(X, y, z, propensity=0.5))


def test_the_manual_lists_every_code_and_no_other():
    package = Path(torch_brs.__file__).parent
    calls = [
        node
        for path in package.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_bytes()))
        if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "Note"
    ]
    codes = {call.args[0].value for call in calls if isinstance(call.args[0], ast.Constant)}
    manual = (package.parent / "docs" / "reference" / "notes.md").read_text("utf-8")
    first_cells = " ".join(re.findall(r"^\| (`.*?) \|", manual.partition("## Codes")[2], re.M))
    assert set(re.findall(r"`(\w+)`", first_cells)) == codes | {"uncoded"}

"""The scorer, and files scored in pieces."""

import gzip
import json
import subprocess
import sys
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.helpers import campaign, light
from tests.targeting.customers import NUMBER, SITE, customers, experiment, fitted
from torch_brs import BRSDR, BRSWarning, Policy, Scorer, predict_file, read_table
from torch_brs.cli import main
from torch_brs.data.files import pieces, text
from torch_brs.fitting import distilling
from torch_brs.learners import GLM

HERE = Path(__file__).parent


@pytest.fixture(scope="module")
def fit():
    return fitted()


@pytest.fixture(scope="module")
def scorer(fit):
    return fit.scorer()


@pytest.fixture(scope="module")
def new():
    return customers(400, 1)[0]


def test_it_follows_predict_as_closely_as_it_says(fit, scorer, new):
    error = np.sqrt(np.mean((scorer.predict(new) - fit.predict(new)) ** 2))
    stated = scorer.fidelity.iloc[0]
    assert error < 0.05 * fit.predict(new).std()
    assert error == pytest.approx(stated.rmse, rel=0.5) and stated.largest > stated.rmse


@pytest.mark.thorough
def test_with_too_few_columns_it_says_that_it_strays(fit, new):
    with pytest.warns(BRSWarning, match="only roughly"):
        narrow = fit.scorer(["member"])
    assert narrow.predict({"member": True}) - narrow.predict({"member": False}) == pytest.approx(
        1, abs=0.25
    )


def _with_notes(call, rows):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return call(rows), {str(each.message) for each in caught}


@pytest.mark.parametrize(
    "change",
    [
        {},
        {NUMBER: None},
        {NUMBER: 1e6},
        {NUMBER: "0.5"},
        {SITE: "new"},
        {SITE: " o'hare"},
        {SITE: None},
        {"plan": 2.0},
    ],
)
def test_one_row_is_read_as_many_are_and_as_the_fit_reads_it(fit, scorer, new, change):
    row = new.dropna().iloc[0].to_dict() | change
    frame = pd.DataFrame([row])
    expected, notes = _with_notes(fit.predict, frame)
    one, own_notes = _with_notes(scorer.predict, row)
    assert own_notes == notes
    assert one == pytest.approx(expected.iloc[0], abs=0.25 * max(1, abs(one)))
    for rows in (frame, pd.DataFrame([row, row])):
        assert scorer.predict(rows).iloc[0] == pytest.approx(one, abs=1e-5)


def test_a_row_that_cannot_be_read_is_refused(scorer, new):
    row = new.iloc[0].to_dict()
    with pytest.raises(ValueError, match="no column 'plan'"):
        scorer.predict({key: each for key, each in row.items() if key != "plan"})
    for wrong, message in (("old", "should hold numbers"), (np.inf, "infinite")):
        with pytest.raises(ValueError, match=message):
            scorer.predict(row | {NUMBER: wrong})


@pytest.mark.thorough
def test_several_arms_get_a_column_each():
    X, y, z = campaign(500)
    fit = light().fit(X, y, z, control="none")
    scorer = fit.scorer()
    pd.testing.assert_frame_equal(scorer.predict(X), fit.predict(X), atol=0.15)
    assert scorer.predict(X.iloc[0].to_dict()) == pytest.approx(
        dict(scorer.predict(X).iloc[0]), abs=1e-5
    )


WITHOUT_TORCH = """
import sys
from torch_brs import Policy, Scorer, read_table
from torch_brs.cli import main
rows = read_table("new.csv")
assert Scorer.load("scorer.json").predict(rows).notna().all()
policy = Policy.load("policy.json")
assert policy.predict(rows).nunique() == 2 and policy.to_sql()
assert main(["predict", "scorer.json", "new.csv", "--out", "scores.csv"]) == 0
assert not {"torch", "sklearn", "numba"} & set(sys.modules)
"""


@pytest.mark.thorough
def test_both_load_and_predict_without_torch(fit, scorer, new, tmp_path):
    scorer.save(tmp_path / "scorer.json")
    fit.policy(depth=1).save(tmp_path / "policy.json")
    new.to_csv(tmp_path / "new.csv", index=False)
    done = subprocess.run([sys.executable, "-c", WITHOUT_TORCH], cwd=tmp_path, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    scores = pd.read_csv(tmp_path / "scores.csv").effect
    assert scores.to_numpy() == pytest.approx(scorer.predict(new).to_numpy(), abs=1e-5)
    assert (tmp_path / "scorer.json").stat().st_size < 100_000


def test_a_scorer_of_the_first_format_still_gives_its_scores():
    stored = json.loads((HERE / "scorer1_scores.json").read_text("utf-8"))
    scores = Scorer.load(HERE / "scorer1.json").predict(pd.DataFrame(stored["rows"]))
    assert scores.to_numpy() == pytest.approx(stored["scores"], abs=1e-5)


@given(st.floats(0, 0.999), st.sampled_from(["cut", "digit"]))
def test_a_damaged_file_is_refused(tmp_path_factory, place, damage):
    content = (HERE / "scorer1.json").read_text("utf-8")
    at = int(place * len(content))
    if damage == "digit":
        at = content.index("0.", int(0.9 * at))
    path = tmp_path_factory.mktemp("damaged") / "scorer.json"
    path.write_text(content[:at] + ("" if damage == "cut" else "1" + content[at + 1 :]), "utf-8")
    with pytest.raises(ValueError, match="damaged|Cannot read"):
        Scorer.load(path)


def test_a_newer_or_another_document_is_refused(scorer):
    with pytest.raises(ValueError, match="Upgrade torch-brs"):
        Scorer.from_dict(scorer.to_dict() | {"version": 3})
    with pytest.raises(ValueError, match="not a torch-brs scorer"):
        Scorer.load(HERE / "policy1.json")


def test_costs_may_differ_by_row(fit):
    X = customers(1000, 0)[0]
    cost = np.where(X.plan == 1, 10.0, -10.0)
    policy = fit.policy(depth=1, cost=cost)
    assert (policy.predict(X) == "off").tolist() == (X.plan == 1).tolist()
    assert (
        policy.settings["cost"] == pytest.approx([0, cost.mean()])
        and policy.settings["cost_varies"]
    )
    values = [fit.policy_value("it's on", cost=each).mean for each in (cost, 0, "member")]
    assert values[1] - np.array(values)[[0, 2]] == pytest.approx([cost.mean(), X.member.mean()])
    for wrong, message in (
        (NUMBER, "rows have none"),
        (cost[:5], "5 rows"),
        ("price", "got 'price'"),
    ):
        with pytest.raises(ValueError, match=message):
            fit.policy(cost=wrong)


@pytest.mark.parametrize("kind", ["csv", "semicolons", "utf-16", "gz", "parquet", "xlsx"])
def test_a_file_in_pieces_gets_the_scores_of_the_whole(scorer, new, kind, tmp_path, monkeypatch):
    monkeypatch.setattr(pieces, "ROWS", 30)
    monkeypatch.setattr(text, "BLOCK", 2000)
    rows = new.sort_values(SITE).assign(id=[f"={k:04}" for k in range(len(new))])
    path = tmp_path / f"new.{kind}"
    if kind in ("parquet", "xlsx"):
        (rows.to_parquet if kind == "parquet" else rows.assign(id=rows.id.str[1:]).to_excel)(path)
    else:
        options = {"sep": ";", "decimal": ","} if kind == "semicolons" else {}
        content = rows.to_csv(index=False, na_rep="NA", **options).encode(
            kind if kind == "utf-16" else "utf-8"
        )
        path.write_bytes(gzip.compress(content) if kind == "gz" else content)
    with pytest.warns(BRSWarning) as caught:
        assert predict_file(scorer, path, tmp_path / "scores.csv", id="id") == len(rows)
    assert len(caught) <= 2 and all(
        "missing" in str(w.message) or "no name" in str(w.message) for w in caught
    )
    scores = pd.read_csv(tmp_path / "scores.csv", dtype={"id": str})
    assert scores.effect.to_numpy() == pytest.approx(scorer.predict(rows).to_numpy(), abs=1e-5)
    assert scores.id[7] == ("0007" if kind == "xlsx" else "'=0007") and scores.iloc[:, 0].is_unique


def test_a_fault_late_in_a_file_leaves_the_earlier_scores_alone(scorer, new, tmp_path, monkeypatch):
    monkeypatch.setattr(pieces, "ROWS", 30)
    rows = new.astype({NUMBER: object})
    rows.loc[350, NUMBER] = "old"
    rows.to_csv(tmp_path / "new.csv", index=False)
    (tmp_path / "scores.csv").write_text("earlier")
    with pytest.raises(ValueError, match="line 352"):
        predict_file(scorer, tmp_path / "new.csv", tmp_path / "scores.csv")
    assert (tmp_path / "scores.csv").read_text() == "earlier" and len(list(tmp_path.iterdir())) == 2
    with pytest.raises(ValueError, match="is an input"):
        predict_file(scorer, tmp_path / "new.csv", tmp_path / "new.csv")


@pytest.mark.thorough
def test_the_command_line_reads_out_an_experiment_and_ships_its_targeting(
    tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    x, z = rng.normal(size=500), rng.integers(2, size=500)
    visits = 1 + rng.poisson(2, 500)
    table = pd.DataFrame({"x": x, "z": z, "visits": visits, "spend": visits * (5 + z * (1 + x))})
    table.to_csv("test.csv", index=False)
    fitting = ["fit", "test.csv", "--treatment", "z", "--outcome", "spend", "--propensity"]
    assert main([*fitting, "0=1/2,1=0.5", "--per", "visits", "--covariates", "", "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    sums = table.groupby("z").sum()
    assert printed["per"]["spend"]["ate"]["mean"] == pytest.approx(
        (sums.spend / sums.visits).diff()[1], abs=0.01
    )
    assert set(printed["outcomes"]) == set(printed["simultaneous"]) == {"spend", "visits"}
    assert main([*fitting, "0.5", "--outcome", "visits", "--scorer", "scorer.json"]) == 2
    assert main([*fitting, "0.5", "--covariates", "x", "--scorer", "scorer.json"]) == 0
    assert main(["predict", "scorer.json", "test.csv", "--out", "scores.csv"]) == 0
    assert np.corrcoef(read_table("scores.csv").effect, x)[0, 1] > 0.9


@pytest.mark.thorough
def test_among_hundreds_of_columns_it_finds_those_that_matter():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(400, 300))
    z = rng.integers(2, size=400)
    fit = BRSDR(outcome_learners=[GLM("lasso")], draws=50, seed=0)
    fit.fit(X, 3 * z * X[:, 0] + rng.normal(size=400), z, propensity=0.5)
    with mock.patch.multiple(distilling, ROWS=4000, STEPS=600):
        fidelity = fit.scorer().fidelity.iloc[0]
    assert fidelity.rmse < 0.08 * fidelity.sd


@pytest.mark.thorough
@pytest.mark.parametrize("column", ["price", "zip", "day"])
def test_a_rule_and_a_scorer_read_a_value_as_the_fit_did(column):
    """A float32 is what it prints as, leading zeros count, and 2 March is not 3 February."""
    values, asked = {
        "price": (np.float32([9.99, 10.0]), [9.99, 10.0]),
        "zip": (["01", "1"], ["01", "1"]),
        "day": ([f"{k:02}/{m}/2024" for m in ("02", "03") for k in range(1, 29)], None),
    }[column]
    asked = asked or ["03/02/2024", "02/03/2024"]
    place = np.arange(448) % len(values)
    X = pd.DataFrame({column: np.asarray(values)[place]})
    z = np.random.default_rng(0).random(448) < 0.5
    effect = np.where(place < len(values) / 2, 1, -1)
    fit = experiment(X, z * effect + 0.1 * np.sin(X.index), np.where(z, "on", "off"))
    new = pd.DataFrame({column: asked})
    assert Policy.from_dict(fit.policy(depth=1).to_dict()).predict(new).tolist() == ["on", "off"]
    scores = Scorer.from_dict(fit.scorer().to_dict()).predict(new)
    is_asked = X[column].astype(str).isin(list(map(str, asked)))
    assert scores.tolist() == pytest.approx(fit.predict(X[is_asked][:2]).tolist(), abs=0.1)


def test_ids_come_back_as_written_and_formulas_as_text(scorer, new, tmp_path):
    ids = ["-17", "+4915112345", "007", "=1+1", "-1+A1"]
    new[:5].assign(id=ids).to_csv(tmp_path / "new.csv", index=False)
    predict_file(scorer, tmp_path / "new.csv", tmp_path / "scores.csv", id="id")
    written = pd.read_csv(tmp_path / "scores.csv", dtype=str).id.tolist()
    assert written == [*ids[:3], "'=1+1", "'-1+A1"]

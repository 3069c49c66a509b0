"""What a table shows about itself is said, and a clean table brings no warning."""

import numpy as np
import pandas as pd
import pytest

from tests.helpers import campaign, confounded, light
from torch_brs import BRSWarning, learners, read_table
from torch_brs.data.study import prepare

X, y, z = confounded(400)
RNG = np.random.default_rng(1)
BOUGHT = (RNG.random(400) < 0.25).astype(int)
WORDS = np.array(
    ["seen", "today", "with", "cough", "pain", "fever", "after", "long", "walk", "home"]
)
NOTES = [" ".join(RNG.choice(WORDS, 6)) for _ in range(400)]


def said(*data, **options):
    return " ".join(prepare(*data, **options).notes)


@pytest.mark.parametrize(
    ("outcome", "column"),
    [
        (BOUGHT, BOUGHT * RNG.lognormal(size=400)),
        (BOUGHT, np.where(BOUGHT, RNG.normal(size=400), np.nan)),
        (BOUGHT, BOUGHT ^ (np.arange(400) < 4)),
        (BOUGHT * RNG.lognormal(size=400), BOUGHT),
        (y, np.exp(y / 2)),
        (y, (y - 1) ** 2),
        (y, y + 0.1 * RNG.normal(size=400)),
        (y, y > 2),
        (y, pd.qcut(y, 4, ["low", "fair", "good", "top"])),
    ],
)
def test_a_covariate_made_from_the_outcome_is_named(outcome, column):
    assert "covariate 'later' is nearly a function" in said(X.assign(later=column), outcome, z)


def test_a_strong_predictor_is_not_taken_for_one():
    assert not said(X.assign(before=y + 0.8 * RNG.normal(size=400)), y, z)


def test_a_covariate_that_copies_any_arm_is_named():
    X, y, z = campaign(400)
    mail = z == "mail"
    for column in (
        mail.map({True: "sent", False: "not sent"}),
        X.b.where(mail),
        mail ^ (X.index < 3),
        mail * X.b,
    ):
        assert "'sent' tells for nearly every row whether it is in the 'mail' arm" in said(
            X.assign(sent=column), y, z, control="none"
        )
    assert "'sent' separates" in said(X.assign(sent=mail), y, z, control="none")


def test_covariates_of_clusters_that_are_treated_whole_copy_nothing():
    school = np.arange(400) // 10
    table = X.assign(funding=X.b.to_numpy()[school])
    assert not said(table, y, z.to_numpy()[school], clusters=school, family="gaussian").count(
        "tells"
    )


def stacked(outcome, **columns):
    copies = [X.assign(b=X.b + RNG.normal(size=400), **columns) for _ in range(4)]
    return pd.concat(copies, ignore_index=True), np.tile(outcome, 4), np.tile(z, 4)


def test_repeated_ids_and_stacked_imputations():
    for name, ids in (("id", X.index), ("userId", X.index), ("patient", "p" + X.index.astype(str))):
        assert f"'{name}' looks like an ID that repeats" in said(*stacked(y, **{name: ids}))
    for outcome in (y, BOUGHT):
        assert "about 400 units, each repeated" in said(*stacked(outcome))
    table, *rest = stacked(BOUGHT)
    coarse = table.round().assign(**{".imp": np.arange(1600) // 400})
    assert "'.imp' seems to number 4 copies" in said(coarse, *rest)
    assert "'id' looks like an ID" in said(
        table.set_axis(pd.Index(table.index % 400, name="id")), *rest
    )
    assert not said(table, *rest, clusters=table.index % 400)
    assert not said(
        X.assign(store_id=X.index % 5, age=X.index % 60, square=(X.index % 60) ** 2), y, z
    )


def test_rows_that_share_a_floor_are_no_copies():
    rng = np.random.default_rng(0)
    spent = rng.lognormal(size=4000).clip(0.5)
    table = pd.DataFrame(
        {"spent": spent, "band": np.log(spent).round(), "k": rng.integers(40, size=4000)}
    )
    assert not said(table, *rng.integers(2, size=(2, 4000)))


@pytest.mark.parametrize("covariates", [["age", "region"], ["age"]])
@pytest.mark.parametrize("digits", [1, 6])
def test_averages_beside_counts(covariates, digits):
    rng = np.random.default_rng(0)
    people = pd.DataFrame(rng.integers(0, [6, 5, 2], (5000, 3)), columns=["age", "region", "z"])
    people["y"] = 0.3 * people.age + people.z + rng.normal(size=5000)
    cells = (
        people.groupby(["age", "region", "z"]).y.agg(["mean", "size"]).round(digits).reset_index()
    )
    counted = cells[covariates], cells["mean"], cells.z
    assert "If these are averages" in said(*counted, frequency_weight=cells["size"])
    real = people.round(1).value_counts().reset_index()
    assert not said(real[covariates], real.y, real.z, frequency_weight=real["count"])


@pytest.mark.parametrize(
    "notes", [NOTES, NOTES[:200] * 2, ["患者は昨日から咳と発熱がある" + str(k) for k in range(400)]]
)
def test_free_text_is_called_text(notes):
    study = prepare(X.assign(notes=notes), y, z)
    assert (
        "'notes' holds free text, and was left out" in study.notes[0] and "notes" not in study.frame
    )


def test_a_few_sentences_are_a_category():
    assert "answer" in prepare(X.assign(answer=NOTES[:5] * 80), y, z).frame


def test_long_names_of_strata_in_a_table_of_counts_are_a_category():
    strata = pd.DataFrame({"ward": np.repeat(NOTES[:40], 2), "a": np.repeat(np.arange(40) % 5, 2)})
    study = prepare(strata, BOUGHT[:80], np.arange(80) % 2, frequency_weight=np.full(80, 30))
    assert "ward" in study.frame


@pytest.mark.thorough
def test_the_text_and_the_report_list_what_was_adjusted_for(tmp_path):
    fit = light(draws=20).fit(X.assign(notes=NOTES, **{"<i>": X.a.mask(X.b > 1) ** 2}), y, z)
    assert fit.covariates_ == ["a", "b", "site", "<i>"] and fit.left_out_ == ["notes"]
    assert (
        "Adjusted for: a, b, site, <i>.\nLeft out: notes.\nNo covariate may come after"
        in fit.to_text()
    )
    fit.report(tmp_path / "page.html", policy=False)
    for page in ((tmp_path / "page.html").read_text("utf-8"), fit._repr_html_()):
        assert "Adjusted for: a, b, site, &lt;i&gt;. Left out: notes. No covariate may" in page


def panel():
    rng = np.random.default_rng(0)
    unit, year = (each.ravel() for each in np.indices((100, 4)))
    start = rng.choice([2, 3, 9], 100)[unit]
    table = pd.DataFrame({"size": rng.normal(size=100)[unit], "season": year, "ever": start < 9})
    return table, table["size"] + rng.normal(size=400), year >= start, unit


def test_a_panel_is_not_told_to_report_another_estimand():
    table, y, z, unit = panel()
    text = " ".join(light(draws=20).fit(table, y, z, clusters=unit).warnings_)
    assert "differences in differences" in text and "Poor overlap" in text and "'ato'" not in text
    assert "Pass 'size' as clusters" in said(table, y, z)
    assert "Nobody is treated at the first value of 'year'" in said(
        X.assign(year=table.season), y, z
    )
    state, time = (each.ravel() for each in np.indices((10, 40)))
    few = pd.DataFrame({"state": pd.Categorical(state), "time": time})
    assert "differences in differences" in said(few, y, (state < 3) & (time > 20 + state))
    crossover = RNG.integers(2, size=400)
    assert not said(table, y, crossover, clusters=unit)


def test_censored_times_and_binned_doses_get_a_hint():
    time = pd.Series(RNG.exponential(size=400))
    for table, outcome in (
        (X, time.clip(upper=1.5)),
        (X, time.rename("survival_days")),
        (X.assign(died=BOUGHT), time.rename("months")),
    ):
        assert "may hold censored times" in said(table, outcome, z)
    assert not said(X, time.rename("months"), z)
    price = pd.Series(RNG.uniform(1, 9, 400))
    for bins in (pd.qcut(price, 3), pd.cut(price, 2), pd.qcut(price, 3, False).rename("price_bin")):
        assert "bins of a continuous treatment" in said(X, y, bins, control=bins.min())


def test_a_row_of_units_is_skipped_in_a_file_and_named_in_a_frame(tmp_path):
    header, *rows = X.assign(y=y, z=z).to_csv(index=False).splitlines()
    (tmp_path / "t.csv").write_text("\n".join([header, "cm,,name,kg,0/1", *rows]))
    with pytest.warns(BRSWarning, match="Line 2 seems to hold the columns' units"):
        table = read_table(tmp_path / "t.csv")
    np.testing.assert_allclose(table.y, y)
    with pytest.raises(ValueError, match="first row seems to hold the columns' units"):
        prepare(pd.read_csv(tmp_path / "t.csv"), "y", "z")
    (tmp_path / "t.csv").write_text(
        "\n".join([header, "Size,Ratio,Town,Mass,Arm", "m,1,,kg,-/+", *rows])
    )
    assert len(read_table(tmp_path / "t.csv")) == 400
    (tmp_path / "t.csv").write_text("\n".join([header, "-,-,,-,-", *rows]))
    assert read_table(tmp_path / "t.csv").z.tolist() == list(z)
    for data in ("NA,?,north,,", "-,-,north,-,1"):
        (tmp_path / "t.csv").write_text("\n".join([header, data, *rows]))
        assert len(read_table(tmp_path / "t.csv")) == 401


def doubts(chance, z, **options):
    known = light(propensity_learners=[learners.KnownPropensity(chance)], warmup=0, draws=8)
    notes = known.fit(X, y, z, **options).warnings_
    return " ".join(note for note in notes if "known propensity" in note)


def test_a_known_propensity_is_tested_against_the_shares_and_the_covariates():
    rng = np.random.default_rng(0)
    assert "puts 50.0% in the treated arm" in doubts(0.5, rng.random(400) < 0.3)
    assert "vary with the covariate 'a'" in doubts(0.5, z)
    assert "vary with the covariate 'b'" in doubts(
        0.5, rng.logistic(size=400) < 2 * X.b.abs() - 1.5
    )
    thirds = dict.fromkeys(range(3), 1 / 3)
    assert "in the 2 arm" in doubts(thirds, rng.choice(3, 400, p=[0.42, 0.42, 0.16]))
    assert not doubts(1 / (1 + np.exp(-0.7 * X.a)), z)
    assert not doubts(thirds, rng.integers(3, size=400))
    school = np.arange(400) // 10
    assert not doubts(0.5, school < 13, clusters=school) and doubts(0.5, school < 13)
    undersampled = rng.random(400) < 0.2
    assert not doubts(0.5, undersampled, sample_weight=1 + 3 * undersampled)

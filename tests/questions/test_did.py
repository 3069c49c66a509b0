"""Differences in differences, against means of changes that are worked out by hand."""

import numpy as np
import pandas as pd
import pytest

from tests.helpers import z_score
from tests.questions.curves import (
    CASES,
    NO_CLASSIFIER,
    NO_REGRESSION,
    QUICK,
    distance,
    panel,
    sd_tolerance,
)
from torch_brs import BRSDiD, BRSWarning

CASE = CASES["did"]


def plain(rows, **options):
    fit = BRSDiD(**{"seed": 0} | options)
    return fit.fit(None, rows.y, rows.z, rows.id, rows.year, clusters=rows.get("state"))


def by_hand(rows, control_group="never_treated", anticipation=0):
    wide = rows.pivot(index="id", columns="year", values="y").dropna(thresh=2)
    start = rows[rows.z].groupby("id").year.min().reindex(wide.index, fill_value=9999)
    cells = {}
    for cohort in (2002, 2003):
        for year in range(cohort, 2004):
            change = (wide[year] - wide[cohort - 1 - anticipation]).dropna()
            last = year + anticipation if control_group == "not_yet_treated" else 2003
            treated, others = change[start == cohort], change[start > last]
            size = wide[cohort - 1 - anticipation][start == cohort].count()
            error = np.hypot(treated.sem(), others.sem())
            cells[cohort, year] = treated.mean() - others.mean(), error, size
    return pd.DataFrame(cells, ["effect", "error", "size"]).T


@pytest.mark.parametrize("absent", [0, 0.15])
@pytest.mark.parametrize("options", [{}, {"control_group": "not_yet_treated"}, {"anticipation": 1}])
def test_without_covariates_cells_are_differences_of_mean_changes(options, absent):
    rows = panel(500)
    rows = rows.assign(y=rows.y.mask(np.random.default_rng(0).random(len(rows)) < absent))
    fit, expected = plain(rows, **options), by_hand(rows, **options)
    cells = fit.cohort_effects()
    assert cells.index.tolist() == expected.index.tolist()
    np.testing.assert_allclose(cells["mean"], expected.effect)
    np.testing.assert_allclose(cells.sd, expected.error, rtol=sd_tolerance(2000))
    assert fit.effect().mean == pytest.approx(np.average(expected.effect, weights=expected["size"]))
    by_cohort = expected.assign(total=expected.effect * expected["size"]).groupby(level=0).mean()
    assert fit.effect("att_by_cohort").mean == pytest.approx(
        by_cohort.total.sum() / by_cohort["size"].sum()
    )
    assert fit.event_study()["mean"][1] == pytest.approx(expected.effect[2002, 2003])
    assert any("unbalanced" in note for note in fit.warnings_) == bool(absent)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "wrong", [{}, {"outcome_learners": NO_REGRESSION}, {"propensity_learners": NO_CLASSIFIER}]
)
def test_one_right_model_removes_a_trend_that_follows_a_covariate(wrong):
    rows = panel(3000)
    assert distance(CASE.fit(rows, wrong).effect(), CASE.truth) < 3
    assert distance(plain(rows).effect(), CASE.truth) > 10


def test_absent_rows_do_not_tilt_the_average_toward_early_effects():
    rows = panel(20_000).assign(y=lambda rows: rows.y - rows.a * (rows.year - 2000))
    present = rows[np.random.default_rng(1).random(len(rows)) > 0.4]
    assert distance(plain(present, draws=50).effect(), CASE.truth) < 3


def test_earlier_trends_are_tested_and_bands_are_wider():
    rows = panel(1000)
    with pytest.warns(BRSWarning, match="not parallel"):
        assert plain(rows).pre_trends().p_value < 0.001
    fit = CASE.fit(rows)
    assert fit.pre_trends().p_value > 0.05 and not fit.warnings_
    band, alone = fit.event_study(), fit.event_study(simultaneous=False)
    assert band.index.tolist() == [-3, -2, 0, 1] and (band.upper > alone.upper).all()
    assert (band.lower < [0, 0, 1, 2]).all() and (band.upper > [0, 0, 1, 2]).all()
    assert plain(rows[rows.year.isin([2001, 2002])]).pre_trends().isna().all()


@pytest.mark.thorough
@pytest.mark.parametrize(("treated", "per_state"), [(1, 1), (3, 1), (1, 4)])
def test_a_cohort_of_very_few_gets_their_variance(treated, per_state):
    """The bootstrap alone would give one unit, or one state, none."""
    unit, year = np.divmod(np.arange(2 * 60 * per_state), 2)
    rows = pd.DataFrame({"id": unit, "year": year, "z": (unit < treated * per_state) & (year == 1)})
    if per_state > 1:
        rows["state"] = unit // per_state
    squares = []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        shock = rng.normal(size=60)[unit // per_state] * year
        squares.append(plain(rows.assign(y=shock), seed=seed, draws=250).effect().sd ** 2)
    variance = 1 / treated + 1 / (60 - treated)
    inflation = 8 / 6 if treated == 3 else 1  # that of its t
    assert abs(z_score(np.array(squares) - inflation * variance)) < 4


@pytest.mark.parametrize(
    "written",
    [
        lambda year: pd.to_datetime(year.astype(str)),
        lambda year: year.astype(str) + "-06-30",
        lambda year: pd.to_datetime(year.astype(str)).dt.to_period("Y"),
        lambda year: pd.Categorical.from_codes(year - 2000, list("dcba"), ordered=True),
    ],
)
def test_periods_may_be_dates_or_ordered_labels(written):
    rows = panel(200).sample(frac=1, random_state=0)
    dated = rows.assign(year=written(rows.year))
    cells = plain(dated).cohort_effects()
    np.testing.assert_allclose(cells["mean"], by_hand(rows).effect)
    assert cells.index[0][0] == dated.year[rows.year == 2002].iloc[0]


def test_units_and_periods_may_be_in_the_index_and_groups_go_by_unit():
    rows = panel(600)
    fit = CASE.fit(rows.set_index(["id", "year"]))
    assert fit.effect().mean == CASE.fit(rows).effect().mean and fit.n_ == 600
    assert fit.group_effects("old").n.tolist() == rows.old[::4].value_counts().sort_index().tolist()
    groups = plain(rows).group_effects(rows.old)
    assert groups["mean"][1] == pytest.approx(plain(rows[rows.old == 1]).effect().mean)


def test_what_is_left_out_is_counted():
    rows = panel(300)
    rows.loc[rows.id < 3, "z"] = True
    rows["drift"] = rows.a + rows.year / 100
    notes = " ".join(CASE.fit(rows[(rows.id != 5) | (rows.year == 2000)]).warnings_)
    assert "3 of 300 units are treated from their first" in notes
    assert "1 of 300 units have fewer than two" in notes and "'drift' changes within" in notes
    late = rows[rows.groupby("id").z.transform("any") & (rows.id >= 3)]
    with pytest.warns(BRSWarning, match="treated outcomes are in no estimate"):
        assert len(plain(late, control_group="not_yet_treated").cohort_effects()) == 1
    with pytest.raises(ValueError, match="control_group='not_yet_treated'"):
        plain(late)


def changed(column, at, value):
    return lambda rows: rows.assign(
        **{column: rows[column].astype(object).mask(rows.index == at, value)}
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (changed("z", 4, True), "switches off again for 1, in rows? 5"),
        (changed("year", 1, 2000), "several rows in one period: 0, for one, in rows 0, 1"),
        (changed("id", 7, None), "'id' is missing in row 7"),
        (changed("year", 7, None), "'year' is missing in row 7"),
        (changed("z", 7, None), "'z' is missing in row 7"),
        (
            lambda rows: rows.assign(state=rows.id + (rows.index == 2)),
            "changes its cluster in row 2",
        ),
        (lambda rows: rows.assign(z=rows.groupby("id").z.transform("any")), "in that period"),
        (lambda rows: rows.assign(z=rows.year > 2001), "none is left to compare with"),
        (lambda rows: rows.assign(year=rows.year.map(dict(enumerate("wxyz", 2000)))), "order"),
        (lambda rows: rows.assign(id=rows.index), "same units must be followed"),
    ],
)
def test_a_table_that_is_no_such_panel_is_refused(change, message):
    with pytest.raises(ValueError, match=message):
        plain(change(panel(50)))


def test_too_many_cells_are_refused_at_once():
    unit, year = np.divmod(np.arange(120 * 110), 110)
    rows = pd.DataFrame({"id": unit, "year": year, "z": year > unit, "y": np.sin(unit * year)})
    with pytest.raises(ValueError, match="11,881 pairs of a cohort and a period"):
        plain(rows)


def test_the_size_of_the_effect_does_not_move_the_error():
    rows = panel(500)
    larger = rows.y + rows.z * (5 + 3 * rows.a**2)
    fits = [
        BRSDiD(**QUICK).fit(rows[["a", "old"]], y, rows.z, rows.id, rows.year)
        for y in (rows.y, larger)
    ]
    added = (larger - rows.y)[rows.z].mean()
    assert fits[1].effect().mean - added == pytest.approx(fits[0].effect().mean, abs=1e-6)

"""A panel gives the same answer however it is kept."""

import numpy as np
import pandas as pd
import pytest

from tests.questions.curves import QUICK, distance, panel
from torch_brs import BRSDiD

pytestmark = pytest.mark.filterwarnings("ignore::torch_brs.BRSWarning")


def fit(rows, X=None, **arguments):
    return BRSDiD(**QUICK).fit(X, rows.y, rows.z, unit=rows.id, time=rows.year, **arguments)


def codes(fitted):
    return {note.code for note in fitted.notes_}


@pytest.fixture
def rows():
    return panel(300)


def _a_day_late(rows):
    late = pd.to_timedelta(1 * (rows.index % 37 == 0), "D")
    return pd.to_datetime(rows.year.astype(str)) + late


@pytest.mark.parametrize(
    "written",
    [
        lambda rows: [f"{year}-{(year + 1) % 100:02}" for year in rows.year],
        lambda rows: [f"wave {year - 1992}" for year in rows.year],
        _a_day_late,
    ],
)
def test_periods_in_any_writing(rows, written):
    theirs = fit(rows.assign(year=written(rows)))
    assert theirs.effect().mean == pytest.approx(fit(rows).effect().mean)
    assert ("periods_merged" in codes(theirs)) == (written is _a_day_late)


def test_the_year_of_adoption_is_refused_with_the_remedy(rows):
    start = rows.year.where(rows.z).groupby(rows.id).transform("min").fillna(0)
    with pytest.raises(ValueError, match="time >= start"):
        fit(rows.assign(z=start))


def test_years_without_outcomes_are_as_if_they_were_not_there(rows):
    blank = fit(rows.assign(y=rows.y.mask(rows.year == 2001)))
    assert blank.effect().mean == pytest.approx(fit(rows[rows.year != 2001]).effect().mean)
    assert "periods_left_out" in codes(blank)


def test_a_baseline_covariate_that_is_filled_in_once(rows):
    once = fit(rows, rows[["a"]].where(rows.year == 2001))
    assert once.effect().mean == fit(rows, rows[["a"]]).effect().mean
    assert "covariates_late" in codes(fit(rows, rows[["a"]].where(rows.year == 2003)))


def test_rows_of_weight_zero_are_as_if_they_were_not_there(rows):
    counts = rows.index % 11 > 0
    weighted = fit(rows.assign(y=rows.y.where(counts, 1e6)), sample_weight=1.0 * counts)
    assert weighted.effect().mean == pytest.approx(fit(rows[counts]).effect().mean)


def test_a_small_panel_does_not_list_what_it_could_not_adjust_for():
    rows = panel(22, 2)
    small = fit(rows, rows[["a"]])
    assert small.covariates_ == [] and "not_doubly_robust" in codes(small)


def test_the_event_study_counts_the_units_behind_each_point(rows):
    start = rows[rows.z].groupby("id").year.min().value_counts()
    units = fit(rows).event_study().units
    assert units[[-3, 0, 1]].tolist() == [start[2003], start.sum(), start[2002]]


def test_a_label_for_each_unit_needs_an_order_that_is_known(rows):
    labels = np.arange(300) % 2
    by_row = fit(rows).group_effects(labels[rows.id])
    assert fit(rows).group_effects(labels).equals(by_row)
    with pytest.raises(ValueError, match="order is not known"):
        fit(rows.assign(id=-rows.id)).group_effects(labels)


@pytest.mark.thorough
def test_monthly_adoption_over_five_years():
    rng = np.random.default_rng(0)
    rows = pd.MultiIndex.from_product([range(400), range(60)], names=["id", "year"]).to_frame(False)
    rows["z"] = rows.year >= rng.integers(1, 80, 400)[rows.id]
    rows["y"] = rows.z + rng.normal(size=400)[rows.id] + rng.normal(size=len(rows))
    assert distance(fit(rows).effect(), 1) < 3

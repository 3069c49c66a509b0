"""Tables that are kept otherwise than a fit reads them get a note with the cause and the remedy."""

import numpy as np
import pandas as pd
import pytest

from tests.questions.curves import CASES, QUICK, dosing, follow_up, shifted
from torch_brs import BRSDR, BRSDose, BRSInstrument, BRSSurvival, pool

pytestmark = pytest.mark.filterwarnings("ignore::torch_brs.BRSWarning")


def note(fit, code):
    (found,) = (each for each in fit.notes_ if each.code == code)
    return found


def grave(fit):
    return {each.code for each in fit.notes_ if each.severity == "grave"}


def survival(rows, flag="seen", X=None, **arguments):
    estimator = BRSSurvival(1.5, **QUICK)
    return estimator.fit(X, rows.y, rows.z, event_observed=rows[flag], **arguments)


@pytest.fixture
def times():
    return follow_up(600)


def test_an_ordinary_table_of_times_gets_none(times):
    assert not grave(survival(times, clusters=np.arange(600) // 3))


def test_a_flag_of_censoring_in_the_place_of_the_event(times):
    times["CNSR"] = 1 - times.seen
    assert "event=0" in note(survival(times, "CNSR"), "censoring_flag")
    told = survival(times, "CNSR", event=0)
    assert not grave(told) and told.effect().mean == pytest.approx(survival(times).effect().mean)


def test_blank_times_for_the_survivors(times):
    fit = survival(times.assign(y=times.y.where(times.seen | (times.index % 2 == 0))))
    assert "selective_loss" in grave(fit) and "last seen" in note(fit, "selective_loss")


def test_survivors_with_a_time_of_zero_or_a_blank_flag(times):
    zeros = survival(times.assign(y=times.y * times.seen))
    assert "time of 0" in note(zeros, "selective_loss")
    blanks = survival(times.assign(seen=np.where(times.seen | (times.old == 1), 1, np.nan)))
    assert "blank means censored" in note(blanks, "selective_loss")


def test_outcomes_that_one_arm_lacks_more_often():
    rows = shifted(600)
    for is_lost, codes in ((rows.index % 3 == 0, set()), (rows.z & (rows.old == 1), {"selective"})):
        fit = BRSDR(**QUICK).fit(rows[["a"]], rows.y.mask(is_lost), rows.z)
        said = {"selective" for each in fit.notes_ if "goes with the treatment" in each}
        assert said == codes


def test_several_rows_a_person(times):
    spells = pd.concat([times.assign(y=times.y / 2, seen=False), times])
    fit = survival(spells.reset_index(), clusters=spells.index.to_numpy())
    assert "one row for each person" in note(fit, "repeated_units")


def test_survivors_marked_as_events_at_the_horizon(times):
    capped = times.assign(y=times.y.clip(upper=1.5), seen=times.seen | (times.y > 1.5))
    assert "mark them as censored" in note(survival(capped), "times_capped")


def test_a_covariate_that_only_the_dead_have(times):
    X = times[["a"]].assign(cause=pd.Series(["heart", "lung"] * 300).where(times.seen))
    with_cause = survival(times, X=X)
    assert "cause" in note(with_cause, "covariate_copies_outcome")


def test_a_status_of_three_values_is_not_to_be_recoded(times):
    with pytest.raises(ValueError, match="competing events") as error:
        survival(times.assign(seen=times.seen * (1 + times.old)))
    assert "two groups" not in str(error.value)


def test_an_arm_without_events_has_an_interval_with_a_length(times):
    fit = survival(times.assign(seen=times.seen & ~times.z, y=times.y.where(~times.z, 2)))
    treated = times.z.sum()
    lower, upper = fit.effect("survival1").interval()
    assert 1 - 4 / treated < lower < 1 - 2 / treated and upper <= 1


def test_a_unit_under_both_arms():
    rows = shifted(600).assign(user=range(600))
    twice = pd.concat([rows, rows[:60].assign(z=~rows.z[:60])], ignore_index=True)
    fit = BRSDR(seed=0).fit(None, twice.y, twice.z, propensity=0.5, clusters=twice.user)
    assert "60 units" in note(fit, "unit_in_several_arms")
    few = twice[:620]
    fit = BRSDR(**QUICK).fit(few[["a", "user"]], few.y, few.z)
    assert "20 units" in note(fit, "unit_in_several_arms")


def test_a_few_clusters_of_an_experiment_in_both_arms():
    rng = np.random.default_rng(0)
    user = np.arange(1200) // 4
    by_user, by_row = rng.random(300)[user] < 0.5, rng.random(1200) < 0.5
    leaked = by_user ^ (np.arange(1200) % 40 == 0)
    for z, notes in ((by_user, 0), (by_row, 0), (np.arange(1200) % 2, 0), (leaked, 1)):
        fit = BRSDR(draws=50, seed=0).fit(None, np.sin(user) + z, z, propensity=0.5, clusters=user)
        assert sum("30 with 10% of the rows" in each for each in fit.notes_) == notes
        assert len(fit.notes_) == notes


@pytest.mark.parametrize("worked_out", [np.multiply, np.add])
def test_a_covariate_that_fixes_the_outcome_with_the_dose(worked_out):
    rows = dosing(400)
    price, sold = np.exp(rows.z / 3), np.exp(rows.y / 5)
    X = rows[["a"]].assign(total=worked_out(price, sold))
    assert "'total'" in note(BRSDose(**QUICK).fit(X, sold, price), "covariate_copies_outcome")


def test_a_negative_share_of_compliers():
    rows = shifted(1500)
    offer = rows.index % 2 == 0
    chance = np.where(rows.old, 0.5 - 0.2 * offer, 0.1 + 0.8 * offer)
    taken = np.random.default_rng(1).random(1500) < chance
    fit = BRSInstrument(**QUICK).fit(rows[["a", "old"]], rows.y, taken, instrument=offer)
    assert "'old'" in note(fit, "defiers")


def test_pooled_fits_that_mean_different_things():
    rows = shifted(300)
    case = CASES["quantile"]
    fits = [case.fit(rows.assign(y=rows.y * factor)) for factor in (1, 1000)]
    assert "units" in note(pool(fits), "fits_differ")
    fits[1] = case.fit(rows.assign(a=rows.a + 0.1 * rows.old))
    assert not grave(pool(fits))

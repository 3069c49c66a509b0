"""Groups as analyses of their own, unequal arms, rare arms and wild values."""

import numpy as np
import pandas as pd
import pytest

from tests.questions.curves import CASES, QUICK, distance, follow_up, shifted
from torch_brs import BRSDR, BRSSurvival

pytestmark = pytest.mark.filterwarnings("ignore::torch_brs.BRSWarning")


def test_an_experiments_group_has_its_own_difference_of_means():
    rng = np.random.default_rng(0)
    big, z = rng.random((2, 800)) < [[0.2], [0.5]]
    y = pd.Series(100 * big + 2 * z + rng.normal(size=800))
    table = BRSDR(seed=0).fit(None, y, z, propensity=0.5).group_effects(big)
    cells = y.groupby([big, z])
    welch = np.sqrt((cells.var() / cells.size()).unstack().sum(axis=1))
    assert table["mean"].tolist() == pytest.approx(
        cells.mean().unstack().diff(axis=1)[True].tolist()
    )
    assert table.sd.tolist() == pytest.approx(welch.tolist(), rel=0.03)


def test_a_groups_survival_is_what_its_rows_give_alone():
    rows = follow_up(800)
    frail = rows.a > 0

    def fit(rows):
        return BRSSurvival(1, seed=0).fit(None, rows.y, rows.z, event_observed=rows.seen)

    own = fit(rows).group_effects(frail).loc[True]
    assert own["mean"] == pytest.approx(fit(rows[frail]).effect().mean, abs=0.1 * own.sd)


def test_a_group_with_thin_evidence_gets_a_note():
    rows = shifted(1000)
    fit = CASES["quantile"].fit(rows)
    table = fit.group_effects(rows.index < 160, "0.9")
    assert table.note[False] == "" and table.note[True] != ""


def _purchases(seed, share):
    rng = np.random.default_rng(seed)
    return (rng.random(6000) < 0.02) * rng.lognormal(3, 1, 6000), rng.random(6000) < share


def test_a_small_arms_interval_follows_the_t_statistics_of_new_assignments():
    y, z = _purchases(0, 0.1)
    effect = BRSDR(seed=0).fit(None, y, z, propensity=0.1).effect()

    def difference_and_error(y, z):
        sides = y[z], y[~z]
        return sides[0].mean() - sides[1].mean(), sum(k.var(ddof=1) / len(k) for k in sides) ** 0.5

    residual = y - np.where(z, y[z].mean(), y[~z].mean())
    assignments = np.random.default_rng(1).random((4000, 6000)) < 0.1
    t = np.array([np.divide(*difference_and_error(residual, each)) for each in assignments])
    difference, error = difference_and_error(y, z)
    lower, upper = (difference - np.array(effect.interval())) / error
    # A tail's share has a Monte Carlo error of 0.0025 here, and 0.003 with ours.
    assert [np.mean(t > lower), np.mean(t < upper)] == pytest.approx([0.025, 0.025], abs=0.012)
    assert np.mean(t < -1.96) > 0.06  # which a normal interval would have


def test_equal_arms_keep_a_symmetric_interval():
    y, z = _purchases(0, 0.5)
    effect = BRSDR(seed=0).fit(None, y, z, propensity=0.5).effect()
    assert np.mean(effect.interval()) == pytest.approx(effect.mean, abs=0.15 * effect.sd)


@pytest.mark.thorough
def test_a_rare_arms_propensities_are_not_all_clipped():
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, (12_000, 1))
    z = rng.random(12_000) < 0.004 * (1 + 0.5 * x[:, 0])
    fit = BRSDR(**QUICK | {"draws": 50, "warmup": 20}).fit(x, x[:, 0] + z + x[::-1, 0], z)
    assert not {"propensities_clipped", "poor_overlap"} & {note.code for note in fit.notes_}
    assert distance(fit.effect(), 1) < 3


@pytest.mark.parametrize("wild", [1e12, -1e12])
def test_a_wild_value_moves_a_quantile_no_more_than_any_extreme_one(wild):
    rows = shifted(200)
    extreme = (rows.y * np.sign(wild)).where(rows.z).idxmax()
    effects = [
        CASES["quantile"].fit(each).effect(0.9)
        for each in (rows, rows.assign(y=rows.y.mask(rows.index == extreme, wild)))
    ]
    assert distance(effects[0], effects[1].mean) < 0.2 and effects[1].sd < 1.5 * effects[0].sd

"""Doses that are skewed, few, in tiers or heaped."""

import numpy as np
import pytest

from tests.questions.curves import QUICK, dosing
from torch_brs import BRSDose, BRSWarning

pytestmark = pytest.mark.filterwarnings("ignore::torch_brs.BRSWarning")
NOISE = dosing(1500).eval("y - z - 2 * a").to_numpy()
NORMAL = dosing(1500, 1).z.to_numpy()


def fit(dose, truth):
    return BRSDose(**QUICK).fit(None, truth(dose) + 0.3 * NOISE, dose)


def assert_follows(fitted, truth, at=None):
    curve = fitted.curve(at)
    assert (abs(curve["mean"] - truth(curve.index.to_numpy())) < 4 * curve.sd).all()
    assert curve.sd.median() < 0.05
    return curve


def test_a_skewed_dose_is_followed_where_most_rows_are():
    assert_follows(fit(np.exp(1.5 * NORMAL), np.log), np.log, [0.1, 0.3, 1, 10])


def test_tablets_get_a_curve_at_their_own_sizes():
    tablets = np.array([5, 10, 20, 80.0])[np.digitize(NORMAL, [-0.7, 0, 0.7])]
    assert assert_follows(fit(tablets, np.log), np.log).index.tolist() == [5, 10, 20, 80]


def test_nothing_is_claimed_between_two_tiers():
    tiers = fit(np.tanh(NORMAL) + 5 * np.sign(NORMAL), np.abs)
    assert (abs(tiers.curve().index) >= 5).all()
    with pytest.warns(BRSWarning, match="No row has a dose between"):
        tiers.curve(at=0)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_each_of_two_point_masses_has_its_own_mean(dtype):
    def truth(dose):
        return dose + 2 * (dose == 0) - 2 * (dose > 1.98)

    heaped = fit((NORMAL + 1).clip(0, 1.99).astype(dtype), truth)
    assert_follows(heaped, truth, [0, 1, 1.99])


def test_a_risk_stays_within_zero_and_one():
    curve = BRSDose(**QUICK).fit(None, NORMAL + 0.1 * NOISE > 0, NORMAL).curve(simultaneous=True)
    assert curve.lower.min() >= 0 and curve.upper.max() <= 1
    assert curve["mean"].iloc[[0, -1]].tolist() == pytest.approx([0, 1], abs=0.05)

"""Doses, against least squares, normal densities and DoubleML."""

import numpy as np
import pytest
import statsmodels.api as sm
import torch
from scipy.stats import norm
from sklearn.linear_model import LinearRegression

from tests.helpers import z_score
from tests.questions.curves import CASES, NO_REGRESSION, distance, dosing, sd_tolerance
from torch_brs import BRSDose, BRSWarning
from torch_brs.questions import Data
from torch_brs.questions.dose_density import stabilised_weights

CASE = CASES["dose"]


def errors(curve, truth):
    return ((curve["mean"] - truth) / curve.sd).abs()


def test_without_covariates_the_slope_is_that_of_least_squares():
    rows = dosing(1500)
    expected = sm.OLS(rows.y, sm.add_constant(rows.z)).fit(cov_type="HC0")
    effect = BRSDose(seed=0).fit(None, rows.y, rows.z).effect()
    assert effect.mean == pytest.approx(expected.params.z)
    assert effect.sd == pytest.approx(expected.bse.z, rel=sd_tolerance(2000))


def test_the_slope_agrees_with_doubleml():
    import doubleml as dml

    rows = dosing(2000)
    np.random.seed(0)
    peer = dml.DoubleMLPLR(
        dml.DoubleMLData(rows, "y", "z"), LinearRegression(), LinearRegression()
    ).fit()
    effect = CASE.fit(rows).effect("slope")
    assert distance(effect, peer.coef[0]) < 0.3
    assert effect.sd == pytest.approx(peer.se[0], rel=sd_tolerance(1000))


def test_stabilised_weights_are_ratios_of_normal_densities():
    rng = np.random.default_rng(0)
    location = 0.5 * rng.normal(size=20_000)
    score = location + 0.75**0.5 * rng.normal(size=20_000)
    ones = torch.ones(1, 20_000, dtype=torch.float64)
    data = Data({}, ones, None, None, 1e-4 * ones[:, :1], [], 0, True)
    given = (torch.tensor(each[None]) for each in (score, location))
    found = stabilised_weights(data, *given, ones, ones, ones > 0).weight[0].numpy()
    exact = norm.pdf(score) / norm.pdf(score, location, 0.75**0.5)
    assert np.quantile(np.abs(np.log(found / exact)), 0.9) < 0.06


@pytest.mark.thorough
@pytest.mark.parametrize(
    "wrong", [{}, {"outcome_learners": NO_REGRESSION}, {"propensity_learners": NO_REGRESSION}]
)
def test_one_right_model_gives_the_curve(wrong):
    rows = dosing(4000)
    at = np.array([-1, 0, 1])
    assert errors(CASE.fit(rows, wrong).curve(at), at).max() < 3
    assert errors(BRSDose(seed=0).fit(None, rows.y, rows.z).curve(at), at).max() > 8


@pytest.mark.thorough
def test_intervals_allow_for_the_smoothing_of_a_wave():
    at = np.linspace(-1.5, 1.5, 13)
    squares, lengths = [], []
    for seed in range(40):
        rng = np.random.default_rng(seed)
        dose = rng.uniform(-2, 2, 500)
        fit = BRSDose(draws=100, seed=seed).fit(None, np.sin(3 * dose) + rng.normal(size=500), dose)
        curve = fit.curve(at)
        squares.append((errors(curve, np.sin(3 * at)) ** 2).mean())
        lengths.append(curve.sd.mean())
    assert abs(z_score(np.array(squares) - 1)) < 4
    assert np.mean(lengths) < (12 / 500) ** 0.5  # that of a regression on twelve terms


def test_a_mass_at_zero_gets_its_own_point_and_stays_out_of_the_slope():
    rows = dosing(3000)
    uses = np.random.default_rng(1).logistic(size=3000) < rows.a + 0.5
    dose = (rows.z + 5) * uses
    with pytest.warns(BRSWarning, match="of the rows have the dose 0"):
        fit = CASE.fit(rows.assign(z=dose, y=rows.y - rows.z + dose - 3 * uses))
    assert errors(fit.curve([0, 4, 5, 6]), [0, 1, 2, 3]).max() < 3
    assert errors(fit.curve(5, versus=0), 2).max() < 3
    assert distance(fit.effect(), 1) < 3 and fit.curve().index[0] == 0
    with pytest.raises(ValueError, match="0.1 lies beyond the data"):
        fit.curve(0.1)


def test_it_says_over_which_doses_the_data_speak():
    rows = dosing(2000)
    loose = CASE.fit(rows).support()
    fit = CASE.fit(rows.assign(z=rows.z + 0.5 * rows.a))
    low, high = fit.support()
    assert loose[0] < low < -1 and 1 < high < loose[1]
    with pytest.warns(BRSWarning, match="At 3.0 the curve leans on extrapolation"):
        fit.curve([0, 3])
    with pytest.warns(BRSWarning, match="at every dose"):
        assert np.isnan(CASE.fit(rows.assign(z=rows.z + 3 * rows.a)).support()).all()


def test_a_wild_dose_is_named():
    rows = dosing(400)
    assert not CASE.fit(rows).warnings_
    with pytest.warns(BRSWarning, match="such as 812, so the slope rests on about 1 of"):
        CASE.fit(rows.assign(z=rows.z.mask(rows.index == 3, 812)))


def test_a_yes_or_no_outcome_gives_risks():
    rows = dosing(3000)
    fit = CASE.fit(rows.assign(y=np.where(rows.y > 0, "bought", "left")), event="bought")
    at = np.array([-1, 0, 1])
    truth = norm.cdf(at[:, None] + 2 * np.linspace(-1.7, 1.7, 1001)).mean(1)
    assert errors(fit.curve(at), truth).max() < 3


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"z": lambda rows: rows.z > 0}, "only 2 values.*BRSDR"),
        ({"z": lambda rows: rows.index % 3}, "4 different doses.*BRSDR"),
        ({"cents": lambda rows: 100 * rows.z}, "dose can be read off the covariate 'cents'"),
        ({"z": lambda rows: rows.z.astype(object).mask(rows.index == 7, "high")}, "first in row 7"),
    ],
)
def test_refusals(change, message):
    with pytest.raises(ValueError, match=message):
        CASE.fit(dosing(100).assign(**change))

"""With few events or none, intervals are about as wide as exact ones."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq
from scipy.stats import beta, binom

from tests.helpers import light
from torch_brs import BRSDR, BRSWarning, simulate
from torch_brs.effects.few_events import Events

#: The exact upper limit of a risk, with no events in 70.
EXACT = beta.ppf(0.975, 1, 70)
X = pd.DataFrame(np.random.default_rng(0).normal(size=(400, 2)), columns=["a", "b"])
Z = np.r_[np.ones(70), np.zeros(330)].astype(int)
Y = np.r_[np.zeros(390), np.ones(10)].astype(int)


def mid_p_limit(events, rows, tail):
    def beyond(risk):
        return binom.cdf(events - 1, rows, risk) + binom.pmf(events, rows, risk) / 2 - tail

    return brentq(beyond, 1e-9, 1 - 1e-9)


@pytest.mark.parametrize("events", [0, 1, 2, 5, 12])
def test_a_plain_samples_posterior_gives_the_mid_p_interval(events):
    """The variance of 20,000 draws is known to 1%, and so a limit to under 1%."""
    y = np.r_[np.arange(200) < events, True] * 1.0
    z = np.r_[np.zeros(200, int), 1]
    draws = np.random.default_rng(0).dirichlet(np.ones(200), 20_000) @ y[:200]
    found = Events.of(y, z, None).posterior(draws[:, None], np.ones(201))
    lower, upper = np.quantile(found, [0.025, 0.975])
    assert upper == pytest.approx(mid_p_limit(events, 200, 0.025), rel=0.03)
    assert lower == pytest.approx(mid_p_limit(events, 200, 0.975) if events else 0, abs=3e-4)


def test_many_events_or_none_of_a_kind_leave_the_draws_alone():
    rng = np.random.default_rng(0)
    draws = rng.normal(0.3, 0.02, (100, 2))
    for y in (rng.normal(size=400), 1.0 * (rng.random(400) < 0.3)):
        found = Events.of(y, np.arange(400) % 2, None).posterior(draws, np.ones(400))
        np.testing.assert_array_equal(found, draws)


def test_the_many_light_cases_of_a_case_control_sample_are_not_few():
    y = 1.0 * (np.arange(400) < 200)
    draws = np.random.default_rng(0).normal(0.02, 0.003, (100, 2))
    found = Events.of(y, np.arange(400) % 2, None).posterior(draws, np.where(y, 1.0, 50.0))
    np.testing.assert_array_equal(found, draws)


def test_an_arm_without_events():
    with pytest.warns(BRSWarning, match="Few events: of the treated arm's 70 outcomes, 0 differ"):
        fit = BRSDR(seed=0).fit(X, Y, Z)
    for target in ("population", "sample"):
        lower, upper = fit.effect("mean1", target=target).interval()
        assert 0 < lower < 0.001 and EXACT / 1.5 < upper < 1.5 * EXACT
    for name in ("risk_ratio", "odds_ratio"):  # Fisher's exact limit of the odds ratio is 2.1
        assert 1.05 < fit.effect(name).interval()[1] < 4.2
    assert fit.effect("att").interval()[1] > 0 and fit.predict(X, 0.95).upper.min() > 0
    assert (fit.comparators().upper > 0).all() and (fit.comparators("risk_ratio").upper > 1).all()
    assert EXACT / 2 < fit.policy_value(1).interval()[1] < 2 * EXACT


@pytest.mark.parametrize(
    ("y", "options", "end", "size"),
    [
        (1 - Y, {}, 1, -1),
        (Y, {"family": "gaussian"}, 0, 1),
        (Y, {"preset": "paper", "repeats": 2}, 0, 1),
        (Y * np.linspace(-3800, 200, 400), {}, 0, 150),
    ],
    ids=["all have the event", "as numbers", "the paper's preset", "amounts"],
)
def test_other_outcomes_that_are_all_alike_in_an_arm(y, options, end, size):
    bounds = (np.array(light(**options).fit(X, y, Z).effect("mean1").interval()) - end) / size
    assert bounds.min() > 0 and EXACT / 2 < bounds.max() < 2 * EXACT


def test_a_group_without_events_and_a_table_of_counts():
    cells = pd.DataFrame(
        {"old": [0, 0, 1, 1, 1, 1], "z": [0, 1, 0, 0, 1, 1], "y": [0, 0, 0, 1] + [0, 1]}
    )
    fit = light().fit(cells, "y", "z", frequency_weight=[70, 70, 9000, 90, 9000, 60])
    assert EXACT / 2 < fit.group_effects("old", "mean1").upper[0] < 2 * EXACT
    for young in (fit.group_effects("old").loc[0], fit.projection("old").loc["intercept"]):
        assert EXACT < young.upper - young.lower < 4 * EXACT
    ratio = fit.group_effects("old", "risk_ratio").loc[0]
    assert ratio.lower < 0.05 and ratio.upper > 20


def test_a_study_allows_for_few_events_too():
    runs = simulate(lambda n, rng: (X, Y, Z, 0.0), 400, 1, [light(chains=4)])
    # Newcombe's score interval for 0 of 70 against 10 of 330 ends at 0.023.
    assert 0.023 / 2 < runs.estimates.upper[0] < 2 * 0.023

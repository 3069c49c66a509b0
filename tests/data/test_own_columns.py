"""A user's function sees the user's columns."""

import numpy as np
import pandas as pd
import pytest

from tests.helpers import confounded, light
from torch_brs import BRSRegressor, learners, load

X, y, z = confounded(200)
HIGH = (X.b > 0).to_numpy()
NOON = pd.Timestamp("2024-01-01 12:00", tz="Asia/Tokyo")
#: A column that tells ``HIGH``, and how.
COLUMNS = {
    "digits": (np.where(HIGH, "007", "2"), lambda c: c == "007"),
    "zoned": (NOON + pd.to_timedelta(6 * HIGH, "h"), lambda c: c.dt.hour == 18),
    "boolean": (~HIGH, lambda c: ~c),
    "nullable": (pd.array(HIGH, "boolean"), lambda c: c & True),
    "ordered": (
        pd.Categorical(np.where(HIGH, "gold", "silver"), ["tin", "silver", "gold"], True),
        lambda c: c > "silver",
    ),
    "periods": (
        pd.PeriodIndex(np.where(HIGH, "2024Q2", "2024Q1"), freq="Q"),
        lambda c: c.dt.quarter == 2,
    ),
    "bins": (pd.cut(X.b, [-9, 0, 9]), lambda c: c == pd.Interval(0, 9)),
}
TABLE = X[["a"]].assign(whole=X.index % 7, **{name: each for name, (each, _) in COLUMNS.items()})


def test_a_rule_gets_the_frame_as_it_was_given_and_a_saved_one_all_but_the_ids(tmp_path):
    table = TABLE.assign(a=X.a.mask(X.index == 3), id=X.index)
    fit = light(draws=20).fit(table, y.mask(X.index == 5), z)
    fit.save(tmp_path / "fit.brs")
    for result, expected in ((fit, table), (load(tmp_path / "fit.brs"), table.drop(columns="id"))):
        seen = []
        result.policy_value(lambda rows, seen=seen: seen.append(rows) or True)
        pd.testing.assert_frame_equal(seen[0], expected.drop(index=5), check_index_type=False)


def test_a_rules_own_error_is_raised():
    with pytest.raises(AttributeError, match="absent"):
        light(draws=20).fit(TABLE, y, z).policy_value(lambda rows: rows.absent)


@pytest.mark.parametrize("name", COLUMNS)
def test_terms_and_metrics_get_the_columns_in_their_own_types(name):
    def term(rows):
        return np.column_stack([COLUMNS[name][1](rows[name]).astype(float) * rows.a, rows.whole])

    outcome = z * HIGH * X.a + 0.01 * X.b
    fit = light(outcome_learners=[learners.GLM(terms=term)], metric=term, draws=20, preset="paper")
    fit.fit(TABLE, outcome, z)
    assert fit.learner_table().loss["treated"].iloc[0] < 1e-3
    assert np.corrcoef(fit.predict(TABLE[:50]), (HIGH * X.a)[:50])[0, 1] > 0.95


def test_new_rows_get_the_fitted_order_of_a_category():
    glm = learners.GLM(terms=lambda rows: rows.ordered > "silver")
    model = BRSRegressor([glm], metric="standardized", chains=1, warmup=20, draws=20)
    model.fit(TABLE[["ordered"]], HIGH + 0.01 * X.a)
    found = model.predict(pd.DataFrame({"ordered": ["gold", "silver"]}))
    np.testing.assert_allclose(found, [1, 0], atol=0.05)

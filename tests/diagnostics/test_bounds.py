"""Bounds on the bias from an omitted confounder, against DoubleML's with the same predictions."""

import doubleml as dml
import numpy as np
import pandas as pd
import pytest
from doubleml.utils import DMLDummyClassifier, DMLDummyRegressor

from tests.questions.curves import QUICK, dosing, shifted
from torch_brs import BRSDR, BRSDiD, BRSDose, BRSFunctional, functionals

SHARES = 0.1, 0.04


def their_bound(model, **predictions):
    model.fit(
        external_predictions={
            "d": {k: np.asarray(v, float)[:, None] for k, v in predictions.items()}
        }
    )
    model.sensitivity_analysis(cf_y=SHARES[0], cf_d=SHARES[1])
    return (model.sensitivity_params["theta"]["upper"] - model.coef).item()


def arrays(rows, kind=dml.DoubleMLData):
    return kind.from_arrays(rows[["a"]].to_numpy(), rows.y.to_numpy(), rows.z.to_numpy(float))


@pytest.mark.parametrize(("estimand", "score"), [("ate", "ATE"), ("att", "ATTE")])
def test_the_arms_bound_is_doublemls_and_so_is_that_of_their_functional(estimand, score):
    rows = shifted(2000)
    fit = BRSDR(**QUICK).fit(rows, "y", "z")
    learned = fit.nuisances()
    model = dml.DoubleMLIRM(arrays(rows), DMLDummyRegressor(), DMLDummyClassifier(), score=score)
    expected = their_bound(model, ml_g0=learned.mu0, ml_g1=learned.mu1, ml_m=learned.propensity)

    def functional(mu, W):
        return mu(W | {"z": 1}) - mu(W | {"z": 0}), W["z"] >= (estimand == "att")

    written = BRSFunctional(functional, **QUICK).fit(rows, "y").sensitivity(share=SHARES)
    for found in (fit.sensitivity(estimand, share=SHARES), written):
        assert found.bias == pytest.approx(expected, rel=0.05)


def test_a_slopes_bound_is_doublemls():
    rows = dosing(2000)
    fit = BRSDose(**QUICK).fit(rows, "y", "z")
    model = dml.DoubleMLPLR(arrays(rows), DMLDummyRegressor(), DMLDummyRegressor())
    expected = their_bound(model, ml_l=2.5 * rows.a, ml_m=fit.nuisances().dose)
    assert fit.sensitivity(share=SHARES).bias == pytest.approx(expected, rel=0.05)


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
def test_a_panels_bound_is_doublemls():
    rows = shifted(2000)
    long = pd.concat([rows.assign(y=0.0, z=False, t=0), rows.assign(t=1)]).reset_index()
    fit = BRSDiD(**QUICK).fit(long, "y", "z", "index", "t")
    change, propensity = fit.nuisances().to_numpy().T
    model = dml.DoubleMLDID(
        arrays(rows, dml.DoubleMLDIDData), DMLDummyRegressor(), DMLDummyClassifier()
    )
    expected = their_bound(model, ml_g0=change, ml_g1=change + 1, ml_m=propensity)
    assert fit.sensitivity(share=SHARES).bias == pytest.approx(expected, rel=0.05)


def test_a_covariates_shares_are_those_of_a_normal_model(tmp_path):
    """Without a, the dose's variance rises by a quarter, and the outcome's by 0.8 of 0.36."""
    rng = np.random.default_rng(0)
    a, b, own, noise = rng.normal(size=(4, 6000))
    z = 0.5 * a + b + own
    X = pd.DataFrame({"a": a, "b": b, "z": z})
    fit = BRSFunctional(functionals.derivative("z"), **QUICK).fit(X, z + 0.6 * a + b + noise)
    found = fit.sensitivity(like="a")
    np.testing.assert_allclose(found[["outcome_share", "treatment_share"]], [0.288, 0.25], rtol=0.2)
    assert fit.sensitivity(like="a", times=2).outcome_share == pytest.approx(
        2 * found.outcome_share
    )
    for arguments, cause in (({"like": "c"}, "no column 'c'"), ({"share": 1}, "below 1")):
        with pytest.raises(ValueError, match=cause):
            fit.sensitivity(**arguments)

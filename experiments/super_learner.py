"""A super learner's nuisances, and three estimators on them: DoubleML, TMLE and calibrated DML.

The last two are written here from their descriptions, so that all three share the nuisances.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import brentq, nnls
from scipy.special import expit, logit
from sklearn.base import clone
from sklearn.isotonic import IsotonicRegression
from sklearn.linear_model import Lasso, LassoCV, LogisticRegression, LogisticRegressionCV, RidgeCV
from sklearn.model_selection import StratifiedKFold
from sklearn.preprocessing import SplineTransformer, scale

from peers import matrix, tuned

BOOTSTRAPS = 100


class Nuisances(NamedTuple):
    """Out of fold, beside the data."""

    y: np.ndarray
    z: np.ndarray
    control: np.ndarray
    treated: np.ndarray
    propensity: np.ndarray


def _out_of_fold(model: Any, y: np.ndarray, folds: list, *versions: np.ndarray) -> np.ndarray:
    """(version, row). It learns from the first version of the covariates."""
    predicted = np.zeros((len(versions), len(y)))
    for train, test in folds:
        fit = clone(model).fit(versions[0][train], y[train])
        if hasattr(fit, "predict_proba"):
            predicted[:, test] = [fit.predict_proba(each[test])[:, 1] for each in versions]
        else:
            predicted[:, test] = [fit.predict(each[test]) for each in versions]
    return predicted


def _blend(parts: list[np.ndarray], y: np.ndarray) -> np.ndarray:
    stacked = np.stack(parts, -1)
    weights = nnls(stacked[0] - y.mean(), y - y.mean())[0] + 1e-9
    return stacked @ weights / weights.sum()


def super_learner(X: pd.DataFrame, y: np.ndarray, z: np.ndarray, seed: int) -> Nuisances:
    """A convex blend of tuned LightGBM, a penalised linear model, and additive splines."""
    from lightgbm import LGBMClassifier, LGBMRegressor

    x = scale(matrix(X))
    numbers = x[:, [len(np.unique(column)) > 10 for column in x.T]]
    splines = np.hstack([x, SplineTransformer(5, knots="quantile").fit_transform(numbers)])
    folds = list(StratifiedKFold(5, shuffle=True, random_state=seed).split(x, z))
    arms = z, 0 * z, 0 * z + 1
    plain, additive = ([np.column_stack([k, 3 * arm]) for arm in arms] for k in (x, splines))
    crossed = [np.column_stack([k, x * (arm[:, None] - 0.5)]) for k, arm in zip(plain, arms)]
    penalty = LassoCV(alphas=20, cv=3, tol=1e-3).fit(crossed[0], y).alpha_
    of_outcome = [
        _out_of_fold(tuned(LGBMRegressor, plain[0], y), y, folds, *plain),
        _out_of_fold(Lasso(penalty, precompute=True), y, folds, *crossed),
        _out_of_fold(RidgeCV(np.logspace(-2, 3, 6)), y, folds, *additive),
    ]
    of_treatment = [_out_of_fold(tuned(LGBMClassifier, x, z), z, folds, x)]
    for each in (x, splines):
        search = LogisticRegressionCV(Cs=np.logspace(-3, 1, 5), cv=3, scoring="neg_log_loss")
        model = LogisticRegression(C=np.ravel(search.fit(each, z).C_)[0])
        of_treatment.append(_out_of_fold(model, z, folds, each))
    return Nuisances(y, z, *_blend(of_outcome, y)[1:], _blend(of_treatment, z)[0])


def doubleml(given: Nuisances, score: str = "ATE") -> dict[str, float]:
    """With normalised weights, and its own clip of 0.01."""
    import doubleml as dml
    from doubleml.utils import DMLDummyClassifier, DMLDummyRegressor

    data = dml.DoubleMLData.from_arrays(np.zeros((len(given.y), 1)), given.y, given.z)
    learners = DMLDummyRegressor(), DMLDummyClassifier()
    model = dml.DoubleMLIRM(data, *learners, score=score, normalize_ipw=True)
    predictions = {k: each[:, None] for k, each in zip(("ml_g0", "ml_g1", "ml_m"), given[2:])}
    model.fit(external_predictions={"d": predictions})
    return {"estimate": model.coef[0], "se": model.se[0]}


def _scores(given: Nuisances, of_control: np.ndarray, of_treated: np.ndarray) -> np.ndarray:
    """AIPW's, with each arm's probability."""
    y, z, control, treated, _ = given
    return treated - control + np.where(z, (y - treated) / of_treated, (control - y) / of_control)


def tmle(given: Nuisances) -> dict[str, float]:
    """A weighted logistic fluctuation in each arm (Gruber and van der Laan, 2010).

    Probabilities are bounded at 5/(√n·ln n), as in R's tmle.
    """
    n, low, span = len(given.y), given.y.min(), np.ptp(given.y)
    bound = 5 / (n**0.5 * np.log(n))
    chances = np.array([1 - given.propensity, given.propensity]).clip(bound)
    y = (given.y - low) / span

    def targeted(arm: int) -> np.ndarray:
        start = logit(((given[2 + arm] - low) / span).clip(5e-4, 1 - 5e-4))
        weight = (given.z == arm) / chances[arm]
        step = brentq(lambda step: weight @ (y - expit(start + step)), -20, 20)
        return low + span * expit(start + step)

    control, treated = targeted(0), targeted(1)
    scores = _scores(given._replace(control=control, treated=treated), *chances)
    return {"estimate": np.mean(treated - control), "se": scores.std() / n**0.5}


def _calibrated(given: Nuisances) -> float:
    means, chances = [], []
    for arm, chance in enumerate((1 - given.propensity, given.propensity)):
        inside, predicted = given.z == arm, given[2 + arm]
        isotonic = IsotonicRegression(out_of_bounds="clip")
        means.append(isotonic.fit(predicted[inside], given.y[inside]).predict(predicted))
        chance = isotonic.fit_transform(chance, 1.0 * inside)
        chances.append(chance.clip(chance[inside].min()))
    return _scores(given._replace(control=means[0], treated=means[1]), *chances).mean()


def calibrated_dml(given: Nuisances, rng: np.random.Generator) -> dict[str, float]:
    """Isotonic calibration, which a bootstrap repeats (van der Laan, Luedtke and Carone, 2024)."""
    resamples = rng.integers(len(given.y), size=(BOOTSTRAPS, len(given.y)))
    again = [_calibrated(Nuisances(*(each[rows] for each in given))) for rows in resamples]
    return {"estimate": _calibrated(given), "se": np.std(again, ddof=1)}

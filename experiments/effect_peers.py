"""EconML and stochtree's BCF. Nuisances are LightGBM, tuned to each data set."""

import numpy as np
import pandas as pd
from lightgbm import LGBMClassifier, LGBMRegressor
from scipy.stats import norm
from sklearn.ensemble import RandomForestRegressor
from sklearn.model_selection import GridSearchCV, train_test_split

import peers
from effect_designs import Trial

#: Propensities are cut here, as the default cuts them at 1,000 rows.
CLIP = 0.025


def _matrices(data: Trial) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    both = pd.get_dummies(pd.concat([data.X, data.new])).to_numpy(float)
    x, new = np.split(both, [len(data.X)])
    return x, np.asarray(data.y, float), np.asarray(data.treatment, int), new


def _doubly_robust(x: np.ndarray, y: np.ndarray, z: np.ndarray) -> dict[str, object]:
    return {
        "model_regression": peers.tuned(LGBMRegressor, np.column_stack([x, z]), y),
        "model_propensity": peers.tuned(LGBMClassifier, x, z),
        "min_propensity": CLIP,
        "cv": 5,
        "random_state": 0,
    }


def _forest(x: np.ndarray, y: np.ndarray, z: np.ndarray) -> object:
    from econml.dml import CausalForestDML

    return CausalForestDML(
        model_y=peers.tuned(LGBMRegressor, x, y),
        model_t=peers.tuned(LGBMClassifier, x, z),
        discrete_treatment=True,
        n_estimators=400,
        cv=5,
        n_jobs=1,
        random_state=0,
    ).fit(y, z, X=x)


def causal_forest(data: Trial) -> np.ndarray:
    x, y, z, new = _matrices(data)
    return _forest(x, y, z).effect(new)


def dr_learner(data: Trial) -> np.ndarray:
    """Its last stage is a random forest, with the size of its leaves cross-validated."""
    from econml.dr import DRLearner

    x, y, z, new = _matrices(data)
    forest = RandomForestRegressor(60, max_features=0.5, random_state=0)
    final = GridSearchCV(forest, {"min_samples_leaf": [10, 40, 160]}, cv=3)
    return DRLearner(model_final=final, **_doubly_robust(x, y, z)).fit(y, z, X=x).effect(new)


def bcf(data: Trial) -> np.ndarray:
    """With its own propensity, 10 warm-start sweeps and 400 draws."""
    from stochtree import BCFModel

    x, y, z, new = _matrices(data)
    model = BCFModel()
    model.sample(
        X_train=x,
        Z_train=z.astype(float),
        y_train=y,
        X_test=new,
        Z_test=np.ones(len(new)),
        num_gfr=10,
        num_burnin=0,
        num_mcmc=400,
        general_params={"random_seed": 0, "num_threads": 1},
    )
    return model.tau_hat_test.mean(-1).ravel()


def finds_heterogeneity(data: Trial) -> dict[str, bool]:
    """``DRTester`` checks on half the rows a causal forest of the other half."""
    from econml.validate import DRTester

    x, y, z, _ = _matrices(data)
    x, x_held, y, y_held, z, z_held = train_test_split(
        x, y, z, test_size=0.5, random_state=0, stratify=z
    )
    tester = DRTester(
        model_regression=peers.tuned(LGBMRegressor, x, y),
        model_propensity=peers.tuned(LGBMClassifier, x, z),
        cate=_forest(x, y, z),
    ).fit_nuisance(x_held, z_held, y_held, x, z, y)
    results = {
        "calibration": tester.evaluate_blp(x_held, x),
        "autoc": tester.evaluate_uplift(x_held, x, metric="toc", n_bootstrap=10),
        "qini": tester.evaluate_uplift(x_held, x, metric="qini", n_bootstrap=10),
    }
    threshold = norm.ppf(0.975)
    return {name: bool(each.params[0] > threshold * each.errs[0]) for name, each in results.items()}


def policy_tree(data: Trial, cost: float) -> np.ndarray:
    """The arms of the new rows, by a tree of depth 2."""
    from econml.policy import DRPolicyTree

    x, y, z, new = _matrices(data)
    y = y - cost * z
    tree = DRPolicyTree(max_depth=2, min_samples_leaf=20, honest=False, **_doubly_robust(x, y, z))
    return tree.fit(y, z, X=x).predict(new)

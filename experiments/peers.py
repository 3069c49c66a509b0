"""The methods of other packages, with the settings that they are compared at."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.model_selection import cross_val_predict, train_test_split

from designs.further import SHIFT
from study import seed_of


def matrix(X: Any) -> np.ndarray:
    return pd.get_dummies(pd.DataFrame(X)).to_numpy(float)


def tuned(kind: type, x: np.ndarray, y: np.ndarray) -> Any:
    """LightGBM with the size and the number of trees that do best on a quarter of the rows."""
    from lightgbm import early_stopping

    classes = y if kind.__name__.endswith("Classifier") else None
    x, x_held, y, y_held = train_test_split(x, y, test_size=0.25, random_state=0, stratify=classes)
    shared = {"learning_rate": 0.1, "min_child_samples": 10, "reg_lambda": 1.0, "max_bin": 63}
    fits = [
        kind(num_leaves=leaves, n_estimators=600, n_jobs=1, verbose=-1, **shared).fit(
            x, y, eval_set=[(x_held, y_held)], callbacks=[early_stopping(20, verbose=False)]
        )
        for leaves in (2, 5, 16)
    ]
    best = min(fits, key=lambda fit: min(fit.best_score_["valid_0"].values()))
    return clone(best).set_params(n_estimators=best.best_iteration_)


def doubleml_with_lightgbm(X: pd.DataFrame, y: np.ndarray, z: np.ndarray, threads: int) -> float:
    """The yardstick for time: the interactive model, with LightGBM at its defaults."""
    import doubleml as dml
    from lightgbm import LGBMClassifier, LGBMRegressor

    learners = (kind(n_jobs=threads, verbose=-1) for kind in (LGBMRegressor, LGBMClassifier))
    model = dml.DoubleMLIRM(dml.DoubleMLData.from_arrays(matrix(X), y, z), *learners, n_folds=5)
    return float(model.fit().coef[0])


def bart(X: pd.DataFrame, y: np.ndarray, z: np.ndarray, seed: int) -> np.ndarray:
    """Draws of the effects (row, draw), by stochtree's BART with a propensity as a covariate."""
    from lightgbm import LGBMClassifier
    from stochtree import BARTModel

    x = matrix(X)
    propensity = cross_val_predict(tuned(LGBMClassifier, x, z), x, z, method="predict_proba")
    x = np.column_stack([x, propensity[:, 1]])
    model = BARTModel()
    model.sample(
        X_train=np.column_stack([x, z]),
        y_train=np.asarray(y, float),
        X_test=np.column_stack([x, 1 - z]),
        num_gfr=10,
        num_burnin=0,
        num_mcmc=400,
        general_params={"random_seed": seed, "num_threads": 1},
    )
    return (2 * z - 1)[:, None] * (model.y_hat_train - model.y_hat_test)


def causal_forest(X: pd.DataFrame, y: np.ndarray, z: np.ndarray, seed: int) -> np.ndarray:
    """Each row's effect, by EconML."""
    from econml.dml import CausalForestDML
    from lightgbm import LGBMClassifier, LGBMRegressor

    x = matrix(X)
    nuisances = {"model_y": tuned(LGBMRegressor, x, y), "model_t": tuned(LGBMClassifier, x, z)}
    forest = CausalForestDML(
        **nuisances, discrete_treatment=True, n_estimators=400, cv=5, n_jobs=1, random_state=seed
    )
    return forest.fit(y, z, X=x).effect(x)


def plug_in(X: Any, y: Any, dose: Any) -> dict[str, float]:
    from lightgbm import LGBMRegressor

    table = np.column_stack([dose, X])
    trees = tuned(LGBMRegressor, table, y).fit(table, y)
    shifted = trees.predict(np.column_stack([dose + SHIFT, X]))
    return {"shift": np.mean(shifted - trees.predict(table))}


def by_genriesz(is_quadratic: bool, X: Any, y: Any, dose: Any) -> dict[str, tuple]:
    """With the squared loss, and either basis at the best of a few settings in development."""
    import genriesz

    class Shift(genriesz.functionals.LinearFunctional):
        def m_from_predictor(self, W: np.ndarray, predict: Any) -> np.ndarray:
            return predict(W + SHIFT * np.eye(W.shape[1])[0]) - predict(W)

        m_basis_matrix = m_from_predictor

    basis, ridge = genriesz.PolynomialBasis(degree=2), 0.1
    if not is_quadratic:
        width = 0.7 * (1 + X.shape[1]) ** 0.5
        basis, ridge = genriesz.GaussianRKHSBasis(n_centers=300, sigma=width, random_state=0), 1e-4
    found = genriesz.grr_functional(
        X=np.column_stack([dose, X]),
        Y=y,
        m=Shift("shift"),
        basis=basis,
        generator=genriesz.SquaredGenerator().as_generator(),
        riesz_lam=ridge,
        outcome_lam=ridge,
        estimators=("arw",),
    ).estimates["arw"]
    return {"shift": (found.estimate, found.ci_low, found.ci_high)}


def doubleml_pliv(X: Any, y: Any, a: Any, instrument: Any, rng: Any) -> dict[str, float]:
    """With LightGBM tuned for each regression."""
    from doubleml import DoubleMLData, DoubleMLPLIV
    from lightgbm import LGBMRegressor

    np.random.seed(seed_of(rng))
    x = matrix(X)
    learners = (tuned(LGBMRegressor, x, each) for each in (y, instrument, a))
    fit = DoubleMLPLIV(DoubleMLData.from_arrays(x, y, a, instrument), *learners).fit()
    return {"estimate": fit.coef[0], "se": fit.se[0]}

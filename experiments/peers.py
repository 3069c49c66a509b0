"""DoubleML, BART and plain AIPW, returning (estimate, lower, upper) unless stated."""

import warnings

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor
from sklearn.model_selection import StratifiedKFold, cross_val_predict, train_test_split

BOOSTING = {"max_iter": 150, "learning_rate": 0.08, "max_leaf_nodes": 8, "min_samples_leaf": 10}
#: The propensity gets a more cautious fit: overconfident scores wreck inverse weights.
CAUTIOUS = {"max_iter": 60, "learning_rate": 0.06, "max_leaf_nodes": 6, "min_samples_leaf": 20}


def _matrix(X: pd.DataFrame) -> np.ndarray:
    return pd.get_dummies(X).to_numpy(float)


def wald_aipw(
    control: np.ndarray, treated: np.ndarray, chance: np.ndarray, y: np.ndarray, z: np.ndarray
) -> tuple[float, float, float]:
    """AIPW with the given nuisances, and its Wald interval."""
    score = treated - control + z * (y - treated) / chance - (1 - z) * (y - control) / (1 - chance)
    half = 1.96 * score.std() / len(y) ** 0.5
    return score.mean(), score.mean() - half, score.mean() + half


def aipw_by_statsmodels(x: np.ndarray, y: np.ndarray, z: np.ndarray) -> tuple[float, float, float]:
    """With a logistic GLM and least squares in each arm, in sample."""
    import statsmodels.api as sm

    design = sm.add_constant(x)
    propensity = sm.GLM(1.0 * z, design, sm.families.Binomial()).fit().predict()
    control, treated = (sm.OLS(y[rows], design[rows]).fit().predict(design) for rows in (~z, z))
    return wald_aipw(control, treated, propensity, y, 1.0 * z)


def doubleml(X: pd.DataFrame, y: np.ndarray, z: np.ndarray) -> tuple[float, float, float]:
    """The interactive regression model: histogram boosting, five folds, scores cut at 0.01."""
    import doubleml as dml

    model = dml.DoubleMLIRM(
        dml.DoubleMLData.from_arrays(_matrix(X), y, z),
        HistGradientBoostingRegressor(**BOOSTING, random_state=0),
        HistGradientBoostingClassifier(**CAUTIOUS, random_state=0),
        draw_sample_splitting=False,
    )
    model.set_sample_splitting(list(StratifiedKFold(5, shuffle=True, random_state=0).split(y, z)))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        lower, upper = model.fit().confint().to_numpy()[0]
    return float(model.coef[0]), float(lower), float(upper)


def tuned(kind: type, x: np.ndarray, y: np.ndarray) -> object:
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


def tuned_doubleml(X: pd.DataFrame, y: np.ndarray, z: np.ndarray) -> tuple[float, float, float]:
    """That model with LightGBM tuned to each data set, and normalised weights."""
    import doubleml as dml
    from lightgbm import LGBMClassifier, LGBMRegressor

    x = _matrix(X)
    larger_arm = z == np.bincount(z).argmax()
    kind = LGBMClassifier if np.isin(y, (0, 1)).all() else LGBMRegressor
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = dml.DoubleMLIRM(
            dml.DoubleMLData.from_arrays(x, y, z),
            tuned(kind, x[larger_arm], y[larger_arm]),
            tuned(LGBMClassifier, x, z),
            normalize_ipw=True,
            draw_sample_splitting=False,
        )
        folds = StratifiedKFold(5, shuffle=True, random_state=0)
        model.set_sample_splitting(list(folds.split(y, z)))
        lower, upper = model.fit().confint().to_numpy()[0]
    return float(model.coef[0]), float(lower), float(upper)


def doubleml_with_lightgbm(X: pd.DataFrame, y: np.ndarray, z: np.ndarray, threads: int) -> float:
    """The yardstick for time: that model with LightGBM at its defaults. Returns the estimate."""
    import doubleml as dml
    from lightgbm import LGBMClassifier, LGBMRegressor

    learners = (kind(n_jobs=threads, verbose=-1) for kind in (LGBMRegressor, LGBMClassifier))
    model = dml.DoubleMLIRM(dml.DoubleMLData.from_arrays(_matrix(X), y, z), *learners, n_folds=5)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return float(model.fit().coef[0])


def bart(
    X: pd.DataFrame, y: np.ndarray, z: np.ndarray, draws: int = 400, threads: int = 1
) -> tuple[float, float, float]:
    """stochtree's BART, 200 trees, warm-started, with an out-of-fold propensity as a covariate.

    A Bayesian bootstrap over units makes the interval one for the population effect.
    """
    from stochtree import BARTModel

    x = _matrix(X)
    classifier = HistGradientBoostingClassifier(**CAUTIOUS, random_state=0)
    x = np.column_stack([x, cross_val_predict(classifier, x, z, method="predict_proba")[:, 1]])
    model = BARTModel()
    model.sample(
        X_train=np.column_stack([x, z]),
        y_train=np.asarray(y, float),
        X_test=np.column_stack([x, 1 - z]),
        num_gfr=10,
        num_burnin=0,
        num_mcmc=draws,
        general_params={"random_seed": 0, "num_threads": threads},
    )
    effects = (2 * z - 1)[:, None] * (model.y_hat_train - model.y_hat_test)
    weights = np.random.default_rng(0).dirichlet(np.ones(len(y)), effects.shape[1])
    ate = (weights * effects.T).sum(1)
    lower, upper = np.quantile(ate, [0.025, 0.975])
    return float(effects.mean()), float(lower), float(upper)

"""What an estimator needs, told from its class and its parameters.

No package is imported here: an estimator that comes from one has brought it along.
"""

from __future__ import annotations

import copy
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone, is_classifier, is_regressor
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import FunctionTransformer

from torch_brs.data.batch import Features
from torch_brs.data.columns import label
from torch_brs.data.encoder import MISSING_LEVEL
from torch_brs.learners.adapters.rowwise import Form, as_dummies, as_frame, as_matrix

BOOSTERS = {"lightgbm", "xgboost", "catboost"}
#: What LightGBM or XGBoost refuses in a column's name.
_FORBIDDEN = re.compile(r'[\[\]{}<:,"]')
#: Losses that are defined only for an outcome of 0 or more.
_ON_OWN_SCALE = re.compile(r"poisson|tweedie|gamma|mape|msle|squaredlog|survival", re.IGNORECASE)
_LOSS_PARAMETER = re.compile(r"(^|__)(loss|loss_function|objective|application|criterion|family)$")


def last_step(estimator: Any) -> Any:
    return last_step(estimator.steps[-1][1]) if isinstance(estimator, Pipeline) else estimator


def parameters(estimator: Any) -> dict[str, Any]:
    return dict(getattr(estimator, "get_params", dict)())


def _parts(estimator: Any) -> list[Any]:
    """The estimator, and the estimators inside it."""
    return [part for part in (estimator, *parameters(estimator).values()) if hasattr(part, "fit")]


def packages_of(estimator: Any) -> set[str]:
    """The packages that its class, and the classes that it inherits from, belong to."""
    return {kind.__module__.split(".")[0] for kind in type(estimator).__mro__}


def uses(estimator: Any, packages: set[str]) -> bool:
    return any(packages & packages_of(part) for part in _parts(estimator))


def classifies(estimator: Any) -> bool:
    if hasattr(estimator, "__sklearn_tags__") and is_regressor(estimator):
        return False
    tagged = hasattr(estimator, "__sklearn_tags__") and is_classifier(estimator)
    return tagged or hasattr(estimator, "predict_proba")


def needs_own_scale(estimator: Any) -> bool:
    """Whether its loss, or a transformation of its target, would break on a standardised one."""
    for part in _parts(estimator):
        name = type(part).__name__
        if _ON_OWN_SCALE.search(name) or name == "TransformedTargetRegressor":
            return True
        grids = (getattr(part, each, "") for each in ("param_grid", "param_distributions"))
        if re.search(r"poisson|tweedie|reg:gamma|'gamma'[,\]]", str(list(grids)), re.IGNORECASE):
            return True
        for key, value in parameters(part).items():
            custom = callable(value) and bool(BOOSTERS & packages_of(part))
            if _LOSS_PARAMETER.search(key) and (custom or _ON_OWN_SCALE.search(str(value))):
                return True
    return False


def _reads_categories(estimator: Any) -> bool:
    """False for what would take the level "2" for the number 2."""
    return any(
        not type(part).__module__.startswith(("sklearn", "skorch"))
        or hasattr(part, "categorical_features")
        or type(part).__name__.endswith(("Encoder", "ColumnTransformer", "FunctionTransformer"))
        for part in _parts(estimator)
    )


def _safe_names(names: pd.Index) -> list[str]:
    """Names that boosters accept. LightGBM takes a space for an underscore."""
    result: list[str] = []
    taken: set[str] = set()
    for name in names:
        name = _FORBIDDEN.sub("_", name)
        while (folded := re.sub(r"\s", "_", name)) in taken:
            name += "_"
        taken.add(folded)
        result.append(name)
    return result


@dataclass(frozen=True)
class BoosterForm:
    """A frame for LightGBM, XGBoost or CatBoost, with the user's columns in their own places."""

    form: Form
    rename: bool
    categories: tuple[str | int, ...]  #: CatBoost's ``cat_features``, which must not be floats

    def __call__(self, x: Features, replicate: int) -> pd.DataFrame:
        frame = self.form(x, replicate)
        frame = frame[sorted(frame.columns, key=lambda name: name.endswith(f" {MISSING_LEVEL}"))]
        for column in self.categories:
            name = column if isinstance(column, str) else frame.columns[column]
            if name in frame:
                frame = frame.assign(**{name: frame[name].astype(object).map(label)})
        return frame.set_axis(_safe_names(frame.columns), axis=1) if self.rename else frame


def forms(estimator: Any, frame: pd.DataFrame) -> list[Form]:
    """The forms in which to offer the covariates, the most faithful first."""
    if "skorch" in packages_of(estimator):
        return [as_matrix]
    offered: list[Form] = [as_frame]
    if len(frame.select_dtypes("category").columns):
        offered = [as_frame, as_dummies] if _reads_categories(estimator) else [as_dummies]
    if not uses(estimator, BOOSTERS):
        return offered
    named = parameters(estimator).get("cat_features")
    categories = () if named is None else tuple(named)
    # The user's own names come first, since the estimator's settings may refer to them.
    renames = [True] if "lightgbm" in packages_of(estimator) else [False, True]
    return [BoosterForm(form, rename, categories) for form in offered for rename in renames]


def _as_float32(table: Any) -> np.ndarray:
    return np.asarray(table.toarray() if hasattr(table, "toarray") else table, np.float32)


def fresh_copy(estimator: Any) -> Any:
    """An unfitted copy that takes float64 tables and writes no files."""
    try:
        model = clone(estimator, safe=False)
    except RuntimeError:  # CatBoost copies its lists, which ``clone`` takes for tampering
        model = copy.deepcopy(estimator)
    for part in _parts(model):
        writes = {"allow_writing_files", "train_dir"} & parameters(part).keys()
        if "catboost" in packages_of(part) and not writes:
            part.set_params(allow_writing_files=False)
    if not uses(last_step(model), {"skorch"}):
        return model
    *before, last = model.steps if isinstance(model, Pipeline) else [("network", model)]
    return Pipeline([*before, ("as float32", FunctionTransformer(_as_float32)), last])


def as_target(estimator: Any, y: np.ndarray) -> np.ndarray:
    """The response in the type and shape that the estimator's loss takes."""
    networks = [part for part in _parts(estimator) if "skorch" in packages_of(part)]
    if not networks:
        return y
    kinds = {kind.__name__ for kind in type(networks[0]).__mro__}
    if "NeuralNetClassifier" in kinds:
        return y.astype(np.int64)
    column = "NeuralNetBinaryClassifier" not in kinds
    return y.astype(np.float32).reshape(-1, 1) if column else y.astype(np.float32)


def predicted_mean(model: Any, table: Any) -> np.ndarray:
    """A regressor's prediction. A network under torch's Poisson loss predicts a logarithm."""
    values = np.asarray(model.predict(table), float).reshape(-1)
    criterion = getattr(last_step(model), "criterion_", None)
    return np.exp(values) if getattr(criterion, "log_input", False) else values

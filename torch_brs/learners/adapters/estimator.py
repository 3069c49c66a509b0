"""Any estimator with scikit-learn's ``fit`` and ``predict`` as a learner."""

from __future__ import annotations

from functools import partial
from typing import Any

from sklearn.exceptions import ConvergenceWarning

from torch_brs._support import faults
from torch_brs.learners.adapters import packages
from torch_brs.learners.adapters.rowwise import RowwiseFits, fit_rowwise
from torch_brs.learners.adapters.training import fit_copy, fit_for_probabilities
from torch_brs.learners.adapters.variance import WithVariance
from torch_brs.learners.protocol import Learner, Task


class Sklearn(Learner):
    """An estimator or pipeline from scikit-learn, LightGBM, XGBoost, CatBoost or skorch.

    Passing one to ``BRSDR`` directly wraps it in this. It gets the covariates as a frame in their
    own units, with category types; if it cannot take categories, they are one-hot encoded. A bare
    skorch network gets the standardised features. A ``ConvergenceWarning`` counts as a failure.

    Parameters
    ----------
    estimator
        It is copied for each fit, and is itself left unchanged.
    resamples
        The bootstrap refits that give its variance, unless it has ``predict(return_std=True)`` or
        is a forest. 0 sets the variance to zero.
    standardize
        Whether it gets a continuous outcome standardised. By default it does, unless its loss
        needs the outcome's own scale, as the Poisson, Tweedie and gamma losses do.
    """

    takes_weights = True

    def __init__(
        self,
        estimator: Any,
        resamples: int = 4,
        pooled: bool = False,
        standardize: bool | None = None,
    ) -> None:
        self.estimator = estimator
        self.resamples = resamples
        self.pooled = pooled
        self.standardize = standardize

    @property
    def name(self) -> str:
        return type(packages.last_step(self.estimator)).__name__

    def _scales(self, task: Task) -> list[bool]:
        """Whether to standardise, in the order in which to try it."""
        if task.family == "bernoulli":
            return [True]
        if self.standardize is not None:
            return [self.standardize]
        return [False] if packages.needs_own_scale(self.estimator) else [True, False]

    def fit(self, task: Task) -> RowwiseFits:
        if task.family == "gaussian" and packages.classifies(self.estimator):
            raise TypeError("it is a classifier and the outcome is continuous")
        train = fit_copy if task.family == "gaussian" else fit_for_probabilities
        fit = partial(WithVariance.fit, partial(train, self.estimator), task.family, self.resamples)
        failures: dict[str, Exception] = {}
        for standardize in self._scales(task):
            for form in packages.forms(self.estimator, task.x.frames[0]):
                try:
                    return fit_rowwise(task, form, fit, standardize)
                except ConvergenceWarning:
                    raise
                except Exception as error:  # each package refuses a form with a class of its own
                    faults.raise_if_of_the_machine(error)
                    failures[str(error).strip()] = error
        if len(failures) == 1:
            raise failures.popitem()[1]
        raise ValueError("; and with the data in another form: ".join(failures))

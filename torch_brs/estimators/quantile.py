"""``BRSQuantile``, and what can be asked of its fit alone."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd

from torch_brs._support.process import leaving_no_trace
from torch_brs.data.further import Further
from torch_brs.data.limits import MAX_QUANTILES
from torch_brs.estimators.answers import Tables
from torch_brs.estimators.question import (
    Asked,
    CurveResult,
    QuestionEstimator,
    as_points,
    table_of_arms,
)
from torch_brs.questions.quantile import Quantiles

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class QuantileResult(CurveResult, answers=[Quantiles]):
    """The findings of ``BRSQuantile``, which has all of these methods. ``load`` returns one.

    An ``estimand`` is one of the fitted quantiles, such as 0.5: its value if all were treated,
    less that if none were. That is no quantile of people's own effects. ``nuisances`` has the
    propensity, and each arm's probability of lying below each of its quantiles.
    """

    _caption = "The outcome's quantiles if all were treated and if none were, and the difference."
    _opening = None

    def curve(self, level: float = 0.95, simultaneous: bool = False) -> pd.DataFrame:
        """The quantiles themselves: of the ``"control"``, the ``"treated"``, and their
        ``"difference"``, which are the outer index.
        """
        points = pd.Index(self._question.levels, name="quantile")
        return table_of_arms(
            self._posterior("quantiles"), self._record.arms, points, level, simultaneous
        )

    def _own_tables(self) -> Tables:
        return {"quantiles": self.curve}

    def _plot_curve(self) -> Figure:
        from torch_brs.report.curve_plots import plot_arms

        both = self.curve(), self.curve(simultaneous=True)
        return plot_arms("quantile", self._record.names["outcome"], *both, apart=True)


class BRSQuantile(QuestionEstimator, QuantileResult):
    """The effect of a yes/no treatment on quantiles of the outcome, such as its 95th percentile.

    It takes the options of ``BRSDR``. The ``outcome_learners`` predict the outcome's normal score.
    The ``propensity_learners`` predict the treatment, and lying below each quantile. Once fitted,
    it answers as a ``QuantileResult``.

    Parameters
    ----------
    quantiles
        One or several, each between 0 and 1. Each costs one more regression.
    """

    _needs: ClassVar = ["y", "treatment"]

    def __init__(self, quantiles: Any = (0.5, 0.25, 0.75), **options: Any) -> None:
        super().__init__(**options)
        self.quantiles = quantiles

    def _read(self, given: Mapping[str, Any], seed: int) -> Asked:
        levels = as_points("quantiles", self.quantiles).round(12)
        if levels.min() <= 0 or levels.max() >= 1 or len(levels) > MAX_QUANTILES:
            raise ValueError(
                f"quantiles must be at most {MAX_QUANTILES} numbers between 0 and 1, such as 0.95 "
                f"for the 95th percentile; got {self.quantiles!r:.60}."
            )
        labels = {name: given[name] for name in ("treated", "control")}
        further = Further(goes_by_ranks=True)
        study = self._study(given, given["y"], given["treatment"], further, seed, **labels)
        if len(np.unique(study.y)) == 2:
            raise ValueError(
                "The outcome takes two values, so its quantiles say little. Use BRSDR."
            )
        question = Quantiles(list(dict.fromkeys(levels.tolist())))
        tamed = study.y.clip(*study.bounds)
        columns = {"outcome": tamed, "treated": study.z == 1, "is wild": tamed != study.y}
        return Asked(question, study, columns)

    @leaving_no_trace()
    def fit(  # type: ignore[override]
        self,
        X: Any,
        y: Any,
        treatment: Any = None,
        *,
        sample_weight: Any = None,
        frequency_weight: Any = None,
        clusters: Any = None,
        treated: Any = None,
        inputs: Any = None,
        propensity: Any = None,
        control: Any = None,
    ) -> Self:
        """Fit to a table. Any column may be given as the name of one in X.

        Parameters
        ----------
        X
            The covariates, which come before the treatment, or ``None``.
        y, treatment, treated, control
            As for ``BRSDR.fit``, with one outcome and two arms.
        sample_weight, frequency_weight, clusters, inputs, propensity
            As for ``BRSDR.fit``.
        """
        return self._fit_to(locals())

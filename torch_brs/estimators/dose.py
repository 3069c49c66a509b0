"""``BRSDose``, and what can be asked of its fit alone."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from torch_brs._support.checks import listing, warn_of
from torch_brs._support.notes import GRAVE, Note
from torch_brs._support.process import leaving_no_trace
from torch_brs.data.arms import Assigned
from torch_brs.data.further import Further
from torch_brs.data.missing_codes import report_missing_codes
from torch_brs.estimators.curve_result import POINTS, CurveResult, as_points
from torch_brs.estimators.curves import CurveEstimator
from torch_brs.fitting.curves import Asked
from torch_brs.questions.dose import REACH, DoseResponse
from torch_brs.questions.ranks import weighted_quantile

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DOSE = Assigned("dose", ("lower-dose", "higher-dose"))
#: Unless others are asked for, the curve is shown between these quantiles of the dose.
SHOWN = [0.025, 0.975]


class DoseResult(CurveResult):
    """The findings of ``BRSDose``, which has all of these methods. ``load`` returns one.

    The only ``estimand`` is ``"slope"``: the average effect of one more unit of the dose. A row
    counts in it by how much its dose varies given its covariates. In ``overlap``, ``rare_for`` is
    the share of the rows that could hardly have had a dose, and ``effective_share`` that of the
    rows near it which weighting leaves.
    """

    _asks = DoseResponse
    _caption = "The mean outcome if all had the same dose."

    def support(self) -> tuple[float, float]:
        """The least and the greatest dose about which the data can speak, or two NaNs if none.

        Between them, nine rows in ten could well have had each dose.
        """
        return self._question.support(self._rows) or (np.nan, np.nan)

    def _usual_doses(self) -> np.ndarray:
        rows = self._rows
        varies = rows["varies"]
        ends = weighted_quantile(rows["dose"][varies], rows.weight[varies], SHOWN)
        low, high = ends.clip(*self._question.support(rows) or ends)
        mass = rows.shared["point mass"]
        return np.unique([*np.linspace(low, high, POINTS), *[mass] * (mass is not None)])

    def _posteriors(self, doses: np.ndarray) -> np.ndarray:
        return self._once(doses.tobytes(), lambda rows: self._question.curve(rows, doses))

    def _unsupported(self, doses: np.ndarray) -> list[Note]:
        low, high = self.support()
        margin = REACH * (high - low)
        is_outside = (doses < low - margin) | (doses > high + margin)
        outside = doses[is_outside & (doses != self._record.shared["point mass"])]
        message = Note(
            "dose_unsupported",
            GRAVE,
            f"The data speak about doses from {low:.4g} to {high:.4g}. At "
            f"{listing(outside.tolist(), 5)} the curve leans on extrapolation, and its interval "
            "may be too narrow.",
        )
        return [message] if len(outside) else []

    def curve(
        self, at: Any = None, level: float = 0.95, simultaneous: bool = False, *, versus: Any = None
    ) -> pd.DataFrame:
        """The mean outcome if all had a dose, ``at`` each of some doses.

        By default they are even steps within ``support``, and any point mass. With ``versus``, it
        is the difference from the mean outcome at that one dose.
        """
        doses = self._usual_doses() if at is None else as_points("at", at)
        reference = np.empty(0) if versus is None else as_points("versus", [versus])
        asked = np.append(doses, reference)
        posteriors = self._posteriors(asked)
        warn_of(self._unsupported(asked))
        if len(reference):
            posteriors = posteriors[:-1] - posteriors[-1]
        return self._table(posteriors, pd.Index(doses, name="dose"), level, simultaneous)

    def _point(self, curve: str, at: float) -> pd.Series:
        return self.curve(at).iloc[0] if curve == "curve" else super()._point(curve, at)

    def _own_tables(self) -> dict[str, Callable[[], pd.DataFrame]]:
        return {"curve": self.curve}

    def _plot(self) -> Figure:
        from torch_brs.report.curve_plots import Curve, Panel, plot_curves

        names = self._question.names
        mass = self._record.shared["point mass"]
        curve = Curve(self.curve(), self.curve(simultaneous=True), [mass] * (mass is not None))
        return plot_curves(names["dose"], [Panel(f"mean {names['outcome']}", {"": curve}, False)])

    def _comparison(self) -> str:
        return "{dose} on {outcome}".format(**self._question.names)

    def _adjustment(self, most: int | None = 100) -> list[str]:
        low, high = self.support()
        sentence = f"The data speak about doses from {low:.4g} to {high:.4g}."
        return [sentence] * (low <= high) + super()._adjustment(most)


class BRSDose(CurveEstimator, DoseResult):
    """The effect of a continuous treatment, such as a price: its dose-response curve and slope.

    It takes the options of ``BRSDR``. The ``propensity_learners`` predict the dose, which is a
    number, and its spread. The ``observation_learners`` predict being at a point mass, such as 0.
    Once fitted, it answers as a ``DoseResult``.
    """

    def _read(self, given: Mapping[str, Any], seed: int) -> Asked:
        further = Further(DOSE, {"dose": given["dose"]}, asks="dose")
        reading = {"family": self.family, "event": given["event"]}
        study = self._study(given, given["y"], given["dose"], further, seed, **reading)
        report_missing_codes({"the dose": study.columns["dose"]}, study.notes)
        columns = {"outcome": study.y, "dose": study.columns["dose"]}
        return Asked(DoseResponse(study.family == "bernoulli"), study, columns)

    @leaving_no_trace()
    def fit(
        self,
        X: Any,
        y: Any,
        dose: Any = None,
        *,
        sample_weight: Any = None,
        frequency_weight: Any = None,
        clusters: Any = None,
        event: Any = None,
        inputs: Any = None,
    ) -> Self:
        """Fit to a table. Any column may be given as the name of one in X.

        Parameters
        ----------
        X
            The covariates, which come before the dose, or ``None``.
        dose
            How much of the treatment each row got.
        y, sample_weight, frequency_weight, clusters, event, inputs
            As for ``BRSDR.fit``, with one outcome.
        """
        return self._fit_to(locals())

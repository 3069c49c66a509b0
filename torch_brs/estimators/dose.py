"""``BRSDose``, and what can be asked of its fit alone."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd
import torch

from torch_brs._support.checks import listing, warn_of
from torch_brs._support.constants import DOSE_REACH
from torch_brs._support.notes import GRAVE, Note
from torch_brs._support.process import leaving_no_trace
from torch_brs.data.further import Further
from torch_brs.data.missing_codes import report_missing_codes
from torch_brs.effects.record import Record
from torch_brs.estimators.answers import Tables
from torch_brs.estimators.question import (
    POINTS,
    Asked,
    CurveResult,
    QuestionEstimator,
    as_points,
    finest_level,
    table_of,
)
from torch_brs.questions import dose_checks
from torch_brs.questions.dose import DoseResponse
from torch_brs.questions.dose_scale import in_own_units, rescaled
from torch_brs.questions.ranks import weighted_quantile
from torch_brs.report import tables

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: Unless others are asked for, the curve is shown between these quantiles of the dose.
SHOWN = [0.025, 0.975]


class DoseResult(CurveResult, answers=[DoseResponse]):
    """The findings of ``BRSDose``, which has all of these methods. ``load`` returns one.

    The only ``estimand`` is ``"slope"``: the average effect of one more unit of the dose. A row
    counts in it by how much its dose varies given its covariates. In ``overlap``, ``rare_for`` is
    the share of the rows that could hardly have had a dose, and ``effective_share`` that of the
    rows near it which weighting leaves. ``balance`` is between the higher and the lower half of the
    doses. ``nuisances`` has μ at each row's dose, its expected dose, and its stabilised weight.
    """

    _caption = "The mean outcome if all had the same dose."

    def support(self) -> tuple[float, float]:
        """The least and the greatest dose about which the data can speak, or two NaNs if none.

        Between them, nine rows in ten could well have had each dose.
        """
        return dose_checks.support(self._record.data()) or (np.nan, np.nan)

    def overlap(self) -> pd.DataFrame:
        """At some doses, how much evidence is left after weighting."""
        doses, rare_share, mean_square = self._record.shared["overlap"][:, 4:-4:2]
        table = pd.DataFrame({"rare_for": rare_share, "effective_share": 1 / mean_square}, doses)
        return table.groupby(level=0).mean().rename_axis("dose")

    def _usual_points(self) -> list[np.ndarray]:
        question, data = self._question, self._record.data()
        ends = weighted_quantile(data["dose"], data.weight * data["varies"], SHOWN)[0].numpy()
        low, high = ends.clip(*dose_checks.support(data) or ends)
        first, last = rescaled(data, torch.tensor([[low, high]]))[0].tolist()
        steps = np.linspace(first, last, POINTS)
        doses = in_own_units(data, torch.tensor(steps[None]))[0].numpy()
        if not self._record.is_of_an_earlier_release:
            gaps = dose_checks.gaps(data)
            in_a_gap = ((doses[:, None] > gaps[:, 0]) & (doses[:, None] < gaps[:, 1])).any(1)
            given = data["dose"][data["varies"]].unique().numpy()
            doses = given if len(given) <= POINTS else np.append(doses[~in_a_gap], gaps)
            doses = doses[(doses >= low - 1e-9 * abs(low)) & (doses <= high + 1e-9 * abs(high))]
        return [np.unique([*doses, *question.masses])]

    def _widened(self, low: float, high: float, share: float) -> list[float]:
        """By a ``share`` of their distance at each end, on the smoother's scale."""
        data = self._record.data()
        ends = rescaled(data, torch.tensor([[low, high]], dtype=torch.float64))
        return in_own_units(data, ends + share * ends.diff() * torch.tensor([-1, 1]))[0].tolist()

    def _refuse_beyond_the_data(self, doses: np.ndarray) -> None:
        shared = self._record.shared
        least, greatest = shared.get("range", shared["nodes"])[[0, -1]]
        margin = DOSE_REACH * (greatest - least)
        low, high = least - margin, greatest + margin
        beyond = ~np.isin(doses, self._question.masses) & ((doses < low) | (doses > high))
        if beyond.any():
            raise ValueError(
                f"The dose {doses[beyond][0]:g} lies beyond the data, which reach from {low:.4g} "
                f"to {high:.4g}. Ask for doses between those."
            )

    def _unsupported(self, doses: np.ndarray) -> list[Note]:
        doses = doses[~np.isin(doses, self._question.masses)]
        low, high = self.support()
        least, greatest = self._widened(low, high, DOSE_REACH)
        notes = []
        if len(outside := doses[(doses < least) | (doses > greatest)]):
            text = (
                f"The data speak about doses from {low:.4g} to {high:.4g}. At "
                f"{listing(outside.tolist(), 5)} the curve leans on extrapolation, and its "
                "interval may be too narrow."
            )
            notes.append(Note("dose_unsupported", GRAVE, text))
        for below, above in dose_checks.gaps(self._record.data()):
            least, greatest = self._widened(below, above, -DOSE_REACH)
            if len(inside := doses[(doses > least) & (doses < greatest)]):
                text = (
                    f"No row has a dose between {below:.4g} and {above:.4g}. At "
                    f"{listing(inside.tolist(), 5)} the curve is mere interpolation, and its "
                    "interval cannot be trusted. Ask for doses that some rows had."
                )
                notes.append(Note("dose_unsupported", GRAVE, text))
        return notes

    def curve(
        self, at: Any = None, level: float = 0.95, simultaneous: bool = False, *, versus: Any = None
    ) -> pd.DataFrame:
        """The mean outcome if all had a dose, ``at`` each of some doses.

        By default they are even steps within ``support`` but for any gap, or the doses that were
        given if those are few, and any point mass. A risk is held between 0 and 1. With ``versus``,
        it is the difference from the mean outcome at that one dose.
        """
        doses = self._usual_points()[0] if at is None else as_points("at", at)
        reference = np.empty(0) if versus is None else as_points("versus", [versus])
        asked = np.append(doses, reference)
        self._refuse_beyond_the_data(asked)
        posteriors = self._curve(asked)
        warn_of(self._unsupported(asked))
        if self._question.is_binary:
            posteriors = posteriors.clip(0, 1)
        if len(reference):
            posteriors = posteriors[:, :-1] - posteriors[:, -1:]
        table = table_of(posteriors, pd.Index(doses, name="dose"), level, simultaneous)
        return table.clip(-len(reference), 1) if self._question.is_binary else table

    def _point(self, curve: str, at: float, level: float) -> pd.Series:
        if curve != "curve":
            return super()._point(curve, at, level)
        return self.curve(at, level=level).iloc[0]

    def _own_tables(self) -> Tables:
        return {"curve": self.curve}

    def _plot_curve(self) -> Figure:
        from torch_brs.report.curve_plots import Curve, Panel, plot_curves

        names = self._record.names
        both = [self.curve(simultaneous=each) for each in (False, True)]
        gaps = dose_checks.gaps(self._record.data())
        first, last = both[0].index[[0, -1]]
        alone = np.intersect1d([*gaps[:, 0], last], [*gaps[:, 1], first])
        broken = [table.reindex(table.index.union(gaps.mean(1))) for table in both]
        curve = Curve(broken[0], broken[1], [*self._question.masses, *alone])
        return plot_curves(names["dose"], [Panel(f"mean {names['outcome']}", {"": curve}, False)])

    def _headline(self, record: Record, target: str = "population") -> str:
        return "Effect of {dose} on {outcome}: ".format(**record.names) + tables.size_of(record)

    def _adjustment(self, record: Record, most: int | None = tables.MOST_NAMED) -> list[str]:
        low, high = self.support()
        sentence = f"The data speak about doses from {low:.4g} to {high:.4g}."
        return [sentence] * (low <= high) + super()._adjustment(record, most)


class BRSDose(QuestionEstimator, DoseResult):
    """The effect of a continuous treatment, such as a price: its dose-response curve and slope.

    It takes the options of ``BRSDR``. The ``propensity_learners`` predict the dose, which is a
    number, and its spread. The ``observation_learners`` predict being at a point mass, such as 0.
    Once fitted, it answers as a ``DoseResult``.
    """

    _needs: ClassVar = ["y", "dose"]
    _takes: ClassVar = ["winsorize"]
    _refuses: ClassVar = {
        "propensity": "a dose has a density, which is learned",
        "control": "a dose has no arms, and curve(versus=...) compares with one dose",
    }

    def _read(self, given: Mapping[str, Any], seed: int) -> Asked:
        further = Further(DoseResponse.assigned, {"dose": given["dose"]}, is_continuous=True)
        reading = {"family": self.family, "event": given["event"]}
        study = self._study(given, given["y"], given["dose"], further, seed, **reading)
        report_missing_codes({"the dose": study.columns["dose"]}, study.notes)
        columns = {"outcome": study.y, "dose": study.columns["dose"]}
        columns |= finest_level(study)
        return Asked(DoseResponse(study.family == "bernoulli"), study, columns)

    @leaving_no_trace()
    def fit(  # type: ignore[override]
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
        propensity: Any = None,
        control: Any = None,
    ) -> Self:
        """Fit to a table. Any column may be given as the name of one in X.

        Parameters
        ----------
        X
            The covariates, which come before the dose, or ``None``.
        dose
            How much of the treatment each row got.
        propensity, control
            They are refused, as a dose has no arms.
        y, sample_weight, frequency_weight, clusters, event, inputs
            As for ``BRSDR.fit``, with one outcome.
        """
        return self._fit_to(locals())

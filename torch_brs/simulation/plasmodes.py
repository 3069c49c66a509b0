"""``plasmode``: a design made from a real table."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import expit, logit
from sklearn.base import clone

from torch_brs._support.checks import BRSWarning, warn_of
from torch_brs._support.process import leaving_no_trace
from torch_brs.data.frames import as_frame
from torch_brs.estimators.brsdr import BRSDR
from torch_brs.simulation.sample import Sample

#: A row borrows its noise from a row within so many places of it, in order of fitted outcome.
DONORS = 25


@dataclass(frozen=True, eq=False)
class Plasmode:
    """The population is the table's rows. Call it as a design, with another ``effect`` if you wish.

    Attributes
    ----------
    X
        The real covariates.
    propensity, control
        Each row's fitted probability of treatment, and mean outcome as a control.
    """

    X: pd.DataFrame
    propensity: np.ndarray
    control: np.ndarray
    residual: np.ndarray | None  #: in order of ``control``; ``None`` for a yes/no outcome
    effect: Any
    usual_estimands = ("ate",)

    def effects(self, effect: Any) -> np.ndarray:
        """Each row's."""
        values = np.asarray(effect(self.X) if callable(effect) else effect, float)
        if values.shape not in ((), (len(self.X),)) or not np.isfinite(values).all():
            raise ValueError(
                "effect must be a number, or a function that gives one for each row of X."
            )
        if self.residual is not None or (values == 0).all():
            return np.broadcast_to(values, len(self.X))
        if not values.ndim and 0 < self.control.mean() + values < 1:
            log_odds = logit(self.control.clip(1e-12, 1 - 1e-12))
            wanted = self.control.mean() + values
            shift = brentq(lambda each: expit(log_odds + each).mean() - wanted, -80, 80)
            return np.asarray(expit(log_odds + shift) - self.control)
        if (abs(self.control + values - 0.5) > 0.5).any():
            raise ValueError(
                f"That effect would take a risk below 0 or above 1: the controls' is "
                f"{self.control.mean():.3g} on average. Choose a smaller one."
            )
        return values

    def _outcomes(self, rows: np.ndarray, mean: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        if self.residual is None:
            return (rng.random(len(rows)) < mean).astype(int)
        count = min(2 * DONORS + 1, len(self.X))
        rank = np.argsort(np.argsort(self.control, kind="stable"))[rows]
        first = (rank - DONORS).clip(0, len(self.X) - count)
        # Less their own mean, so that each row's true mean outcome is exactly the fitted one.
        sums = np.concatenate([[0], self.residual.cumsum()])
        centre = (sums[first + count] - sums[first]) / count
        return np.asarray(
            mean + self.residual[first + rng.integers(count, size=len(rows))] - centre
        )

    def __call__(self, n: int, rng: np.random.Generator, effect: Any = None) -> Sample:
        effects = self.effects(self.effect if effect is None else effect)
        rows = rng.integers(len(self.X), size=n)
        treatment = (rng.random(n) < self.propensity[rows]).astype(int)
        control = self.control[rows]
        p = self.propensity
        tilts = {"ate": np.ones_like(p), "att": p, "atc": 1 - p, "ato": p * (1 - p)}
        return Sample(
            self.X.iloc[rows].reset_index(drop=True),
            self._outcomes(rows, control + treatment * effects[rows], rng),
            treatment,
            {name: np.average(effects, weights=tilt) for name, tilt in tilts.items()},
            potential_outcomes=(control, control + effects[rows]),
            true_propensity=p[rows],
        )


@leaving_no_trace()
def plasmode(
    X: Any,
    y: Any,
    treatment: Any,
    effect: Any,
    *,
    treated: Any = None,
    event: Any = None,
    estimator: BRSDR | None = None,
    seed: int = 0,
) -> Plasmode:
    """Make a design for ``simulate`` from a real table, with an effect of your choice.

    A data set takes rows of X with replacement. Their treatment is drawn anew from the fitted
    propensity, since the real one would leave confounding that no method could see. Their outcome
    is a control's fitted one, plus the effect, plus the residual of a row that is fitted alike.

    Parameters
    ----------
    X, y, treatment, treated, event
        As for ``BRSDR.fit``, with two arms.
    effect
        A number, or a function from X to each row's effect. For a yes/no outcome a number is the
        average risk difference, which comes from one shift in the log odds.
    estimator, seed
        The ``BRSDR`` that fits the two models, and its seed. They are the truth of the design, so
        it favours methods that are like this one.
    """
    chosen = BRSDR() if estimator is None else clone(estimator)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", BRSWarning)
        fit = chosen.set_params(seed=seed).fit(X, y, treatment, treated=treated, event=event)
    record = fit._record
    if record.arms.several:
        raise ValueError(
            f"A plasmode has two arms, and this treatment has {len(record.arms)}. Keep two."
        )
    warn_of(fit.warnings_)
    fitted = fit.nuisances()
    control = fitted["mu0"].to_numpy()
    residual = None
    if record.family == "gaussian":
        own = np.where(record.z == record.arms.control, control, fitted["mu1"])
        residual = (record.in_units(record.y) - own)[np.argsort(control, kind="stable")]
        if np.isnan(residual).any():
            raise ValueError("A plasmode needs every row's outcome. Leave missing='model' out.")
    table = as_frame(X)[record.kept.iloc[:, 0].to_numpy()]
    table = table.drop(columns=[name for name in (y, treatment) if isinstance(name, str)])
    design = Plasmode(table, fitted["propensity"].to_numpy(), control, residual, effect)
    design.effects(effect)
    return design

"""Cap an outcome at its own quantiles, over all the arms together."""

from __future__ import annotations

from numbers import Real
from typing import Any

import numpy as np

from torch_brs._support.notes import MINOR, Note
from torch_brs.data.outcomes import Outcome


def _levels(winsorize: Any) -> tuple[float, float]:
    levels: Any = (0.0, winsorize) if isinstance(winsorize, Real) else winsorize
    is_a_pair = (
        isinstance(levels, list | tuple) and [isinstance(k, Real) for k in levels] == [True] * 2
    )
    if not (is_a_pair and 0 <= levels[0] < 0.5 < levels[1] <= 1):
        raise ValueError(
            "winsorize must be the quantile at which to cap the outcome, such as 0.999, or a lower "
            f"and an upper one, such as (0.001, 0.999); got {winsorize!r:.60}."
        )
    return float(levels[0]), float(levels[1])


def winsorized(outcome: Outcome, usable: np.ndarray, weight: np.ndarray, winsorize: Any) -> Outcome:
    """The ``weight`` is of the ``usable`` rows. A yes/no outcome stays as it is."""
    if winsorize is None:
        return outcome
    levels = _levels(winsorize)
    if outcome.family == "bernoulli":
        return outcome
    y = outcome.values[usable]
    order = y.argsort()[: np.isfinite(y).sum()]
    total = weight[order].cumsum()
    places = np.searchsorted(total, np.multiply(levels, total[-1] * (1 - 1e-12)))
    low, high = y[order[places]].tolist()
    if low == high:
        raise ValueError(
            f"Winsorising would leave {outcome.name!r} at {high:g} in every row, as so few differ "
            "from that. Choose a quantile nearer to 1."
        )
    ends = [f"{(y > high).sum():,} values were lowered to {high:g}"] * (levels[1] < 1)
    ends += [f"{(y < low).sum():,} values were raised to {low:g}"] * (levels[0] > 0)
    text = (
        f"The outcome was winsorised: {', and '.join(ends)}. The effect is on the capped outcome, "
        "and leaves out whatever the treatment does beyond the cap."
    )
    notes = outcome.notes + [Note("winsorized", MINOR, text)] * bool(ends)
    return outcome._replace(values=outcome.values.clip(low, high), notes=notes)

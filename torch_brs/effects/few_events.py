"""The posterior of an arm's mean outcome when it has few events, or none.

The Bayesian bootstrap gives no weight to an outcome that was not seen, so without events its
interval has no length. The arm therefore gets one more row, which is an event with probability ½.
Its mean then gets the beta distribution with the resulting mean and variance, which keeps a risk
within 0 and 1. For a plain sample that is close to the mid-p interval: with no events in n rows,
the upper 95% limit is about 3/n.

An event is any outcome but the one at an end of the scale that most of the arm's rows have. So this
also serves counts and amounts that are mostly 0, and a risk near 1.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.stats import beta, rankdata

from torch_brs._support.constants import MANY_EVENTS, VERY_FEW_EVENTS
from torch_brs._support.notes import CAUTION, Note
from torch_brs._support.streams import Stream
from torch_brs.data.arms import Arms
from torch_brs.effects.correction import even_normals

#: Draws keep this far from the ends, so that odds are finite.
MARGIN = 1e-12


def _as_beta(draws: np.ndarray, rows: float, size: np.ndarray, stream: Stream) -> np.ndarray:
    """``draws`` run from 0 for no events to 1. ``size`` is an event's mean and mean square."""
    own = draws * rows / (rows + 1)
    prior_variance = (size[1] - size[0] ** 2 / 4) / (rows + 1) ** 2
    mean = np.clip(own.mean(), 0, rows / (rows + 1)) + size[0] / 2 / (rows + 1)
    concentration = max(mean * (1 - mean) / (own.var() + prior_variance) - 1, 1)
    # The draws keep their order, and so their dependence on the other arms', but for the new row.
    order = rankdata(own + np.sqrt(prior_variance) * even_normals(len(own), stream.generator()))
    shapes = mean * concentration, (1 - mean) * concentration
    return beta.ppf((order - 0.5) / len(own), *shapes).clip(MARGIN, 1 - MARGIN)


@dataclass(frozen=True)
class Events:
    """The outcomes as distances from the ends of their scale. Arrays begin with the end."""

    ends: np.ndarray  #: the least and the greatest outcome
    at_end: np.ndarray  #: (end, unit)
    size: np.ndarray  #: (end, 2): the other outcomes' mean distance and mean square, in spans
    z: np.ndarray  #: the arms' numbers, and −1 without an outcome
    people: np.ndarray

    @classmethod
    def of(
        cls,
        y: np.ndarray,
        z: np.ndarray,
        count: np.ndarray | None,
        scale: tuple[float, float] | None = None,
    ) -> Events:
        """``y`` is in the user's units, and NaN where it is missing.

        Its ``scale`` is that of the data, unless it is known.
        """
        people = np.ones(len(y)) if count is None else count
        ends = np.array(scale or (np.nanmin(y), np.nanmax(y)))
        distance = np.nan_to_num(np.abs(y - ends[:, None]) / np.ptp(ends))
        moments = np.column_stack([distance @ people, distance**2 @ people])
        others = ((distance > 0) @ people)[:, None]
        size = np.divide(moments, others, out=np.ones((2, 2)), where=others > 0)
        return cls(ends, y == ends[:, None], size, np.where(np.isnan(y), -1, z), people)

    def take(self, rows: np.ndarray) -> Events:
        return replace(self, at_end=self.at_end[:, rows], z=self.z[rows], people=self.people[rows])

    def _commoner_end(self, weight: np.ndarray) -> tuple[int, float] | None:
        """The end that holds at least half of the ``weight``, and the share of the events."""
        shares = self.at_end @ weight / max(weight.sum(), 1e-300)
        end = int(shares.argmax())
        return (end, max(0.0, 1 - shares[end])) if shares[end] >= 0.5 - 1e-9 else None

    def _effective_size(self, weight: np.ndarray) -> float:
        """Kish's."""
        return float(weight.sum() ** 2 / max((weight**2 / self.people).sum(), 1e-300))

    def mean_square(self, arm: int) -> float:
        """Of an event's size in the user's units, or 0 if the arm's outcomes have no events."""
        found = self._commoner_end(self.people * (self.z == arm))
        return 0.0 if found is None else float(self.size[found[0], 1] * np.ptp(self.ends) ** 2)

    def posterior(self, draws: np.ndarray, weight: np.ndarray) -> np.ndarray:
        """From draws (draw, arm) of the arms' means, in which the units have this ``weight``."""
        draws = draws.copy()
        for arm in range(draws.shape[1]):
            own = weight * (self.z == arm)
            if (found := self._commoner_end(own)) is None:
                continue
            end = found[0]
            # In a case-control sample the events weigh little, and are many all the same.
            events = self._effective_size(own * ~self.at_end[end])
            strength = np.clip(2 * (1 - events / MANY_EVENTS), 0, 1)
            if strength > 0:
                rows = self._effective_size(own)
                start, span = self.ends[end], self.ends[1 - end] - self.ends[end]
                stream = Stream(0).child("events", arm)
                new = _as_beta((draws[:, arm] - start) / span, rows, self.size[end], stream)
                draws[:, arm] = (1 - strength) * draws[:, arm] + strength * (start + span * new)
        return draws

    def warnings(self, arms: Arms) -> list[Note]:
        notes = []
        for arm in arms.shown:
            people = self.people * (self.z == arm)
            found = self._commoner_end(people)
            if found and (events := round(found[1] * people.sum())) < VERY_FEW_EVENTS:
                text = (
                    f"Few events: of the {arms.name(arm)} arm's {people.sum():,.0f} outcomes, "
                    f"{events} differ from {self.ends[found[0]]:.4g}. Its interval allows for "
                    "that, but the estimate leans on a prior of half an event, and a ratio's mean "
                    "and SD say little. Report the interval."
                )
                notes.append(Note("few_events", CAUTION, text))
        return notes


class Averaged(NamedTuple):
    """What two or more arms' means are the means of."""

    events: Events
    weight: np.ndarray  #: of each row, in its arm's mean

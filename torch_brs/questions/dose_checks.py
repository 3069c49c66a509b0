"""About which doses one data set can speak, and its causes for doubt."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torch_brs._support.constants import (
    DOSE_GAP,
    EXTREME_PROPENSITY,
    LEAST_UNEXPLAINED,
    POOR_SHARE,
)
from torch_brs._support.notes import GRAVE, MINOR, Note
from torch_brs.data.limits import FEW_UNITS
from torch_brs.questions import (
    Data,
)
from torch_brs.questions.centring import centred
from torch_brs.questions.dose_curve import learned_at
from torch_brs.questions.dose_density import SCORES
from torch_brs.questions.dose_scale import (
    in_own_units,
    rescaled,
)


def gaps(data: Data) -> np.ndarray:
    """(gap, 2): neighbouring doses within the curve's range that lie far apart."""
    nodes = data.shared["nodes"][0]
    doses = data["dose"][data["varies"]].unique()
    steps = rescaled(data, doses[None])[0].clamp(nodes[0], nodes[-1]).diff()
    is_wide = steps > DOSE_GAP * (nodes[-1] - nodes[0])
    return torch.stack([doses[:-1], doses[1:]], 1)[is_wide].numpy()


def support(data: Data) -> tuple[float, float] | None:
    """The doses around the best supported one that few of the rows could hardly have had."""
    doses, rare_share, _ = data.shared["overlap"][0].numpy()
    # Far out, all rows may be equally unlikely to have a dose, which is no support for it.
    distance = np.abs(SCORES)
    best = np.lexsort((distance, rare_share, distance > 1))[0]
    if rare_share[best] > POOR_SHARE:
        return None
    poor = np.flatnonzero(rare_share > POOR_SHARE)
    first = poor[poor < best].max(initial=-1) + 1
    last = poor[poor > best].min(initial=len(doses)) - 1
    low, high = (
        doses[[first, last]]
        .clip(*in_own_units(data, data.shared["nodes"])[0, [0, -1]].tolist())
        .tolist()
    )
    return low, high


def _leverage_warnings(data: Data, squares: Tensor) -> list[Note]:
    """A row counts in the slope by the square of its dose's residual."""
    size = replace(data, cluster=None).effective_size(squares).item()
    message = Note(
        "wild_dose",
        GRAVE,
        f"The dose has values far beyond all its others, such as "
        f"{data['dose'][0, squares.argmax()]:g}, so the slope rests on about {size:.0f} of the "
        "rows. Correct any that is an error, or take the dose's logarithm.",
    )
    people = (data.people * data["varies"]).sum().item()
    return [message] if size < min(FEW_UNITS / 2, people / 10) else []


def doubts(data: Data, masses: list[float]) -> list[Note]:
    notes = []
    dose, varies = data["dose"], data["varies"]
    for number, mass in enumerate(masses):
        text = (
            f"{data.mean(dose == mass).item():.0%} of the rows have the dose {mass:g}. The "
            "curve estimates that point on its own, and the slope is that among the others."
        )
        notes.append(Note("point_mass", MINOR, text))
        rarely = data.mean(learned_at(data, number)[1] < EXTREME_PROPENSITY).item()
        if rarely > POOR_SHARE:
            text = (
                f"Poor overlap: {rarely:.0%} of the rows could hardly have had the dose "
                f"{mass:g}, so the curve there leans on extrapolation. Restrict the sample."
            )
            notes.append(Note("poor_overlap", GRAVE, text))
    squares = centred(data, dose - data["expected dose"], varies).square()
    notes += _leverage_warnings(data, squares)
    variance = data.mean(centred(data, dose, varies).square(), varies).clamp_min(1e-300)
    if (left := (data.mean(squares, varies) / variance).item()) < LEAST_UNEXPLAINED:
        text = (
            f"Poor overlap: the covariates predict {1 - left:.0%} of the dose's variance, so "
            "even the slope rests on little, and a small error in the learners can bias it. "
            "Leave out any covariate that only recodes the dose."
        )
        notes.append(Note("poor_overlap", GRAVE, text))
    elif support(data) is None:
        text = (
            f"Poor overlap: at every dose, more than {POOR_SHARE:.0%} of the rows could hardly "
            "have had it, so the whole curve leans on extrapolation. Report the slope, or "
            "restrict the sample to rows with similar doses."
        )
        notes.append(Note("poor_overlap", GRAVE, text))
    return notes

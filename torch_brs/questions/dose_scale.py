"""A dose's point masses, and the scale on which the other doses are learned and smoothed.

μ is predicted at 11 doses, with a cubic spline between. If one side of the median dose is over
three times as long as the other, μ and the smoother use the shifted logarithm that makes them
equal. The ratio of densities is the same on any monotone scale, and is found on that of the dose's
normal score, with ties broken at random. That is modelled as g(x) + s(x)·ε. g is a smooth function
of the learned mean dose, s is the learned mean of |residual|, and ε has a kernel density. The
ratio is capped at 1/``clip``, and scaled to a mean of 1 at each dose. If the dose's shape varies
with x in other ways, the curve rests on μ.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torch_brs._support.constants import (
    DOSE_TAIL,
    MASS_RATIO,
    MASS_SHARE,
    SKEWED_DOSES,
    SMALL_MASS_SHARE,
)
from torch_brs.data.limits import FEW_UNITS
from torch_brs.questions import (
    Data,
)
from torch_brs.questions.ranks import weighted_quantile
from torch_brs.questions.smoothing import spline_shares

FEWEST_DOSES = 4


def point_masses(data: Data) -> list[float]:
    """The commonest doses, if they stand out from all the rest."""
    weight = data.sampling.weight
    values, which = np.unique(data["dose"][0].numpy(), return_inverse=True)
    order = np.argsort(-np.bincount(which, weight), kind="stable")
    shares = np.bincount(which, weight)[order] / weight.sum()
    people = np.bincount(which, data.people[0].numpy())[order]
    stands_out = (shares[:-1] >= SMALL_MASS_SHARE) & (shares[:-1] >= MASS_RATIO * shares[1:])
    stands_out[max(0, len(values) - FEWEST_DOSES) :] = False
    stands_out[0] |= shares[0] >= max(MASS_SHARE, 2 * shares[1])
    count = np.flatnonzero(stands_out & (people[:-1] >= FEW_UNITS)).max(initial=-1) + 1
    return sorted(values[order[:count]].tolist())


def smooth_part(data: Data, masses: list[float]) -> tuple[Tensor, Tensor]:
    """The rows at no point mass, and those of them that are in neither tail."""
    dose = data["dose"]
    varies = (dose.unsqueeze(2) != dose.new_tensor(masses)).all(2)
    ends = weighted_quantile(dose, data.weight * varies, [DOSE_TAIL, 1 - DOSE_TAIL])
    low, high = ends.split(1, 1)
    return varies, varies & (dose >= low) & (dose <= high)


def scale_for(dose: Tensor, weight: Tensor) -> Tensor:
    """(replicate, 2): the origin of the logarithm that makes skewed doses symmetric, and its sign.

    The sign is 0 for doses that are left as they are.
    """
    low, middle, high = weighted_quantile(dose, weight, [0, 0.5, 1]).split(1, 1)
    near, far = (middle - low).minimum(high - middle), (middle - low).maximum(high - middle)
    sign = (high + low - 2 * middle).sign() * ((far > SKEWED_DOSES * near) & (near > 0))
    origin = low.where(sign > 0, high) - sign * near.square() / (far - near).clamp_min(1e-300)
    return torch.cat([origin, sign], 1)


def rescaled(data: Data, dose: Tensor) -> Tensor:
    """On the scale of the learners, the nodes and the smoother."""
    if "scale" not in data.shared:
        return dose
    origin, sign = data.shared["scale"].split(1, 1)
    nearest = (data.shared["range"] - origin).abs().amin(1, True)
    return (sign * (sign * (dose - origin)).maximum(nearest / 2).log()).where(sign != 0, dose)


def in_own_units(data: Data, position: Tensor) -> Tensor:
    """Undo ``rescaled``."""
    if "scale" not in data.shared:
        return position
    origin, sign = data.shared["scale"].split(1, 1)
    return (origin + sign * (sign * position).exp()).where(sign != 0, position)


def regression_at(data: Data, dose: Tensor) -> Tensor:
    """μ at a dose for each row, away from any point mass."""
    shares = spline_shares(data.shared["nodes"], rescaled(data, dose))
    return (shares * data["expected outcomes"].mT).sum(2)

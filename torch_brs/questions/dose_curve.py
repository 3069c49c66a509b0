"""The posterior of the dose-response curve, as ``dose`` defines it.

The smoother is a quadratic plus up to 40 cosines, of which the k-th has the prior SD τ/k², with a
half-Cauchy prior on τ. Doses weigh inversely to the ratio's mean square there, and the outer 0.5%
at each end are left out. A coefficient with the noise v that keeps the share ρ gets the further
variance ρ(1 − ρ)v. That allows for the smoothing's bias on average over the curve (Wahba, 1983),
but not at a sharp peak.
"""

from __future__ import annotations

from torch import Tensor

from torch_brs.questions import (
    Data,
)
from torch_brs.questions.dose_scale import (
    rescaled,
)
from torch_brs.questions.smoothing import Basis, spline_shares


def smoothed(data: Data, at: Tensor) -> Tensor:
    """(replicate, 1 + draw, dose). The draws also move the mean of μ over the rows."""
    nodes, expected = data.shared["nodes"], data["expected outcomes"]
    dose = rescaled(data, data["dose"])
    inside = data["varies"] & (dose >= nodes[:, :1]) & (dose <= nodes[:, -1:])
    dose = dose.clamp(nodes[:, :1], nodes[:, -1:])
    shares = spline_shares(nodes, dose)
    residual = data["outcome"] - (shares * expected.mT).sum(2)
    plug_in = data.mean(expected)
    pseudo_outcome = (data["weight"] * residual).unsqueeze(2) + shares @ plug_in

    precision = data["precision"] * inside
    basis = Basis.of(dose, data.weight * precision, data.effective_size(inside))
    functions = basis(dose)
    loadings = functions.mT * (precision / data.mean(precision)).unsqueeze(1)
    projection = loadings * (data.weight / data.weight.sum(1, True)).unsqueeze(1)
    coefficients = projection @ pseudo_outcome
    influence = (projection @ shares) @ (expected - plug_in)
    influence += loadings * (pseudo_outcome - functions @ coefficients).mT
    unpenalised = coefficients.mT + data.posterior_means([influence])
    return basis.shrunk(unpenalised, data) @ basis(at).mT


def learned_at(data: Data, number: int) -> tuple[Tensor, Tensor]:
    """μ at the point mass of that ``number``, and the probability of being there."""
    by_mass = data["at the mass"].unflatten(1, (2, -1))[:, :, number]
    return by_mass[:, 0], by_mass[:, 1]


def at_the_mass(data: Data, number: int, mass: float) -> Tensor:
    expected, probability = learned_at(data, number)
    weight = (data["dose"] == mass) / probability.maximum(data.clip)
    if "scale" in data.shared:  # a result of 0.3.0 keeps the interval that it had
        expected = expected + data.mean(data["outcome"] - expected, weight)
    score = expected + weight / data.mean(weight) * (data["outcome"] - expected)
    return data.posterior_means([score.unsqueeze(1)])

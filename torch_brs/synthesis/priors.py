"""The prior of a synthesis. All of it refers to the standardised outcome."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real

from brs_kernels.cpu.records import MAX_RANGES

#: A fixed variance is an inverse gamma with this shape: its spread is 1e-4 of its value.
FIXED_SHAPE = 1e8
#: From 0.3 to 10 median distances. A field with a shorter range would imitate the noise.
LONG_RANGES = tuple(round(0.3 * 1.476**k, 2) for k in range(10))


def inverse_gamma(variance: float | Sequence[float]) -> tuple[float, float]:
    """The shape and scale that a variance's prior stands for."""
    if isinstance(variance, Sequence):
        return float(variance[0]), float(variance[1])
    return FIXED_SHAPE, FIXED_SHAPE * float(variance)


def _positive(values: Sequence[object]) -> bool:
    return all(isinstance(v, Real) and 0 < float(v) < math.inf for v in values)


@dataclass(frozen=True)
class Prior:
    """The prior of the weights β_j(x) = β̄_j + w_j(x) and of the noise.

    ``Prior.paper()`` is the paper's. A fit that is given one uses the plain model, where the
    default preset would anchor a continuous outcome's synthesis at a stack.

    Parameters
    ----------
    field_variance, noise_variance
        The (shape, scale) of an inverse gamma on each τ_j² and on σ², or a number to fix it.
    ranges
        The equally likely values of each range ψ_j, increasing; one value fixes it.
    relative_ranges
        Whether ``ranges`` are multiples of the median distance between units, or distances.
    weight_mean
        The prior mean of β̄: the intercept, then one for each learner. ``None`` is (0, 1/J, …).
    weight_variance
        The prior variance of each β̄_j; 0 fixes β̄ at its mean.
    """

    field_variance: float | tuple[float, float] = (1.0, 0.005)
    noise_variance: float | tuple[float, float] = (1.0, 0.005)
    ranges: tuple[float, ...] = tuple(10 ** (k / 4.5 - 1) for k in range(10))
    relative_ranges: bool = True
    weight_mean: tuple[float, ...] | None = None
    weight_variance: float = 0.25

    def __post_init__(self) -> None:
        for name in ("field_variance", "noise_variance"):
            value = getattr(self, name)
            pair = value if isinstance(value, Sequence) else (value, value)
            if len(pair) != 2 or not _positive(pair):
                raise ValueError(
                    f"{name} must be a positive (shape, scale) pair, or one positive number to "
                    f"fix it; got {value!r}."
                )
        ranges = list(self.ranges)
        if not (0 < len(ranges) <= MAX_RANGES and _positive(ranges) and ranges == sorted(ranges)):
            raise ValueError(
                f"ranges must be 1 to {MAX_RANGES} positive, increasing numbers; got {ranges}."
            )
        if self.weight_variance != 0 and not _positive([self.weight_variance]):
            raise ValueError(f"weight_variance must be 0 or more; got {self.weight_variance!r}.")

    @classmethod
    def paper(cls) -> Prior:
        """IG(1, 1) variances, ten equal range steps up to the median distance, fixed β̄."""
        return cls((1.0, 1.0), (1.0, 1.0), tuple(k / 10 for k in range(1, 11)), weight_variance=0.0)

    def _weight_means(self, learners: int) -> tuple[float, ...]:
        if self.weight_mean is None:
            return (0.0, *[1 / learners] * learners)
        if len(self.weight_mean) != learners + 1 or not all(map(math.isfinite, self.weight_mean)):
            raise ValueError(
                f"weight_mean needs {learners + 1} finite numbers, for the intercept and "
                f"{learners} learners; got {self.weight_mean!r}."
            )
        return tuple(map(float, self.weight_mean))

"""Ready-made functionals for ``BRSFunctional``. Each is a function of (mu, W), as yours is."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING, Any, ClassVar

if TYPE_CHECKING:
    from torch import Tensor

__all__ = ["derivative", "shift", "transported"]

#: Unless it is given, a derivative's step to each side is this share of the column's SD.
STEP_SHARE = 0.2


def _check_number(name: str, value: Any) -> None:
    if not (isinstance(value, Real) and math.isfinite(value)):
        raise ValueError(f"{name} must be a number; got {value!r:.60}.")


@dataclass(frozen=True)
class shift:
    """The average effect of changing every row's ``column`` to ``times`` its value plus ``by``."""

    column: str
    by: float = 0.0
    times: float = 1.0

    def __post_init__(self) -> None:
        _check_number("by", self.by)
        _check_number("times", self.times)

    @property
    def meaning(self) -> str:
        steps = [f"multiplying it by {self.times:g}"] * (self.times != 1)
        steps += [f"adding {self.by:g} to it"] * (self.by != 0)
        return f"average effect, through {self.column}, of {' and '.join(steps)}"

    def __call__(self, mu: Callable[..., Tensor], W: dict[str, Any]) -> Tensor:
        return mu(W | {self.column: self.times * W[self.column] + self.by}) - mu(W)


@dataclass(frozen=True)
class derivative:
    """The average derivative in a ``column``, by a central difference with that ``step``.

    Trees have no derivative, so the step is not tiny. By default it is a fifth of the column's SD.
    """

    column: str
    step: float | None = None

    #: The step is chosen from all the rows, and the estimand hardly depends on it.
    may_use_other_rows: ClassVar = True

    def __post_init__(self) -> None:
        if self.step is not None and not (isinstance(self.step, Real) and 0 < self.step < math.inf):
            raise ValueError(f"step must be a positive number; got {self.step!r:.60}.")

    @property
    def meaning(self) -> str:
        return f"average derivative in {self.column}"

    def __call__(self, mu: Callable[..., Tensor], W: dict[str, Any]) -> Tensor:
        values = 1.0 * W[self.column]
        step = self.step or STEP_SHARE * values[values.isfinite()].std()
        above, below = (mu(W | {self.column: values + each}) for each in (step, -step))
        return (above - below) / (2 * step)


@dataclass(frozen=True)
class transported:
    """The average effect of a ``treatment`` in another population, from its covariates alone.

    ``to`` names a yes/no column that marks its rows, which need neither an outcome nor a treatment.
    The effect must be the same in both populations, given the covariates. ``treated`` and
    ``control`` are the treatment's two values.
    """

    treatment: str
    to: str
    treated: Any = 1
    control: Any = 0

    keeps_rows_without_outcome: ClassVar = True

    @property
    def meaning(self) -> str:
        return f"average effect of {self.treatment}, carried over to the rows of {self.to}"

    def __call__(self, mu: Callable[..., Tensor], W: Mapping[str, Any]) -> tuple[Tensor, Any]:
        treated, control = (
            mu({**W, self.treatment: arm, self.to: 0}) for arm in (self.treated, self.control)
        )
        return treated - control, W[self.to]

"""The built-in designs by name, with every variant of the paper's."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from torch_brs._support.checks import one_of
from torch_brs.learners.linear import GLM
from torch_brs.simulation import designs

USUAL_SINGLES = ("glm", "gqm", "gam")


@dataclass(frozen=True)
class Design:
    draw: Callable[[int, np.random.Generator], Any]
    #: The paper's learners for this design, as options of ``BRSDR``, if not GLM, GQM and GAM.
    learners: dict[str, Any] = field(default_factory=dict)

    @property
    def singles(self) -> list[str]:
        """The methods that use one of the paper's learners alone."""
        return [name.lower() for name in self.learners.get("outcome_learners", USUAL_SINGLES)]


def _cube(x: pd.Series) -> pd.Series:
    return x**3


def _terms(first: Callable[..., Any], others: str, frame: pd.DataFrame) -> np.ndarray:
    return np.column_stack([first(frame["X1"]), frame[others.split()]])


def _sim3(outcome: tuple[Any, str], propensity: tuple[Any, str]) -> Design:
    """M1 and M2 are wrong about X1 everywhere. M3 takes the given function of X1 and covariates."""

    def three(third: tuple[Any, str]) -> dict[str, GLM]:
        terms = {"M1": (np.exp, "X2 X3 X4"), "M2": (_cube, "X2 X3 X4"), "M3": third}
        return {name: GLM(terms=partial(_terms, *each)) for name, each in terms.items()}

    learners = {"outcome_learners": three(outcome), "propensity_learners": three(propensity)}
    return Design(designs.sim3, learners)


DESIGNS = {
    "arms3": Design(partial(designs.several_arms, arms=3)),
    "arms5": Design(partial(designs.several_arms, arms=5)),
    "sim1": Design(designs.sim1),
    "sim3-s1": _sim3((np.abs, "X2 X3 X4"), (np.abs, "X2 X3 X4")),
    "sim3-s2": _sim3((np.positive, "X2 X4"), (np.abs, "X2 X3")),
    "sim3-s3": _sim3((np.abs, "X2 X4"), (np.positive, "X2 X3")),
    "sim3-s4": _sim3((np.positive, "X2 X3 X4"), (np.positive, "X2 X3 X4")),
} | {
    f"{draw.__name__}{omit}{wide}": Design(partial(draw, q=q, omit_x3=bool(omit)))
    for draw, few in ((designs.sim2, 4), (designs.sim4, 5))
    for omit in ("", "-omit")
    for wide, q in (("", few), ("-q100", 100))
}
DESIGNS["sim3"] = DESIGNS["sim3-s1"]


def find_design(design: Any) -> Design:
    if callable(design):
        return Design(design)
    return DESIGNS[one_of("design, if not a function,", design, sorted(DESIGNS))]

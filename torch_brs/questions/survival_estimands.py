"""What is asked of two arms' probabilities of not having had an event, and of their integrals."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from torch_brs.questions import Means, Ratio

#: Those that a summary lists, without competing events and with them.
OF_SURVIVAL = "rmst", "survival", "rmst1", "rmst0", "survival1", "survival0"
OF_RISK = "risk", "risk_ratio", "time_lost", "risk1", "risk0"


def meanings(
    names: Sequence[str], horizon: float, arms: Sequence[str], among: int | None
) -> dict[str, str]:
    by = f"{horizon:g}"
    treated, control = "if all were treated", "if none were treated"
    if len(arms) > 2:
        treated, control = (
            "if all were in the arm",
            "if all were in the arm that it is compared with",
        )
    found = {
        "rmst": f"effect on the mean time without the event, up to {by}",
        "survival": f"effect on the probability of having had no event by {by}",
        "rmst1": f"restricted mean up to {by} {treated}",
        "rmst0": f"restricted mean up to {by} {control}",
        "survival1": f"survival at {by} {treated}",
        "survival0": f"survival at {by} {control}",
        "risk": f"effect on the risk of the event by {by}",
        "risk_ratio": f"ratio of the risks of the event by {by}",
        "time_lost": f"effect on the mean time since the event, up to {by}",
        "risk1": f"risk by {by} {treated}",
        "risk0": f"risk by {by} {control}",
    }
    population = "" if among is None else f", among the {arms[among]} rows"
    return {name: found[name] + population for name in names}


def estimands(means: Means, arm: int, versus: int) -> dict[str, np.ndarray | Ratio]:
    rmst1, rmst0 = means["rmst"][..., arm], means["rmst"][..., versus]
    survival1, survival0 = means["survival"][..., arm], means["survival"][..., versus]
    risk1, risk0 = 1 - survival1, 1 - survival0
    of_survival = rmst1 - rmst0, survival1 - survival0, rmst1, rmst0, survival1, survival0
    of_risk = risk1 - risk0, Ratio(risk1, risk0), rmst0 - rmst1, risk1, risk0
    return dict(zip((*OF_SURVIVAL, *OF_RISK), (*of_survival, *of_risk)))

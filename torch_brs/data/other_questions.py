"""Data that ask another question than the effect of an arm: panels, censored times and doses.

Each function gives a warning that says what the estimate then means, or ``None``.
"""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator

import numpy as np

from torch_brs._support.checks import listing
from torch_brs._support.notes import CAUTION, GRAVE, Note
from torch_brs.data.arms import Arms
from torch_brs.data.repeated_units import Codes, count_of
from torch_brs.data.screening import ENOUGH_ROWS


def _named(words: str) -> re.Pattern[str]:
    """Any of the words, as the whole of a name or as one of its parts."""
    return re.compile(rf"(?i)(^|[\W_])({words})($|[\W_\d])")


_PERIOD = _named("year|quarter|month|week|day|date|time|period|wave|round|post|after|t")
_DURATION = _named("[a-z]?time|days|weeks|months|years|duration|tenure|lifetime")
_TIME_TO_EVENT = _named(
    r"surv\w*|(fu|d|r|os|pfs|event)[\W_]?time|time[\W_]?to\w*|(days|months)[\W_]to|tte|follow[\W_]?up"
)
_EVENT = _named(r"event|status|death|died|dead|censor\w*|cens|churn\w*|relapse\w*|recur\w*")
_BINNED = _named("bins?|binned|bands?|brackets?|buckets?|terciles?|(quant|quart|quint|dec)iles?")
_NUMBER = r"[-+]?[$€£]?(\d[\d,]*\.?\d*(e[-+]?\d+)?|inf)"
_RANGE = re.compile(rf"[(\[]{_NUMBER}, ?{_NUMBER}[)\]]|{_NUMBER} ?(-|–|to) ?{_NUMBER}")
#: So many units that all switch one way are no accident. Nor are fewer that stay so for long.
LEAST_SWITCHES = 8
#: So many columns are tried, in pairs, as a panel's units and periods.
MOST_CANDIDATES = 20
_DIFFERENCES = (
    "That is a question for differences in differences, which this fit does not answer: it "
    "compares levels, and takes no unit's earlier outcome into account."
)


def _evenest(columns: Codes) -> list[str]:
    """Those whose values repeat most evenly, as a panel's units and periods do."""
    unevenness = {}
    for name, codes in columns.items():
        rows = np.bincount(codes)
        if 1 < len(rows) <= len(codes) / 1.5:
            unevenness[name] = rows.max() / rows.mean()
    return sorted(unevenness, key=unevenness.__getitem__)[:MOST_CANDIDATES]


def _grids(columns: Codes, cluster: np.ndarray | None) -> Iterator[tuple[str, np.ndarray, str]]:
    """Each unit's name and codes, with a period's name, if a unit has one row in most periods."""
    counts = {name: count_of(columns[name]) for name in _evenest(columns)}
    units = {name: columns[name] for name in counts} if cluster is None else {"cluster": cluster}
    for name, unit in units.items():
        count = count_of(unit)
        rows = len(unit)
        for period, periods in counts.items():
            if period != name and 0.97 * rows <= count * periods <= 2 * rows:
                cells = np.count_nonzero(np.bincount(unit * periods + columns[period]))
                if cells >= 0.97 * rows:
                    yield name, unit, period


def adoption_in_a_panel(columns: Codes, cluster: np.ndarray | None, z: np.ndarray) -> Note | None:
    """Of units that take up the treatment and keep it. ``z`` is true outside the control arm."""
    for name, unit, period in _grids(columns, cluster):
        order = np.lexsort((columns[period], unit))
        switches = np.diff(z[order].astype(int))[np.diff(unit[order]) == 0]
        # Labels such as "post" and "pre" may sort backwards.
        fewer, more = sorted([(switches > 0).sum(), (switches < 0).sum()])
        lasting = more >= 2 and min(z.sum(), (~z).sum()) >= max(3 * more, LEAST_SWITCHES)
        if (more >= LEAST_SWITCHES or lasting) and fewer <= 0.05 * more:
            return Note(
                "panel_question",
                GRAVE,
                f"The rows look like a panel of {name!r} by {period!r}, in which {more:,} units "
                f"take up the treatment. {_DIFFERENCES} Use BRSDiD (--unit and --time).",
            )
    return None


def before_and_after(columns: Codes, dates: Collection[str], z: np.ndarray) -> Note | None:
    """Of a first period in which nobody is treated."""
    for name, codes in columns.items():
        first = codes == 0
        if not (name in dates or _PERIOD.fullmatch(name)) or first.all() or z[first].any():
            continue
        if first.mean() >= 0.05 and first.sum() * z[~first].mean() >= ENOUGH_ROWS:
            return Note(
                "panel_question",
                GRAVE,
                f"Nobody is treated at the first value of {name!r}, as in a panel or a comparison "
                f"of before and after. {_DIFFERENCES} Keep to the periods that have both arms, or "
                "if the same units are followed, use BRSDiD (--unit and --time).",
            )
    return None


def repeated_measures(columns: Codes) -> Note | None:
    """Of a panel whose units are not named as the clusters."""
    grids = {(name, period): count_of(unit) for name, unit, period in _grids(columns, None)}
    if max(grids.values(), default=0) < ENOUGH_ROWS:
        return None
    name, period = max(grids, key=grids.__getitem__)
    return Note(
        "repeated_units",
        GRAVE,
        f"The rows look like a panel: each {name!r} is repeated, once for each {period!r}. If so, "
        f"the interval is too narrow. Pass {name!r} as clusters (--clusters).",
    )


def censored_times(name: str, y: np.ndarray, columns: Codes) -> Note | None:
    """Of an outcome that may be a time to an event which some have not yet had."""
    y = y[~np.isnan(y)]
    distinct, rows = np.unique(y, return_counts=True)
    if len(distinct) < ENOUGH_ROWS / 2 or distinct[0] < 0:
        return None
    is_duration = bool(_DURATION.search(name))
    events = [k for k, codes in columns.items() if count_of(codes) <= 3 and _EVENT.search(k)]
    heaped = rows[-1] >= max(0.05 * len(y), 5 * np.median(rows), ENOUGH_ROWS / 2)
    if is_duration and events:
        sign = f"the covariate {events[0]!r} may say which are"
    elif heaped and (is_duration or rows[-1] >= ENOUGH_ROWS * rows[-10:-1].max()):
        sign = f"{rows[-1] / len(y):.0%} of the rows have its greatest value, {distinct[-1]:g}"
    elif _TIME_TO_EVENT.search(name):
        sign = "its name suggests so"
    else:
        return None
    return Note(
        "censored_times",
        GRAVE,
        f"The outcome {name!r} may hold censored times: {sign}. Each is taken for the time of the "
        "event, so the estimate is then no effect on survival. Use BRSSurvival (--event-observed "
        "and --horizon). An indicator of the event must not be a covariate.",
    )


def binned_dose(name: str, arms: Arms) -> Note | None:
    """Of arms that are ranges of a continuous treatment."""
    ranges = [each for each in map(str, arms.shown_labels) if _RANGE.fullmatch(each)]
    if 2 * len(ranges) < len(arms) and not (arms.several and _BINNED.search(name)):
        return None
    return Note(
        "binned_dose",
        CAUTION,
        f"The arms of {name!r} look like bins of a continuous treatment, such as a price: "
        f"{listing(arms.shown_labels, 4)}. Each effect compares two mixes of doses, depends on "
        "where the bins were cut, and is no slope or dose-response curve. For those, give the dose "
        "itself to BRSDose (--dose). Otherwise leave it out of the covariates.",
    )

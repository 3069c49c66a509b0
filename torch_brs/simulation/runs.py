"""A study's results, and their summary with Monte Carlo errors."""

from __future__ import annotations

import os
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from torch_brs._support.atomic import write_atomically
from torch_brs._support.checks import listing, one_of, warn_of, whole_number
from torch_brs.simulation import tables
from torch_brs.simulation.measures import (
    MEASURES,
    USUAL,
    USUAL_LEVEL,
    Replicates,
    contrast,
    summarise,
)
from torch_brs.simulation.sample import USUAL_ESTIMAND, Sample
from torch_brs.simulation.store import GridStore, Row, Store

if TYPE_CHECKING:
    from matplotlib.figure import Figure

COLUMNS = {
    "replicate": int,
    "method": object,
    "arm": object,
    "truth": float,
    "estimate": float,
    "lower": float,
    "upper": float,
    "clipped": float,
    "warnings": object,
    "error": object,
}
#: Further columns of the rows, which the measures read.
DETAILS = {"standard_error": float, "processor_seconds": float, "codes": object}
#: The columns of the estimates and of their summary, which a design's parameter may not shadow.
RESERVED_NAMES = {"design", "n", "replicates", "failed", *COLUMNS, *USUAL}
RESERVED_NAMES |= {f"{name}_se" for name in USUAL}
WITHOUT_DESIGN = (
    "These results were loaded without their design. Call simulate as before with the same out=, "
    "which runs nothing new, and ask its result."
)
#: A method that answers none of the estimands fails at them all.
NO_ANSWER = {
    "error": "LookupError: the method gives no estimate of any estimand that was asked for"
}


def _in_order(rows: list[Row], methods: Sequence[str], estimands: Sequence[str]) -> list[Row]:
    """One cell's rows. A replicate that could not be drawn fails for every estimand and arm."""
    place = {name: k for k, name in enumerate(methods)}
    rank = {name: k for k, name in enumerate(estimands)}
    rows = sorted(
        rows,
        key=lambda row: (
            row["replicate"],
            place[row["method"]],
            rank.get(row.get("estimand", ""), 0),
        ),
    )
    asked = dict.fromkeys((row.get("estimand"), row.get("arm")) for row in rows if "truth" in row)
    asked = asked or dict.fromkeys((name, None) for name in estimands)
    keys = [{"estimand": name} | ({} if arm is None else {"arm": arm}) for name, arm in asked] or [
        {}
    ]
    return [
        each for row in rows for each in ([row] if "truth" in row else [key | row for key in keys])
    ]


def _column(rows: list[Row], name: str, kind: type) -> pd.Series:
    return pd.Series([row.get(name) for row in rows], dtype=object).astype(kind)


def _measures(given: str | Sequence[str] | None) -> list[str]:
    if given is None or given == "all":
        return list(USUAL if given is None else MEASURES)
    return [
        one_of("A measure", name, MEASURES)
        for name in ([given] if isinstance(given, str) else given)
    ]


def _table(found: dict[tuple[Any, ...], dict[str, float]], keys: list[str]) -> pd.DataFrame:
    """Sorted by each key in turn, whose values keep the order in which they came."""
    labels = pd.DataFrame(list(found), columns=keys)
    ranks = [
        labels.groupby(keys[:depth], sort=False, dropna=False).ngroup()
        for depth in range(len(keys), 0, -1)
    ]
    return pd.DataFrame(list(found.values()), labels.set_index(keys).index).iloc[np.lexsort(ranks)]


class Runs:
    """What ``simulate`` returns.

    Attributes
    ----------
    estimates
        A row for each replicate and method, with the interval. ``error`` holds the cause of a
        failure, ``warnings`` what was imputed or dropped, poor overlap and wild draws, and
        ``clipped`` the number of propensities clipped. If the truth is by arm, so are the rows, and
        the column ``arm`` says which. A grid's first columns are ``design``, any parameters, and
        ``n``. If the study names estimands, or the truth has others than ``"ate"``,
        the column ``estimand`` says which.
    details
        For each of those rows, the method's own ``standard_error``, and the ``processor_seconds``
        that it took for the replicate. Methods that share learners share their time equally.
        ``codes`` has those of its notes, with spaces between them.
    extras
        For each of those rows, any further numbers that the method returned.
    level
        That of the intervals.
    seconds
        The processor time that the replicates took, over all workers.
    """

    def __init__(
        self,
        rows: list[Row],
        methods: Sequence[str],
        seconds: float,
        grid: Sequence[str] = (),
        estimands: Sequence[str] = (),
        level: float = USUAL_LEVEL,
    ) -> None:
        self.level = level
        answering = {row["method"] for row in rows if "unanswered" not in row}
        rows = [
            row | NO_ANSWER if "unanswered" in row else row
            for row in rows
            if "unanswered" not in row or row["method"] not in answering
        ]
        found = [] if "estimand" in grid else [row["estimand"] for row in rows if "estimand" in row]
        named = list(dict.fromkeys([*estimands, *found]))
        cells: dict[tuple[Any, ...], list[Row]] = defaultdict(list)
        for row in rows:
            cells[tuple(map(row.get, grid))].append(row)
        rows = [row for cell in cells.values() for row in _in_order(cell, methods, named)]
        kinds = {name: object for name in grid} | {"replicate": int, "method": object}
        if estimands or set(named) - {USUAL_ESTIMAND}:
            kinds["estimand"] = object
        kinds |= COLUMNS
        if not any("arm" in row for row in rows):
            del kinds["arm"]
        self.estimates = pd.DataFrame(
            {name: _column(rows, name, kind) for name, kind in kinds.items()}
        )
        for name in grid:
            self.estimates[name] = self.estimates[name].infer_objects()
        self.details = pd.DataFrame(
            {
                name: _column([] if name in grid else rows, name, kind)
                for name, kind in DETAILS.items()
            },
            self.estimates.index,
        )
        extras = {k: row["extras"] for k, row in enumerate(rows) if "extras" in row}
        found_extras = pd.DataFrame(list(extras.values()), list(extras), dtype=float)
        self.extras = found_extras.reindex(self.estimates.index)
        self.seconds = seconds
        #: For each cell, its keys and what draws its replicates.
        self._draws: list[tuple[dict[str, Any], Callable[[int], Sample]]] = []
        #: Runs one method again, from its name, any new version of it, and a number of replicates.
        self._rerun: Callable[[str, Any, int], Runs] | None = None

    def notes(self) -> pd.DataFrame:
        """For each row of ``estimates``, whether it has a note of each code that occurs at all."""
        codes = self.details.get("codes", pd.Series(None, self.details.index))
        return codes.fillna("").astype(str).str.get_dummies(" ").astype(bool)

    def __getstate__(self) -> dict[str, Any]:
        """Without the designs and the methods, which a pickle may be unable to hold."""
        return vars(self) | {"_draws": [], "_rerun": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Before 0.3.0 there were only the estimates and the seconds."""
        unknown = pd.DataFrame(np.nan, state["estimates"].index, list(DETAILS))
        later = {"details": unknown, "extras": unknown[[]], "level": USUAL_LEVEL}
        vars(self).update(later | {"_draws": [], "_rerun": None} | state)

    @classmethod
    def load(cls, folder: str | os.PathLike[str]) -> Runs:
        """Read whatever a study's ``folder`` holds so far, without running anything."""
        grid = GridStore(folder)
        is_grid = grid.parts.is_dir() and bool(grid.settings())
        rows: list[Row] = []
        methods: dict[str, Any] = {}
        keys: dict[str, Any] = {}
        seconds, level = 0.0, USUAL_LEVEL
        stores = grid.cells() if is_grid else [Store(folder)]
        held = []
        for store in stores:
            settings = store.settings()
            cell = settings["cell"] if is_grid else {}
            found, spent = store.read()
            rows += [row | cell for row in found] if cell else found
            methods |= settings["methods"]
            keys |= cell
            seconds += spent
            level = settings.get("level", USUAL_LEVEL)
            held.append(found)
        # A cell that no shard has reached cannot itself say what it lacks.
        arrays = set().union(*(store.arrays for store in stores))
        lacking = (
            store.missing_notes(own, store.arrays if own else arrays)
            for store, own in zip(stores, held)
        )
        warn_of(next(filter(None, lacking), []))
        return cls(rows, list(methods), seconds, list(keys), level=level)

    @property
    def _grid(self) -> list[str]:
        names = list(self.estimates)
        return names[: names.index("replicate")]

    def _keys(self) -> list[str]:
        inner = [name for name in ("estimand", "method", "arm") if name in self.estimates]
        return list(dict.fromkeys(self._grid + inner))

    def _groups(self, keys: list[str]) -> Iterator[tuple[tuple[Any, ...], pd.DataFrame, str]]:
        """Each one's values of the ``keys``, its rows, and its estimand."""
        rows = self.estimates.assign(**self.details.reindex(self.estimates.index))
        by = [self.estimates[name] for name in keys] or [np.zeros(len(rows))]
        for key, own in rows.groupby(by, sort=False, dropna=False):
            named = "estimand" in own and "estimand" not in self._grid
            yield key[: len(keys)], own, str(own["estimand"].iloc[0]) if named else USUAL_ESTIMAND

    def summary(self, measures: str | Sequence[str] | None = None) -> pd.DataFrame:
        """Measures by cell, estimand, method and arm. Each has a Monte Carlo error: ``bias_se``.

        They are over the ``replicates`` that succeeded; ``failed`` counts the others.

        Parameters
        ----------
        measures
            By default ``bias``, ``rmse``, ``coverage`` and ``length``. ``"all"`` adds ``mse``,
            ``empirical_se``, ``model_se``, ``se_ratio``, ``bias_eliminated_coverage``, ``power``,
            ``failure_rate``, ``seconds``, and for heavy tails ``median_bias``,
            ``median_absolute_error``, ``robust_se`` and ``median_length``. A list chooses some.
        """
        names, keys = _measures(measures), self._keys()
        found = {
            key: summarise(Replicates(rows, name, self.level), names)
            for key, rows, name in self._groups(keys)
        }
        return _table(found, keys)

    def compare(self, method: str, versus: str) -> pd.DataFrame:
        """One ``method`` ``versus`` another, on the replicates in which both succeeded.

        Most columns are the first's measure less the second's, and two are ratios. Their Monte
        Carlo errors allow for the pairing, and so are often far below those of ``summary``.
        """
        for name in (method, versus):
            one_of("The method", name, dict.fromkeys(self.estimates["method"]))
        keys = [name for name in self._keys() if name != "method"]
        found = {}
        for key, rows, estimand in self._groups(keys):
            done = rows[rows["error"].isna()].set_index("replicate")
            pair = [done[done["method"] == name] for name in (method, versus)]
            shared = pair[0].index.intersection(pair[1].index)
            first, second = (Replicates(each.loc[shared], estimand, self.level) for each in pair)
            found[key or (f"{method} against {versus}",)] = contrast(first, second)
        return _table(found, keys or ["methods"])

    def data(self, /, replicate: int = 0, **cell: Any) -> Sample:
        """Draw a ``replicate`` again. In a grid, name its ``cell``, as in ``data(7, n=200)``."""
        if not self._draws:
            raise ValueError(WITHOUT_DESIGN)
        draws = [draw for keys, draw in self._draws if cell.items() <= keys.items()]
        if len(draws) != 1:
            cells = listing([str(keys) for keys, _ in self._draws])
            raise ValueError(f"{len(draws)} cells match {cell}. Name one of {cells}.")
        return draws[0](whole_number("replicate", replicate, 0))

    def rerun(self, method: str, mended: Any = None) -> Runs:
        """Run one ``method`` again on the same data sets, and put its new rows in these results.

        ``mended`` takes its place, if that is another function or estimator now. With ``out``, its
        stored rows are replaced. In a new process, use ``simulate(..., rerun=method)``.
        """
        if self._rerun is None:
            raise ValueError(WITHOUT_DESIGN)
        old = self.estimates
        methods = list(dict.fromkeys(old["method"]))
        method = one_of("The method", method, methods)
        new = self._rerun(method, mended, int(old["replicate"].max()) + 1)
        keys = [*self._grid, "replicate"]
        places = old[keys].drop_duplicates().reset_index(names="_place")
        is_kept = old["method"] != method
        both = pd.concat([old[is_kept], new.estimates], ignore_index=True)
        details = pd.concat([self.details[is_kept], new.details], ignore_index=True)
        extras = pd.concat([self.extras[is_kept], new.extras], ignore_index=True)
        place = both[keys].merge(places, "left", keys)["_place"]
        place = place.dropna()  # a cell may have stopped early
        order = place.index[np.lexsort((both["method"][place.index].map(methods.index), place))]
        self.estimates = both.loc[order].reset_index(drop=True)
        self.details = details.loc[order].reset_index(drop=True)
        self.extras = extras.loc[order].reset_index(drop=True).dropna(axis=1, how="all")
        by_replicate = new.details["processor_seconds"].groupby([new.estimates[k] for k in keys])
        self.seconds += by_replicate.max().sum()
        return self

    def plot(self, kind: str = "summary", measure: str = "rmse") -> Figure:
        """Draw the study as a matplotlib figure, which ``savefig`` writes out.

        Parameters
        ----------
        kind
            ``"summary"`` has bias, RMSE and coverage by method, with bars of two Monte Carlo
            errors, against ``n`` or else a parameter. ``"zip"`` has the intervals, ranked by how
            far each misses (Morris, White and Crowther, 2019). ``"loop"`` is the nested loop plot
            of Rücker and Schwarzer (2014), with all the cells along one axis.
        measure
            That of the nested loop plot.
        """
        from torch_brs.report import study_plot, study_plots

        if one_of("kind", kind, ("summary", "zip", "loop")) == "summary":
            return study_plot.plot_study(self.summary(), self.level)
        if kind == "loop":
            return study_plots.nested_loop(self.summary([measure])[measure], self._grid, self.level)
        keys = self._keys()
        groups = {key: rows for key, rows, _ in self._groups(keys)}
        return study_plots.zip_plot(groups, keys, self.level)

    def to_latex(self, measures: str | Sequence[str] | None = None) -> str:
        """The ``summary(measures)`` as a ``tabular``, with Monte Carlo errors in brackets."""
        return tables.latex(tables.printed(self.summary(measures)))

    def to_markdown(self, measures: str | Sequence[str] | None = None) -> str:
        """The ``summary(measures)`` as a Markdown table, with Monte Carlo errors in brackets."""
        return tables.markdown(tables.printed(self.summary(measures)))

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write an HTML page to ``path``, with the measures, plots, failures and warnings."""
        from torch_brs.simulation.page import page

        write_atomically(path, page(self).encode())

    def __repr__(self) -> str:
        return self.summary().to_string(float_format="{:.3g}".format)

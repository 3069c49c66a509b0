"""What can be asked of the fit of any ``CurveQuestion``."""

from __future__ import annotations

import os
from collections.abc import Callable, Hashable, Mapping, Sequence
from numbers import Real
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd
from markupsafe import Markup

from torch_brs._support.atomic import write_atomically
from torch_brs._support.checks import listing, suggestion, warn_of
from torch_brs._support.notes import Note
from torch_brs._support.process import leaving_no_trace
from torch_brs.data.columns import as_numbers, label
from torch_brs.data.limits import FEW_UNITS, MAX_POINTS
from torch_brs.effects import groups
from torch_brs.effects.curve_record import CurveRecord
from torch_brs.effects.curves import CurveQuestion, Rows
from torch_brs.effects.effect import COLUMNS, Effect, tails
from torch_brs.effects.estimands import Undefined
from torch_brs.effects.joint import simultaneous_intervals
from torch_brs.report import archive, html, spreadsheets, tables, verdict

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: A curve is shown at so many points unless others are asked for.
POINTS = 21


def as_points(name: str, given: Any) -> np.ndarray:
    """One number or several. Durations count days."""
    points = as_numbers(name, pd.Series(list(given) if np.ndim(given) else [given]))
    if not 1 <= len(points) <= MAX_POINTS or np.isnan(points).any():
        raise ValueError(f"{name} must be from 1 to {MAX_POINTS:,} numbers; got {given!r:.60}.")
    return points


def table_of(
    effects: Sequence[Effect], index: pd.Index, level: float, simultaneous: bool = False
) -> pd.DataFrame:
    rows = [(each.mean, each.sd, *each.interval(level)) for each in effects]
    table = pd.DataFrame(rows, index, COLUMNS)
    if simultaneous:
        table[["lower", "upper"]] = simultaneous_intervals(effects, level)
    return table


class CurveResult:
    """Every answer is a fixed function of the fit: asking twice gives the same one.

    An ``estimand`` is one of those in ``summary``, and by default the first. ``level`` is the
    probability of an interval. With ``simultaneous``, that is the probability that all of a
    curve's intervals hold at once. ``path`` is a file to write.
    """

    _asks: ClassVar[type[CurveQuestion]]
    #: What the plot shows, in a sentence.
    _caption: ClassVar[str]
    #: How many of the estimands open the report, or ``None`` for all.
    _opening: ClassVar[int | None] = 1

    def __init__(self, record: CurveRecord) -> None:
        self._set(record)

    def _set(self, record: CurveRecord) -> Self:
        self._stored = record
        self._found: dict[Hashable, Any] = {}
        return self

    @property
    def _record(self) -> CurveRecord:
        return self._stored

    @property
    def _question(self) -> Any:
        return self._record.question

    @property
    def _rows(self) -> Rows:
        record = self._record
        if "rows" not in self._found:
            self._found["rows"] = record.rows()
        return self._found["rows"]

    def _once(self, name: Hashable, work: Callable[[Rows], Any]) -> Any:
        rows = self._rows
        if name not in self._found:
            self._found[name] = work(rows)
        return self._found[name]

    def _table(
        self, posteriors: Any, index: pd.Index, level: float, simultaneous: bool = False
    ) -> pd.DataFrame:
        rows = self._rows
        return table_of([rows.effect("", each) for each in posteriors], index, level, simultaneous)

    def _arms_table(
        self, curves: np.ndarray, points: pd.Index, level: float, simultaneous: bool
    ) -> pd.DataFrame:
        """From the posteriors (arm, point, 1 + draw)."""
        named = {"control": curves[0], "treated": curves[1], "difference": curves[1] - curves[0]}
        parts = {k: self._table(each, points, level, simultaneous) for k, each in named.items()}
        return pd.concat(parts, names=["curve"])

    @property
    def notes_(self) -> list[Note]:
        """Everything that the fit warned of, and that ``read_table`` did if it made X.

        Each has a ``code``, a ``severity`` and a ``text``.
        """
        return list(self._record.notes)

    @property
    def warnings_(self) -> list[str]:
        """The texts of ``notes_``."""
        return [note.text for note in self.notes_]

    @property
    def covariates_(self) -> list[str]:
        """The columns that were adjusted for."""
        return self._record.covariate_names + self._record.text_names

    @property
    def left_out_(self) -> list[str]:
        """The columns of X that were not, as they are empty, IDs or free text."""
        return self._record.left_out

    def _estimand(self, estimand: Any) -> Any:
        known = {label(each): each for each in self._question.meanings}
        if estimand is None:
            return next(iter(known.values()))
        text = label(round(float(estimand), 12) if isinstance(estimand, Real) else estimand)
        if text not in known:
            raise ValueError(
                f"The estimand must be one of {listing(known.values(), 20)}; got {estimand!r}."
                + suggestion(estimand, known) * isinstance(estimand, str)
            )
        return known[text]

    def effect(self, estimand: Any = None) -> Effect:
        """The posterior of one ``estimand``."""
        name = self._estimand(estimand)
        return self._rows.effect(name, self._once("all", self._question.estimands)[name])

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Every estimand's estimate, SD and interval."""
        names = pd.Index(self._question.meanings, name="estimand")
        return table_of([self.effect(each) for each in names], names, level)

    def _group_row(self, rows: Rows, estimand: Any, level: float) -> dict[str, Any]:
        row: dict[str, Any] = {"n": int(rows.people.sum())}
        try:
            effect = rows.effect(estimand, self._question.estimands(rows)[estimand])
        except Undefined as reason:
            return row | {"note": f"{reason} Or merge it with another group."}
        row |= zip(COLUMNS, (effect.mean, effect.sd, *effect.interval(level)))
        arm = rows.columns.get("treated", np.ones(len(rows), bool))
        size = min(rows.sampling.effective_size(arm == each) for each in np.unique(arm))
        note = (
            f"It has an effective sample size of only {size:.0f} {rows.sampling.unit}"
            f"{' in one arm' * (not arm.all())}, so its interval may be too narrow. Merge it with "
            "another."
        )
        return row | {"note": note if round(size) < FEW_UNITS else ""}

    def group_effects(self, by: Any, estimand: Any = None, level: float = 0.95) -> pd.DataFrame:
        """The ``estimand`` within each group.

        ``by`` is a covariate's name, or a label for each row. The column ``note`` says why a group
        has no estimate, or a doubtful one.
        """
        tails(level)
        name = self._estimand(estimand)
        rows = self._rows
        notes: list[Note] = []
        codes, index = groups.numbered(groups.labels_of(self._record, by, notes), rows.people.sum())
        found = [self._group_row(rows.take(codes == k), name, level) for k in range(len(index))]
        table = pd.DataFrame(found, index, [*COLUMNS, "n", "note"])
        warn_of(notes + groups.group_warnings(table))
        return table

    def overlap(self) -> pd.DataFrame:
        """How much evidence is left after weighting."""
        return self._question.overlap(self._rows)

    def learner_table(self) -> pd.DataFrame:
        """Each learner's out-of-fold loss and its mean posterior weight, for each regression."""
        return self._record.learners.copy()

    def _own_tables(self) -> dict[str, Callable[[], pd.DataFrame]]:
        """The curves, by name."""
        raise NotImplementedError

    def _point(self, curve: str, at: float) -> pd.Series:
        """For a study's estimand such as "curve(0.5)"."""
        raise LookupError(f"{type(self).__name__} has no estimand {curve}(...).")

    def _all_tables(self) -> Mapping[str, Callable[[], pd.DataFrame]]:
        shared = {"overlap": self.overlap, "learners": self.learner_table}
        return {"summary": self.summary} | self._own_tables() | shared

    def _plot(self) -> Figure:
        raise NotImplementedError

    @leaving_no_trace()
    def plot(self) -> Figure:
        """Draw the curve, with its pointwise 95% intervals and its simultaneous band."""
        return self._plot()

    def _comparison(self) -> str:
        """What was compared, for the headline."""
        names = self._question.names
        control, treated = self._record.arms.labels
        return f"{names['treatment']} ({treated} against {control}) on {names['outcome']}"

    def _size(self) -> str:
        record = self._record
        size = f"{record.kept.to_numpy().sum():,} rows"
        people = round(self._rows.people.sum())
        return size if size == f"{people:,} rows" else f"{people:,} people in {size}"

    def _headline(self) -> str:
        cluster = self._record.sampling["cluster"]
        clusters = "" if cluster is None else f" in {cluster.max() + 1:,} clusters"
        return f"Effect of {self._comparison()}: {self._size()}{clusters}"

    def _adjustment(self, most: int | None = tables.MOST_NAMED) -> list[str]:
        return tables.adjusted_for(self._record, self._record.has_inputs, "treatment", most)

    def to_text(self, by: Any = None) -> str:
        """What was compared, the summary, the covariates, and any effects ``by`` group."""
        lines = [self._headline(), tables.as_text(self.summary()), *self._adjustment()]
        return "\n".join(
            lines + ([] if by is None else ["", tables.as_text(self.group_effects(by))])
        )

    @leaving_no_trace()
    def report(self, path: str | os.PathLike[str], by: Any = None) -> None:
        """Write one self-contained HTML page, with any effects ``by`` group."""
        shown = {name: make() for name, make in self._all_tables().items()}
        summary = shown.pop("summary")
        summary.insert(0, "meaning", list(self._question.meanings.values()))
        first = {"estimates": summary}
        if by is not None:
            first[f"{summary.meaning.iloc[0]}, by group"] = self.group_effects(by)
        grave, minor = verdict.by_gravity(self.notes_)
        page = html.render(
            "curve.html",
            headline=self._headline(),
            answers=summary.iloc[: self._opening],
            picture=html.as_source(self._plot()),
            caption=self._caption,
            adjustment=self._adjustment(None),
            assumptions=self._question.assumptions,
            grave=grave,
            minor=minor,
            tables={name: each for name, each in (first | shown).items() if len(each)},
            settings=self._record.settings,
        )
        write_atomically(path, page.encode())

    @leaving_no_trace()
    def export(self, path: str | os.PathLike[str], table: str | pd.DataFrame | None = None) -> None:
        """Write all tables to a ``path`` that ends in .xlsx, or the summary to a .csv.

        ``table`` picks one by name, or is a frame of your own.
        """
        makers = self._all_tables()
        spreadsheets.write_tables(path, table, list(makers), lambda name: makers[name]())

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the findings for ``load``. The file holds the data's rows, but no learner."""
        archive.save([self._record], path)

    def __repr__(self) -> str:
        return "\n".join([self.to_text(), *(f"Warning: {note}" for note in self.warnings_)])

    def _repr_mimebundle_(self, **_: Any) -> dict[str, str]:
        return {"text/plain": repr(self), "text/html": self._repr_html_()}

    def _repr_html_(self) -> str:
        notes = Markup("").join(map(Markup("<li>{}</li>").format, self.warnings_))
        parts = self._headline(), html.table_html(self.summary()), " ".join(self._adjustment())
        return str(Markup("<p><b>{}</b></p>{}<p>{}</p><ul>{}</ul>").format(*parts, notes))

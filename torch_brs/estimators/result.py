"""What can be asked of a fit, whether it was just made or was loaded from a file."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import pandas as pd

from torch_brs._support.checks import warn_of
from torch_brs._support.notes import Note
from torch_brs._support.process import leaving_no_trace
from torch_brs.diagnostics import overlap
from torch_brs.diagnostics.sensitivity import Confounder
from torch_brs.effects.contrasts import Contrast, ask, ask_each
from torch_brs.effects.effect import COLUMNS, Effect, tails
from torch_brs.effects.joint import ratio_metric
from torch_brs.effects.record import Record
from torch_brs.estimators import did, dose, functional, instrument, quantile, survival  # noqa: F401  # for ``load``
from torch_brs.estimators.answers import Answers
from torch_brs.estimators.question import QuestionResult
from torch_brs.report import archive, html, tables
from torch_brs.targeting.choosing import Goal
from torch_brs.targeting.policy import Policy, as_effect

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Result(Answers):
    """A fit's findings. ``BRSDR`` has all of these methods, and ``load`` returns one of these.

    Every answer is a fixed function of the fit: asking twice gives the same one.

    Many methods take ``arm`` and ``versus``, the labels of the two arms to compare. ``versus`` is
    the control unless it is given. Without ``arm``, a table has every other arm as an outer index,
    unless there is only one. ``effect`` explains ``estimand`` and ``target``. ``level`` is the
    probability of an interval, such as 0.95, and ``path`` is a file to write.

    With several outcomes, ``effect``, ``summary``, ``group_effects``, ``report``, ``export`` and
    ``save`` serve them all. For the other methods, choose one with ``for_outcome``.
    """

    def _contrasts(self, estimand: str, arm: Any, versus: Any) -> list[Contrast]:
        return ask_each(self._record.arms, self._record.family, estimand, arm, versus)

    @contextmanager
    def _learning_effects(self) -> Iterator[list[Note]]:
        """Afterwards warn of the notes given, and of any learner of the effects that failed."""
        notes: list[Note] = []
        yield notes
        warn_of(notes + self._findings.notes)

    @property
    def arms_(self) -> list[Any]:
        """The arms' labels, the control first."""
        return list(self._records[0].arms.shown_labels)

    def for_outcome(self, outcome: str) -> Result:
        """The findings on one ``outcome`` among several, which answer everything."""
        name = self._outcome_named(outcome)
        own = Result()
        own._loaded = {name: self._by_outcome[name]}
        return own

    def _effects(
        self, outcome: Any, per: Any, contrasts: Callable[[Record, str], list[Contrast]]
    ) -> list[tuple[Contrast, Effect]]:
        """``contrasts`` are asked of a record and a family."""
        record = self._by_outcome[self._outcome_named(outcome)].record
        if (divisor := self._divisor(outcome, per)) is None:
            return [(each, record.effect(each)) for each in contrasts(record, record.family)]
        notes: list[Note] = []
        found = [
            (each, ratio_metric(record, divisor, each, notes))
            for each in contrasts(record, "gaussian")
        ]
        warn_of(dict.fromkeys(notes))
        return found

    def effect(
        self,
        estimand: str = "ate",
        *,
        arm: Any = None,
        versus: Any = None,
        target: str = "population",
        outcome: str | None = None,
        per: str | None = None,
    ) -> Effect:
        """The posterior of one estimand.

        Parameters
        ----------
        estimand
            The effect on everyone (``"ate"``), on those in ``arm`` (``"att"``), on those in
            ``versus`` (``"atc"``), or on those who could have been in any arm (``"ato"``).
            ``"mean"`` is the mean outcome if all were in ``arm``; with two arms, ``"mean1"`` and
            ``"mean0"`` are short for it. ``"lift"`` is the arm's mean over that of ``versus``,
            less 1. A yes/no outcome also has ``"risk_difference"``, which is ``"ate"``,
            ``"risk_ratio"`` and ``"odds_ratio"``.
        arm
            An arm's label. With two arms it is the treated one unless it is given.
        versus
            The arm to compare with, by default the control.
        target
            ``"population"`` asks about everyone whom the rows were drawn from. ``"sample"`` asks
            about the mean effect at these very rows. The estimate is the same, and the interval is
            shorter as far as the effect varies between rows.
        outcome
            Its name, if the fit has several.
        per
            Another outcome, for a ratio metric such as spend per visit. Each arm's mean of
            ``outcome`` is divided by its mean of this one, and the arms are then compared.
        """

        def asked(record: Record, family: str) -> list[Contrast]:
            return [ask(record.arms, family, estimand, arm, versus).of(target)]

        return self._effects(outcome, per, asked)[0][1]

    def summary(
        self,
        level: float = 0.95,
        *,
        target: str = "population",
        bias_check: bool = False,
        estimands: str | Sequence[str] | None = None,
        outcome: str | None = None,
        per: str | None = None,
        simultaneous: bool = False,
        uncorrected: bool = False,
        sequential: int | None = None,
        p_values: bool = False,
    ) -> pd.DataFrame:
        """Every estimand's mean, SD, interval, R-hat and effective size.

        A fit with ``repeats`` also has ``mcse``, which is how far another seed would move the mean.
        With several arms there is a row for each estimand and arm, against the control. Several
        outcomes are an outer index.

        Parameters
        ----------
        bias_check
            Whether to add ``bias_z``, the most extreme z-score that the method of that name has for
            the arm's average effect. Beyond ±3, the learners have left confounding behind.
        estimands
            The only ones to list, such as ``["ate", "lift"]``.
        outcome, per
            As for ``effect``. Without ``outcome``, all are listed but ``per``.
        simultaneous
            Whether each estimand's intervals must hold for all the outcomes and arms at once.
        uncorrected
            Whether to add each estimate as it is without the correction for shared bias.
        sequential
            An experiment's planned number of rows, for intervals and p-values that hold at every
            look. See ``Effect.interval``.
        p_values
            Whether to add each ``p_value`` against no effect, and its ``q_value``. Among one
            estimand's outcomes and arms, taking those with a q-value below 0.05 for discoveries
            keeps the expected share of false ones below 5%.
        """
        tails(level)
        if uncorrected and per is not None:
            raise ValueError("A ratio of two outcomes has no uncorrected estimate. Leave one out.")
        names = [estimands] if isinstance(estimands, str) else estimands
        if per is not None and names is None:
            names = (
                ["ate", "lift", "mean"]
                if len(self.arms_) > 2
                else ["ate", "lift", "mean1", "mean0"]
            )

        def asked(record: Record, family: str) -> list[Contrast]:
            if names is None:
                return [contrast.of(target) for contrast, _ in record.usual_effects(target)]
            return [
                each.of(target) for name in names for each in ask_each(record.arms, family, name)
            ]

        chosen = [name for name in self.outcomes_ if name != per] or self.outcomes_
        chosen = chosen if outcome is None else [outcome]
        found = {self._outcome_named(name): self._effects(name, per, asked) for name in chosen}
        records = [self._by_outcome[name].record for name in found]
        table = tables.summaries(
            records,
            list(found.values()),
            level,
            bias_check,
            simultaneous,
            uncorrected,
            sequential,
            p_values,
        )
        return table if outcome is None and len(self.outcomes_) > 1 else table.droplevel("outcome")

    def group_effects(
        self,
        by: Any,
        estimand: str = "ate",
        level: float = 0.95,
        *,
        arm: Any = None,
        versus: Any = None,
        target: str = "population",
        outcome: str | None = None,
        per: str | None = None,
    ) -> pd.DataFrame:
        """The estimand within each group. ``by`` is a covariate's name, or a label for each row.

        The column ``treated`` counts the group's rows in ``arm``. ``note`` says why a group has no
        estimate, or a doubtful one. ``outcome`` and ``per`` are as for ``effect``.
        """
        findings = self._by_outcome[self._outcome_named(outcome)]
        divisor = self._divisor(outcome, per)
        family = findings.record.family if divisor is None else "gaussian"
        asked = ask_each(findings.record.arms, family, estimand, arm, versus)
        contrasts = [each.of(target) for each in asked]
        return self._group_effects(findings, by, contrasts, level, divisor)

    @leaving_no_trace()
    def heterogeneity(
        self, level: float = 0.95, *, arm: Any = None, versus: Any = None
    ) -> pd.DataFrame:
        """Whether the rows that are predicted to have larger effects do have them.

        Each row is ranked by a model that was learned anew without its outcome. ``autoc`` is the
        area under the targeting curve, and ``qini`` that under the Qini curve, in the outcome's
        units. ``calibration`` is the slope of the effect on its prediction, which is ideally 1. All
        three are 0 if the ranking is worthless: an interval above 0 shows that the effect varies.
        """
        tails(level)
        with self._learning_effects():
            return self._findings.heterogeneity(self._contrasts("ate", arm, versus), level)

    def projection(
        self, columns: Any, level: float = 0.95, *, arm: Any = None, versus: Any = None
    ) -> pd.DataFrame:
        """The best linear summary of the effect in the covariates that ``columns`` names.

        The rows are the intercept and a slope for each, in its own units, or in days for a date.
        A category has a row for each level but its first, and a covariate with missing values has
        one for those. The effect need not be linear for the intervals to hold.
        """
        tails(level)
        notes: list[Note] = []
        contrasts = self._contrasts("ate", arm, versus)
        table = self._findings.projection(columns, contrasts, level, notes)
        warn_of(notes)
        return table

    @leaving_no_trace()
    def importance(self, *, arm: Any = None, versus: Any = None) -> pd.Series | pd.DataFrame:
        """How far the estimated effect varies with each covariate, the largest first.

        It is the SD of that effect as the covariate alone varies, in the outcome's units. It
        describes the estimate, and is no test: ask ``heterogeneity`` first. With several arms there
        is a column for each.
        """
        with self._learning_effects():
            table = self._findings.importance(self._contrasts("ate", arm, versus))
        return table if table.shape[1] > 1 else table.iloc[:, 0].rename("importance")

    @leaving_no_trace()
    def policy(
        self,
        depth: int = 2,
        cost: Any = 0.0,
        budget: float | None = None,
        *,
        minimize: bool = False,
        columns: Any = None,
    ) -> Policy:
        """Learn a small tree that says whom to treat, with an honest value.

        Parameters
        ----------
        depth
            The most questions that are asked about a person, up to 4.
        cost
            Of treating one person, in the outcome's units: a number, one for each row, or a
            covariate's name. With several arms it may be a dict of those, from their labels.
        budget
            The largest share of people to treat, from 0 to 1.
        minimize
            Whether a lower outcome is better. Costs are then added to it.
        columns
            The covariates that the rules may use, by name; by default all.
        """
        goal = Goal.checked(self._record, cost, minimize, depth, budget)
        with self._learning_effects() as notes:
            return self._findings.policy(goal, columns, notes)

    def policy_value(
        self, rule: Any, cost: Any = 0.0, *, versus: Any = None, minimize: bool = False
    ) -> Effect:
        """The mean outcome, net of costs, if a rule of your own were followed.

        The rule must have been chosen without these rows' outcomes.

        Parameters
        ----------
        rule
            An arm for each row, one arm for all, a function from the covariates' frame to the
            arms, or a ``Policy``. With two arms, True is the treated one.
        cost, minimize
            As for ``policy``.
        versus
            Another rule. The answer is then the gain over it, which with ``minimize`` is negative
            if ``rule`` is the better one.
        """
        goal = Goal.checked(self._record, cost, minimize)
        notes: list[Note] = []
        rules = {"rule": rule} if versus is None else {"rule": rule, "versus": versus}
        draws = self._findings.values(rules, goal, notes)
        warn_of(notes)
        if versus is None:
            return as_effect("value", draws[0], goal.minimize)
        return as_effect("gain", draws[0] - draws[1], goal.minimize)

    def comparators(
        self, estimand: str = "ate", level: float = 0.95, *, arm: Any = None, versus: Any = None
    ) -> pd.DataFrame:
        """Plug-in AIPW with each single learner and with their fixed averages, beside BRS."""
        return tables.comparators(self._record, self._contrasts(estimand, arm, versus), level)

    def overlap(
        self, estimand: str = "ate", *, arm: Any = None, versus: Any = None
    ) -> pd.DataFrame:
        """For each arm: its size, its effective size after weighting, and the propensities' span.

        With two arms the span is that of the probability of treatment among the arm's rows. With
        more, it is that of the probability of that arm among all rows.
        """
        return overlap.overlap(self._record, self._contrasts(estimand, arm, versus))

    def balance(
        self, estimand: str = "ate", *, arm: Any = None, versus: Any = None
    ) -> pd.DataFrame:
        """Standardised mean differences of the covariates, before and after weighting.

        Inputs appear as what the networks predict from them, out of fold.
        """
        return tables.balances(self._record, self._contrasts(estimand, arm, versus))

    def sensitivity(
        self,
        estimand: str = "ate",
        level: float = 0.95,
        *,
        arm: Any = None,
        versus: Any = None,
        share: Any = None,
        like: Any = None,
        times: float = 1.0,
    ) -> pd.Series | pd.DataFrame:
        """The robustness value of a difference, or the E-value of a ratio.

        It is given for the estimate, and for the interval's end that is nearer to no effect.
        Several arms get a row each. If a confounder is supposed, there are also its two shares, the
        most ``bias`` that it could cause, the ``least`` and the ``greatest`` estimate, and the
        interval from ``lower`` to ``upper`` that allows for it.

        Parameters
        ----------
        share
            What the confounder explains of what is left of the outcome and of the treatment: one
            number, or a pair.
        like
            In the place of that, a covariate that it is as strong as, or a list of them.
        times
            So many times as strong.
        """
        contrasts = self._contrasts(estimand, arm, versus)
        return self._sensitivity(contrasts, level, Confounder(share, like, times))

    @leaving_no_trace()
    def plot(
        self,
        kind: str = "posterior",
        estimand: str = "ate",
        covariate: str | None = None,
        *,
        arm: Any = None,
        versus: Any = None,
    ) -> Figure:
        """Draw a ``kind`` of plot: "posterior", "forest", "overlap", "balance", "trace" or these.

        "training" shows the networks' curves, and "weights" the learners' weights along
        ``covariate``. "effect" shows the effect along it, by default along the most important one.
        "targeting" shows the effect among those who are predicted to have the largest.
        """
        from torch_brs.report.plots import plot

        with self._learning_effects():
            return plot(self._findings, kind, self._contrasts(estimand, arm, versus), covariate)

    def to_text(self, by: Any = None, *, target: str = "population") -> str:
        """What was compared, the summary, the covariates, and any effects ``by`` group."""
        return "\n\n".join(own._text(own._groups(by, target), target) for own in self._each())

    def _each(self) -> list[Result]:
        return [self.for_outcome(name) for name in self.outcomes_]

    def _groups(self, by: Any, target: str) -> pd.DataFrame | None:
        return None if by is None else self.group_effects(by, target=target)

    def _ratio_tables(
        self, outcome: Any, per: str, by: Any, target: str
    ) -> dict[str, pd.DataFrame]:
        """By their titles. One that the data do not allow costs a warning, and not the report."""
        names = [name for name in self.outcomes_ if name != per] if outcome is None else [outcome]
        for name in names or [per]:
            self._divisor(name, per)  # which refuses a wrong name
        found = {}
        for name in names:
            asked: dict[str, Any] = {"target": target, "outcome": name, "per": per}
            try:
                found[f"{name} per {per}"] = self.summary(**asked)[list(COLUMNS)]
                if by is not None:
                    found[f"Effect on {name} per {per}, by group"] = self.group_effects(by, **asked)
            except ValueError as reason:
                warn_of([str(reason)])
        return found

    @leaving_no_trace()
    def report(
        self,
        path: str | os.PathLike[str],
        by: Any = None,
        *,
        target: str = "population",
        policy: Policy | bool = True,
        outcome: str | None = None,
        per: str | None = None,
        like: Any = None,
    ) -> None:
        """Write one self-contained HTML page, with effects by group if ``by`` is given.

        It opens with the answer, and with whatever should stop a reader from trusting it. Its
        section on who benefits shows the ``policy``, or else that of ``policy()``. That takes
        longer than the fit did, so beyond 10,000 rows it is there only if a ``Policy`` is given.
        ``policy=False`` always leaves it out.

        ``outcome`` names the only one to report on. With ``per``, the page also has the ratio
        metrics of that outcome, or of all the others. With ``like``, it has the bound for a
        confounder that is as strong as that covariate.
        """
        if not isinstance(policy, Policy | bool):
            raise ValueError(f"policy must be a Policy, True or False; got {policy!r}.")
        shown = self if outcome is None else self.for_outcome(outcome)
        ratios = {} if per is None else self._ratio_tables(outcome, per, by, target)
        details = []
        for own in shown._each():
            is_anothers = (
                isinstance(policy, Policy) and policy._names["outcome"] not in own.outcomes_
            )
            sections = html.sections_on_arms(
                own._findings, False if is_anothers and len(shown.outcomes_) > 1 else policy
            )
            details.append(own._detail(own._groups(by, target), target, like, **sections))
        shown._write_report(path, details, target, ratios=ratios)

    @leaving_no_trace()
    def export(
        self,
        path: str | os.PathLike[str],
        table: str | pd.DataFrame | None = None,
        *,
        target: str = "population",
    ) -> None:
        """Write tables for a spreadsheet: all to an .xlsx, or the summary to a .csv.

        ``table`` picks one by name, or is a frame of your own. Text is never run as a formula: in a
        .csv, text that starts like one gets a leading apostrophe. ``target`` is the summary's.
        """
        by_outcome = [
            {"summary": own._all_tables(target)["summary"], "comparators": own.comparators}
            | own._all_tables(target)
            for own in self._each()
        ]
        self._export(path, table, by_outcome)


def load(path: str | os.PathLike[str]) -> Any:
    """Read what ``save`` wrote to ``path``. It answers all that the estimator did, but ``predict``.

    Returns
    -------
    Result, or that of the estimator's own question, such as InstrumentResult
    """
    return result_of(*archive.load(path))


def result_of(record: Record, *others: Record) -> Any:
    """What answers from the record of each outcome."""
    if not record.question.meanings:
        return Result(record, *others)
    return QuestionResult._of_question.get(type(record.question), QuestionResult)(record)

"""The estimator and the result of any ``Question`` that has estimands of its own."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from inspect import Parameter, signature
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd
import torch

from torch_brs._support.checks import listing, one_of
from torch_brs._support.process import leaving_no_trace
from torch_brs._support.streams import Stream
from torch_brs.data.arms import TWO_ARMS, Arms, Assigned
from torch_brs.data.columns import as_numbers
from torch_brs.data.frames import take_named
from torch_brs.data.further import Further
from torch_brs.data.limits import MAX_POINTS
from torch_brs.data.missing_codes import report_missing_codes
from torch_brs.data.study import SAMPLING, Study, prepare
from torch_brs.diagnostics.overlap import overlap
from torch_brs.diagnostics.sensitivity import Confounder
from torch_brs.effects.contrasts import Contrast, derived, the_only
from torch_brs.effects.effect import COLUMNS, Effect
from torch_brs.effects.joint import simultaneous_intervals
from torch_brs.effects.question import Question
from torch_brs.effects.record import Record
from torch_brs.effects.statistics import Held, curve_name
from torch_brs.estimators.answers import Answers
from torch_brs.estimators.base import Estimator
from torch_brs.estimators.options import Options
from torch_brs.fitting.analysis import Analysis
from torch_brs.fitting.recipe import takes_codes
from torch_brs.learners.readers import text_columns
from torch_brs.learners.registry import named
from torch_brs.learners.supplied import KnownPropensity, Predictions
from torch_brs.questions.arms import propensities
from torch_brs.report import tables

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: A curve is shown at so many points unless others are asked for.
POINTS = 21
FOR_ANY_QUESTION = (*SAMPLING, "event", "inputs", "propensity", "control")
LEARNERS = "outcome_learners", "propensity_learners", "observation_learners"


def as_points(name: str, given: Any) -> np.ndarray:
    """One number or several. Durations count days."""
    points = as_numbers(name, pd.Series(list(given) if np.ndim(given) else [given]))
    if not 1 <= len(points) <= MAX_POINTS or np.isnan(points).any():
        raise ValueError(f"{name} must be from 1 to {MAX_POINTS:,} numbers; got {given!r:.60}.")
    return points


def table_of(
    posterior: np.ndarray, index: pd.Index, level: float, simultaneous: bool
) -> pd.DataFrame:
    """From (1 + draw, point): the estimates, and then their draws."""
    effects = [Effect("", each[None, 1:], _estimate=float(each[0])) for each in posterior.T]
    rows = [(each.mean, each.sd, *each.interval(level)) for each in effects]
    table = pd.DataFrame(rows, index, COLUMNS)
    if simultaneous:
        table[["lower", "upper"]] = simultaneous_intervals(effects, level)
    return table


def table_of_arms(
    posterior: np.ndarray, arms: Arms, points: pd.Index, level: float, simultaneous: bool
) -> pd.DataFrame:
    """From (1 + draw, point, arm): each arm's curve, and then its difference from the control's."""
    by_arm = np.moveaxis(posterior, -1, 0)
    names = list(map(str, arms.labels)) if arms.several else TWO_ARMS
    curves = {names[arm]: by_arm[arm] for arm in arms.shown}
    for arm in arms.others:
        name = f"{names[arm]} against {names[arms.control]}" if arms.several else "difference"
        curves[name] = by_arm[arm] - by_arm[arms.control]
    parts = {name: table_of(each, points, level, simultaneous) for name, each in curves.items()}
    return pd.concat(parts, names=["curve"])


class QuestionResult(Answers):
    """Every answer is a fixed function of the fit: asking twice gives the same one.

    An ``estimand`` is one of those in ``summary``, and by default the first. ``level`` is the
    probability of an interval. With ``simultaneous``, that is the probability that all of a
    curve's intervals hold at once. ``path`` is a file to write. Among more than two arms, ``arm``
    and ``versus`` name those to compare, as for ``BRSDR``.
    """

    #: By the class of a question, that of its result.
    _of_question: ClassVar[dict[type[Question], type[QuestionResult]]] = {}

    def __init_subclass__(cls, answers: Sequence[type[Question]] = ()) -> None:
        super().__init_subclass__()
        QuestionResult._of_question |= dict.fromkeys(answers, cls)

    @property
    def _question(self) -> Any:
        return self._record.question

    def _contrasts(
        self, estimand: Any = None, arm: Any = None, versus: Any = None
    ) -> list[Contrast]:
        return derived(self._record.arms, self._question, estimand, arm, versus)

    def _posterior(self, name: str, held: Held | Record | None = None) -> np.ndarray:
        """(1 + draw, …): a statistic's estimate, and then its draws."""
        held = held or self._record
        draws = held.draws[name]
        return np.concatenate([held.estimates[name][0], draws.reshape(-1, *draws.shape[2:])])

    def _held_curve(self, at: Sequence[float]) -> Held:
        record = self._record
        name = curve_name(at)
        if name in record.draws:
            return Held({name: record.draws[name]}, {name: record.estimates[name]})
        if name not in (found := self._findings.curves):
            found[name] = record.held(record.adjusted(), at)
        return found[name]

    def _curve(self, at: np.ndarray) -> np.ndarray:
        held = self._held_curve(at.tolist())
        return self._posterior(next(iter(held.draws)), held)

    def _usual_points(self) -> list[np.ndarray]:
        """Those at which its tables and its plot show the curve."""
        return []

    def _to_save(self, record: Record) -> Record:
        record = super()._to_save(record)
        for at in self._usual_points():
            draws, estimates = self._held_curve(at.tolist())
            record = replace(
                record, draws=record.draws | draws, estimates=record.estimates | estimates
            )
        return record

    def _point(self, curve: str, at: float, level: float) -> pd.Series:
        """For a study's estimand such as "curve(0.5)"."""
        raise LookupError(f"{type(self).__name__} has no estimand {curve}(...).")

    def effect(self, estimand: Any = None, *, arm: Any = None, versus: Any = None) -> Effect:
        """The posterior of one ``estimand``."""
        return self._record.effect(the_only(self._contrasts(estimand, arm, versus)))

    def summary(self, level: float = 0.95, *, uncorrected: bool = False) -> pd.DataFrame:
        """Every estimand's estimate, SD and interval, and any chains' R-hat and effective size.

        ``uncorrected`` adds each estimate as it is without the correction for shared bias.
        """
        return tables.summary(self._record, level, uncorrected=uncorrected)

    def group_effects(
        self,
        by: Any,
        estimand: Any = None,
        level: float = 0.95,
        *,
        outcome: str | None = None,
        per: str | None = None,
        arm: Any = None,
        versus: Any = None,
    ) -> pd.DataFrame:
        """The ``estimand`` within each group.

        ``by`` is a covariate's name, or a label for each row. The column ``note`` says why a group
        has no estimate, or a doubtful one. The fit has one ``outcome``, and no other to take it
        ``per``.
        """
        self._divisor(self._outcome_named(outcome), per)
        return self._group_effects(
            self._findings, by, self._contrasts(estimand, arm, versus), level
        )

    def sensitivity(
        self,
        estimand: Any = None,
        level: float = 0.95,
        *,
        arm: Any = None,
        versus: Any = None,
        share: Any = None,
        like: Any = None,
        times: float = 1.0,
    ) -> pd.Series | pd.DataFrame:
        """The robustness value, and the bound on the bias from a confounder that is supposed.

        That has the ``share``, or is so many ``times`` as strong as the covariate that it is
        ``like``. ``BRSDR.sensitivity`` describes them, and the answer.
        """
        contrasts = self._contrasts(estimand, arm, versus)
        return self._sensitivity(contrasts, level, Confounder(share, like, times))

    def overlap(self) -> pd.DataFrame:
        """For each arm: its size, its effective size after weighting, and its propensities."""
        record = self._record
        if record.has_nuisances_by_arm:
            return overlap(record, record.main_contrasts)
        data = record.data()
        factors = record.question.balancing_weights(data)
        if factors is None:
            raise ValueError(
                "This question defines no balancing_weights, so it has no overlap to show."
            )
        arms, rows = record.arms, []
        for arm in arms.shown:
            factor = factors[arm, None]
            row = {
                "n": int(data.people[factor > 0].sum()),
                "effective_n": data.effective_size(factor).item(),
            }
            if "propensity" in data:
                own = propensities(data)[:, arm if arms.several else 1]
                least, greatest = torch.aminmax(own[factor > 0])
                row |= {"min_propensity": least.item(), "max_propensity": greatest.item()}
            rows.append(row)
        names = arms.shown_labels if arms.several else arms.words
        return pd.DataFrame(rows, pd.Index(names, name="arm"))

    def balance(self) -> pd.DataFrame:
        """Standardised mean differences between the sides compared, before and after weighting."""
        return tables.balances(self._record, self._record.main_contrasts)

    @leaving_no_trace()
    def plot(
        self, kind: str = "posterior", estimand: Any = None, covariate: str | None = None
    ) -> Figure:
        """Draw a ``kind`` of plot: an ``estimand``'s "posterior" or "trace", "overlap", "balance",
        the networks' "training", or the learners' "weights" along a ``covariate``.
        """
        from torch_brs.report.plots import plot

        kinds = ["posterior", "balance", "trace", "training", "weights"]
        kinds += ["overlap"] * self._record.has_nuisances_by_arm + ["curve"] * bool(self._caption)
        if one_of("The plot's kind", kind, kinds) == "curve":
            return self._plot_curve()
        return plot(self._findings, kind, self._contrasts(estimand), covariate)

    def to_text(self, by: Any = None) -> str:
        """What was compared, the summary, the covariates, and any effects ``by`` group."""
        return self._text(None if by is None else self.group_effects(by))

    @leaving_no_trace()
    def report(
        self,
        path: str | os.PathLike[str],
        by: Any = None,
        *,
        outcome: str | None = None,
        per: str | None = None,
        like: Any = None,
    ) -> None:
        """Write one self-contained HTML page, with any effects ``by`` group.

        ``outcome`` and ``per`` are as for ``group_effects``, and ``like`` as for ``sensitivity``.
        """
        self._divisor(self._outcome_named(outcome), per)
        groups = None if by is None else self.group_effects(by)
        self._write_report(path, [self._detail(groups, like=like)])

    @leaving_no_trace()
    def export(self, path: str | os.PathLike[str], table: str | pd.DataFrame | None = None) -> None:
        """Write all tables to a ``path`` that ends in .xlsx, or the summary to a .csv.

        ``table`` picks one by name, or is a frame of your own.
        """
        self._export(path, table, [self._all_tables()])


class CurveResult(QuestionResult):
    """The result of a question whose answer is a curve."""

    def plot(
        self, kind: str = "curve", estimand: Any = None, covariate: str | None = None
    ) -> Figure:
        """Draw the "curve", with its pointwise 95% intervals and its simultaneous band.

        Another ``kind`` is an ``estimand``'s "posterior" or "trace", "balance", the networks'
        "training", or the learners' "weights" along a ``covariate``.
        """
        return super().plot(kind, estimand, covariate)


def finest_level(study: Study) -> dict[str, np.ndarray]:
    """The column "level", if there are fixed effects."""
    levels = [each.levels(study.frame) for each in study.encoder.fixed_effects]
    return {"level": max(levels, key=np.max)} if levels else {}


class Asked(NamedTuple):
    """One table, as it was read for a question."""

    question: Question
    study: Study
    columns: dict[str, np.ndarray]  #: for ``learn``
    labels: pd.DataFrame | None = None


class QuestionEstimator(Estimator, QuestionResult):
    """A subclass sets ``question``. It takes the options of ``BRSDR``, beside any of its own."""

    question: Question
    #: Why some arguments of other estimators' ``fit`` have no meaning here.
    _refuses: ClassVar[Mapping[str, str]] = {}
    #: Those of the options ``missing="model"`` and ``winsorize`` that it takes, if it has rounds.
    _takes: ClassVar[Sequence[str]] = ()

    def __init_subclass__(cls) -> None:
        """Spell ``**options`` out, since scikit-learn reads the parameters off the signature."""
        super().__init_subclass__()
        if (init := vars(cls).get("__init__")) is None:
            return
        *own, last = signature(init).parameters.values()
        if last.kind is Parameter.VAR_KEYWORD:
            shared = signature(Options).parameters.values()
            own += [each.replace(kind=Parameter.KEYWORD_ONLY) for each in shared]
            init.__signature__ = signature(init).replace(parameters=own)

    @leaving_no_trace()
    def fit(self, X: Any, y: Any, treatment: Any = None, **given: Any) -> Self:
        """As ``BRSDR.fit``, with the question's further columns by their names."""
        return self._fit_to({"X": X, "y": y, "treatment": treatment} | given)

    @property
    def _needs(self) -> list[str]:
        """The arguments of ``fit`` that must be given."""
        return ["y", self.question.assigned.column, *self.question.columns]

    def _study(
        self,
        given: Mapping[str, Any],
        y: Any,
        arms: Any,
        further: Further,
        seed: int,
        **reading: Any,
    ) -> Study:
        shared = {name: given.get(name) for name in (*SAMPLING, "inputs")}
        options = self.get_params(deep=False)
        return prepare(
            given["X"],
            y,
            arms,
            **{"family": "gaussian", "missing": self.missing} | shared | reading,
            winsorize=self.winsorize,
            seed=seed,
            further=further,
            needs_covariates=False,
            is_randomised=self._is_randomised(given.get("propensity")),
            texts=text_columns(options),
            takes_codes=takes_codes(options),
        )

    def _study_along(
        self, given: Mapping[str, Any], columns: Mapping[str, pd.Series], seed: int, **reading: Any
    ) -> Study:
        """Of some ``columns`` of numbers, by their roles. The halves of the first form the arms."""
        role, first = next(iter(columns.items()))
        is_continuous = first.nunique() > 2
        further = Further(
            Assigned(role, ("lower", "higher")),
            columns,
            can_model_missing="missing='model'" in self._takes,
            is_continuous=is_continuous,
            checks_arms=False,
        )
        reading |= {"family": self.family, "event": given["event"]}
        reading["treated"] = None if is_continuous else first.max()
        study = self._study(given, given["y"], first, further, seed, **reading)
        report_missing_codes(
            {study.names[k]: each for k, each in study.columns.items()}, study.notes
        )
        return study

    def _read(self, given: Mapping[str, Any], seed: int) -> Asked:
        """``given`` has the arguments of ``fit``."""
        question = self.question
        column, (_, yes) = question.assigned
        known = {"X", *self._needs, *FOR_ANY_QUESTION, yes, *question.binary.values()}
        unknown = [name for name, each in given.items() if name not in known and each is not None]
        if unknown:
            raise ValueError(f"{type(self).__name__}.fit takes no {listing(unknown)}. Remove it.")
        further = Further(
            question.assigned,
            {name: given[name] for name in question.columns},
            question.binary,
            {option: given.get(option) for option in (*question.binary.values(), "control")},
            can_model_missing=not question.learns_in_rounds,
        )
        reading = {"family": self.family, "event": given.get("event"), "treated": given.get(yes)}
        reading["control"] = given.get("control") if column == "treatment" else None
        study = self._study(given, given["y"], given[column], further, seed, **reading)
        columns = {"outcome": study.y, "treated": study.z == 1} | study.columns
        return Asked(question, study, columns)

    def _check_options_of_rounds(self, options: Mapping[str, Any]) -> None:
        lists = [named(each, options[each]) for each in LEARNERS if options[each] is not None]
        refused = {
            "preset='paper'": self.preset == "paper",
            "folds=1": self.folds == 1,
            "missing='model'": self.missing == "model",
            "winsorize": self.winsorize is not None,
            "representation=True": self.representation,
            "predictions made elsewhere": any(
                isinstance(each, Predictions) for own in lists for each in own.values()
            ),
        }
        if found := [
            name for name, is_given in refused.items() if is_given and name not in self._takes
        ]:
            raise ValueError(
                f"{type(self).__name__} does not take {' or '.join(found)}, which BRSDR does. "
                "Leave that out."
            )

    def _analyses(self, stream: Stream, given: Mapping[str, Any]) -> list[Analysis]:
        name = type(self).__name__
        if absent := [each for each in self._needs if given.get(each) is None]:
            raise ValueError(f"{name}.fit needs {listing(absent)}. Pass it by name.")
        for argument, reason in self._refuses.items():
            if given.get(argument) is not None:
                raise ValueError(f"{name}.fit takes no {argument!r}: {reason}. Leave it out.")
        X, propensity = take_named(given["X"], given.get("propensity"))
        question, study, columns, labels = self._read({**given, "X": X}, stream.seed)
        options = self.get_params(deep=False)
        if not question.learns_in_rounds:
            return [Analysis.of(study, stream, options, question, propensity)]
        if self.propensity_learners is not None:
            if propensity is not None:
                raise ValueError(
                    "With propensity= nothing is left for propensity_learners. Give one."
                )
            first, *others = named("propensity_learners", self.propensity_learners).values()
            if (
                isinstance(first, KnownPropensity)
                and not others
                and "propensity" not in self._refuses
            ):
                propensity, options["propensity_learners"] = first.probability, None
        self._check_options_of_rounds(options)
        analysis = Analysis.in_rounds(study, stream, options, question, columns, propensity)
        return [replace(analysis, labels=labels)]

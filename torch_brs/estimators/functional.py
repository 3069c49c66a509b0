"""``BRSFunctional``, and what can be asked of its fit alone."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from torch_brs._support.notes import CAUTION, Note
from torch_brs._support.process import leaving_no_trace
from torch_brs.data.frames import align_to_outcome
from torch_brs.data.functional_terms import Terms, terms_of
from torch_brs.data.outcomes import read_outcomes
from torch_brs.data.study import SAMPLING
from torch_brs.data.tensor_columns import Columns
from torch_brs.data.tracing import trace, uses_other_rows
from torch_brs.effects.record import Record
from torch_brs.estimators.question import Asked, QuestionEstimator, QuestionResult
from torch_brs.questions.changed_columns import kind_of
from torch_brs.questions.functional import Functionals
from torch_brs.report import tables


class FunctionalResult(QuestionResult, answers=[Functionals]):
    """The findings of ``BRSFunctional``, which has all of these methods. ``load`` returns one.

    An ``estimand`` is ``"effect"`` or, for a dict of functionals, one of its keys. Their draws are
    joint, so any function of them has a posterior too. ``nuisances`` has the regression ``mu`` and
    the Riesz representer ``alpha``. ``overlap`` and ``balance`` compare the rows at which the first
    representer is negative with those at which it is positive. Groups must not be made from a
    column that a functional changes.
    """

    _opening = None

    def _headline(self, record: Record, target: str = "population") -> str:
        changed = ", ".join(dict.fromkeys(self._question.sources))
        size = tables.size_of(record)
        if lacking := record.people[~record.observed].sum():
            size += f", {lacking:,} without an outcome"
        return f"Effect of {changed} on {record.names['outcome']}: {size}"


class BRSFunctional(QuestionEstimator, FunctionalResult):
    """The mean of any linear functional of the outcome's regression. You write only the estimand.

    It takes the options of ``BRSDR``. The ``propensity_learners`` predict each column that the
    functional changes, which may be a number. With ``missing="model"``, rows without an outcome
    stay in the average. Once fitted, it answers as a ``FunctionalResult``.

    Parameters
    ----------
    functional
        A function of (mu, W), one of ``torch_brs.functionals``, or a dict of those by name. W is a
        dict from the names of the columns of X to tensors, and ``mu`` gives the regression at any
        such dict. The function returns a value for each row, which is averaged. It may also return
        a pair: those values, and which rows to average them over. A yes/no column is of ones and
        zeros. A category can be compared with a label, and set to one.

    Examples
    --------
    ``BRSFunctional(lambda mu, W: mu(W | {"price": 1.1 * W["price"]}) - mu(W)).fit(X, y).effect()``
    """

    _needs: ClassVar = ["y"]
    _takes: ClassVar = ["missing='model'", "winsorize"]
    _refuses: ClassVar = {
        "propensity": "the representer is learned from the functional",
        "control": "the functional says what is compared",
    }

    def __init__(self, functional: Any = None, **options: Any) -> None:
        super().__init__(**options)
        self.functional = functional

    @property
    def _functions(self) -> dict[str, Callable[..., Any]]:
        given = self.functional
        functions = given if isinstance(given, Mapping) else {"effect": given}
        if not functions or not all(map(callable, functions.values())):
            raise ValueError(
                "functional must be a function of (mu, W), such as functionals.shift('price', 1), "
                f"or a dict of those; got {given!r:.60}."
            )
        return {str(name): each for name, each in functions.items()}

    def _terms(self, frame: pd.DataFrame, has_outcome: np.ndarray, notes: list[Note]) -> Terms:
        if not frame.size:
            raise ValueError("X is empty. It must have the column that the functional changes.")
        W = Columns.of(frame)
        traced = {name: trace(name, each, W) for name, each in self._functions.items()}
        for name, each in self._functions.items():
            if not hasattr(each, "may_use_other_rows") and uses_other_rows(
                name, each, W, traced[name]
            ):
                text = (
                    f"The functional {name!r} uses a summary of all the rows, such as a mean. The "
                    "interval treats that as a known number. To average over some rows only, "
                    "return the values and those rows as a pair."
                )
                notes.append(Note("functional_of_the_sample", CAUTION, text))
        return terms_of(traced, W, has_outcome, frame.index)

    def _read(self, given: Mapping[str, Any], seed: int) -> Asked:
        functions = self._functions
        notes: list[Note] = []
        vectors = {name: given[name] for name in ("y", "treatment", *SAMPLING)}
        frame, series = align_to_outcome(given["X"], vectors, notes)
        if "treatment" in series:
            if "treatment" in frame:
                raise ValueError("X has a column 'treatment' already. Leave the argument out.")
            frame = frame.assign(treatment=series["treatment"])
        keeps = any(hasattr(each, "keeps_rows_without_outcome") for each in functions.values())
        (outcome,) = read_outcomes([series["y"]], self.family, given["event"])
        terms = self._terms(frame, ~np.isnan(outcome.values), notes)
        roles = ["treatment", *(f"changed column {k}" for k in range(2, 1 + len(terms.features)))]
        own = zip(roles, terms.features, terms.points[0])
        columns = {role: pd.Series(values, frame.index, name=name) for role, name, values in own}
        table = {**given, **series, "X": frame.drop(columns=terms.sources)}
        study = self._study_along(table, columns, seed, missing="model" if keeps else self.missing)
        rows = np.flatnonzero(study.kept)[study.origin]
        arrays = {name: getattr(terms, name)[..., rows] for name in Terms._fields[2:]}
        arrays |= {"outcome": np.nan_to_num(study.y), "has outcome": ~np.isnan(study.y)}
        question = Functionals(
            {
                k: getattr(each, "meaning", f"mean of the functional {k!r}")
                for k, each in functions.items()
            },
            terms.features,
            terms.sources,
            list(map(kind_of, arrays["points"].swapaxes(0, 1))),
            study.family == "bernoulli",
            study.has_missing_outcomes,
        )
        return Asked(question, replace(study, notes=notes + study.notes), arrays)

    @leaving_no_trace()
    def fit(  # type: ignore[override]
        self,
        X: Any,
        y: Any,
        treatment: Any = None,
        *,
        sample_weight: Any = None,
        frequency_weight: Any = None,
        clusters: Any = None,
        event: Any = None,
        inputs: Any = None,
        propensity: Any = None,
        control: Any = None,
    ) -> Self:
        """Fit to a table. Any column may be given as the name of one in X.

        Parameters
        ----------
        X
            The covariates, and the columns that the functional changes.
        treatment
            A column that joins X under the name ``"treatment"``, as a study's designs give it.
        propensity, control
            They are refused, as the functional says what is compared.
        y, sample_weight, frequency_weight, clusters, event, inputs
            As for ``BRSDR.fit``, with one outcome.
        """
        return self._fit_to(locals())

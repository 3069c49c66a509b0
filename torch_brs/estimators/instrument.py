"""``BRSInstrument``, and what can be asked of its fit alone."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
import torch

from torch_brs._support.checks import listing
from torch_brs._support.notes import Note
from torch_brs._support.process import leaving_no_trace
from torch_brs.data.arms import yes_or_no
from torch_brs.data.columns import as_numbers, holds_numbers
from torch_brs.data.frames import align_to_outcome
from torch_brs.data.further import describe
from torch_brs.data.instruments import as_columns, each_instrument, is_more_than_yes_or_no
from torch_brs.data.study import SAMPLING
from torch_brs.effects.anderson_rubin import anderson_rubin_set
from torch_brs.effects.effect import COLUMNS, Effect, fieller_set
from torch_brs.effects.posterior import of_one_chain
from torch_brs.effects.question import aipw
from torch_brs.effects.record import Record
from torch_brs.effects.scores import Score
from torch_brs.estimators.question import Asked, QuestionEstimator, QuestionResult, finest_level
from torch_brs.questions.instrument import Instrument
from torch_brs.questions.linear_instrument import LinearInstrument
from torch_brs.report import tables

PROFILE_DRAWS = 2000


class InstrumentResult(QuestionResult, answers=[Instrument, LinearInstrument]):
    """The findings of ``BRSInstrument``, which has all of these methods. ``load`` returns one.

    An ``estimand`` is ``"late"``, the local average treatment effect, which is the default;
    ``"itt"``, the effect of the offer; or ``"compliance"``, the share of compliers. The arms are
    the instrument's, and the propensity is the probability of the offer.

    If the treatment or the instrument is more than a yes or a no, or there are several instruments,
    the only estimand is ``"slope"``. ``nuisances`` then has each column's regression on the
    covariates, and the instrument ``h`` that they were combined into. ``overlap`` and ``balance``
    compare the rows at which that is negative with those at which it is positive.
    """

    @property
    def _is_of_a_slope(self) -> bool:
        return isinstance(self._question, LinearInstrument)

    def _headline(self, record: Record, target: str = "population") -> str:
        if not self._is_of_a_slope:
            return super()._headline(record, target)
        instruments = listing(self._question.instruments, 5)
        return (
            f"Effect of {record.names['treatment']} (by the instruments {instruments}) on "
            f"{record.names['outcome']}: {tables.size_of(record)}"
        )

    def _adjustment(self, record: Record, most: int | None = tables.MOST_NAMED) -> list[str]:
        sentences = super()._adjustment(record, most)
        if not self._is_of_a_slope:
            return sentences
        return [
            f"The first-stage F is {self._question.first_stage_f(record.draws):.1f}.",
            *sentences,
        ]

    def anderson_rubin(self, level: float = 0.95) -> list[tuple[float, float]]:
        """The effects that the data allow at this ``level``, however weak the instrument.

        They are the θ at which the interval of itt − θ·compliance holds 0 (Anderson and Rubin,
        1949). The list has one interval, which may be the whole line, or two rays. With several
        instruments each of them must allow θ, and the list is empty if they contradict each other.
        """
        if self._is_of_a_slope:
            return anderson_rubin_set(self._record.draws["moments"], level)
        return fieller_set(self.effect("late").draws, self.effect("compliance").draws, level)

    def compliers(self, level: float = 0.95) -> pd.DataFrame:
        """Each covariate's mean among the compliers, with its interval at this ``level``.

        The column ``everyone`` has its mean over all rows. A category has a row for each level.
        Nobody can be named a complier, but their mean of x is E[x·(z(1) − z(0))] / E[z(1) − z(0)],
        where z(1) and z(0) are the treatments with and without the offer (Abadie, 2003).
        """
        if self._is_of_a_slope:
            raise ValueError("Only one yes/no instrument and a yes/no treatment have compliers.")
        record = self._record
        features = record.features
        everyone = np.average(features, 0, record.weight)
        centred = torch.tensor(features.to_numpy(float) - everyone).T[None, :, None]
        reducer = record.reducer("compliers")
        takes_it = aipw(record.data_by_arm(), record.fitted("means"), "treatment")
        complies = takes_it.numerator.diff(dim=1)
        score = Score(torch.cat([complies, centred * complies], 1), torch.ones_like(complies))
        draws = reducer.draws([score], PROFILE_DRAWS)[0][0, 0, 0].numpy()
        share, *totals = of_one_chain(draws, record.sampling, record.z).T[:, None]
        means = [
            Effect("", mean + total / share, _denominator=share)
            for mean, total in zip(everyone, totals)
        ]
        rows = [(each.mean, each.sd, *each.interval(level)) for each in means]
        table = pd.DataFrame(rows, features.columns.rename("covariate"), COLUMNS)
        table.insert(0, "everyone", everyone)
        return table

    def _own_tables(self) -> dict[str, Callable[[], pd.DataFrame]]:
        def pieces() -> pd.DataFrame:
            table = pd.DataFrame(self.anderson_rubin(), columns=["lower", "upper"])
            return table.set_axis(pd.RangeIndex(1, len(table) + 1, name="piece"))

        compliers = {} if self._is_of_a_slope else {"compliers": self.compliers}
        return compliers | {"Anderson-Rubin set": pieces}


class BRSInstrument(QuestionEstimator, InstrumentResult):
    """The effect of a treatment that is confounded by what was not measured, from instruments.

    An instrument, such as an offer, must be as good as random given the covariates, and must act on
    the outcome only through the treatment. With one yes/no instrument and a yes/no treatment, the
    answer is the effect on those who take the treatment because of it, if it turns nobody away.
    Otherwise it is the slope of the outcome in the treatment.

    It takes the options of ``BRSDR``. The ``propensity_learners`` learn both the instruments and
    the treatment. Once fitted, it answers as an ``InstrumentResult``.
    """

    question = Instrument()
    _takes: ClassVar = ["winsorize"]

    def _read(self, given: Mapping[str, Any], seed: int) -> Asked:
        notes: list[Note] = []
        each = each_instrument(given["instrument"], given["X"])
        roles = ["instrument", *(f"instrument {k}" for k in range(2, len(each) + 1))]
        vectors = {name: given[name] for name in ("y", "treatment", *SAMPLING)}
        frame, series = align_to_outcome(given["X"], vectors | dict(zip(roles, each)), notes)
        instruments, treatment = list(map(series.pop, roles)), series["treatment"]
        is_a_dose = holds_numbers(treatment) and is_more_than_yes_or_no(treatment)
        if len(each) == 1 and not (is_a_dose or is_more_than_yes_or_no(instruments[0])):
            return super()._read({**given, "instrument": each[0]}, seed)
        labels = ["offered", *(["treated", "control"] if is_a_dose else [])]
        if named := [name for name in labels if given[name] is not None]:
            raise ValueError(
                f"{listing(named)} names a label of a yes/no column, and the instrument or the "
                "treatment takes more than two values. Correct any stray value, or leave that out."
            )
        name = describe("treatment", treatment)
        if is_a_dose:
            numbers = as_numbers(name, treatment)
        else:
            numbers = yes_or_no(name, treatment, given["treated"], given["control"], notes)[0]
        instruments = as_columns(instruments, notes)
        roles = ["instrument", *(f"instrument {k}" for k in range(2, len(instruments) + 1))]
        own = dict(zip(roles, instruments))
        own["treatment"] = pd.Series(numbers, frame.index, name=treatment.name)
        study = self._study_along({**given, **series, "X": frame}, own, seed)
        by_instrument = np.stack([study.columns[role] for role in roles])
        columns = {"outcome": study.y, "treatment": study.columns["treatment"]}
        columns |= {"instruments": by_instrument, "treated": study.z == 1} | finest_level(study)
        kinds = [
            study.family == "bernoulli",
            not is_a_dose,
            *(bool(np.isin(each, (0, 1)).all()) for each in by_instrument),
        ]
        question = LinearInstrument([str(each.name) for each in instruments], kinds)
        return Asked(question, replace(study, notes=notes + study.notes), columns)

    @leaving_no_trace()
    def fit(  # type: ignore[override]
        self,
        X: Any,
        y: Any,
        treatment: Any = None,
        instrument: Any = None,
        *,
        sample_weight: Any = None,
        frequency_weight: Any = None,
        clusters: Any = None,
        treated: Any = None,
        offered: Any = None,
        event: Any = None,
        inputs: Any = None,
        propensity: Any = None,
        control: Any = None,
    ) -> Self:
        """Fit to a table. Any column may be given as the name of one in X.

        Parameters
        ----------
        X
            The covariates, which come before the instrument, or ``None``.
        treatment
            Whether each row took the treatment, or how much of it.
        instrument
            Whether each row was offered it, a number or a category. For several, give a frame of
            them, or a list of the names of columns of X.
        treated, offered
            The treatment's and the instrument's label for yes, unless it is 1, True or yes.
        control
            The treatment's label for no, in the place of ``treated``.
        propensity
            The probability of the offer, if it was randomised: one number, or one for each row.
        y, sample_weight, frequency_weight, clusters, event, inputs
            As for ``BRSDR.fit``.
        """
        return self._fit_to(locals())

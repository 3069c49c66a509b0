"""``BRSInstrument``, and what can be asked of its fit alone."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Self

import numpy as np
import pandas as pd
import torch

from torch_brs._support.process import leaving_no_trace
from torch_brs.effects.effect import COLUMNS, Effect, fieller_set
from torch_brs.effects.posterior import of_one_chain
from torch_brs.effects.question import aipw
from torch_brs.effects.scores import Score
from torch_brs.estimators.question import QuestionEstimator, QuestionResult
from torch_brs.questions.instrument import Instrument

PROFILE_DRAWS = 2000


class InstrumentResult(QuestionResult, answers=Instrument):
    """The findings of ``BRSInstrument``, which has all of these methods. ``load`` returns one.

    An ``estimand`` is ``"late"``, the local average treatment effect, which is the default;
    ``"itt"``, the effect of the offer; or ``"compliance"``, the share of compliers. The arms are
    the instrument's, and the propensity is the probability of the offer.
    """

    def anderson_rubin(self, level: float = 0.95) -> list[tuple[float, float]]:
        """The local effects that the data allow at this ``level``, however weak the instrument.

        They are the θ at which the interval of itt − θ·compliance holds 0 (Anderson and Rubin,
        1949). The list has one interval, which may be the whole line, or two rays.
        """
        return fieller_set(self.effect("late").draws, self.effect("compliance").draws, level)

    def compliers(self, level: float = 0.95) -> pd.DataFrame:
        """Each covariate's mean among the compliers, with its interval at this ``level``.

        The column ``everyone`` has its mean over all rows. A category has a row for each level.
        Nobody can be named a complier, but their mean of x is E[x·(z(1) − z(0))] / E[z(1) − z(0)],
        where z(1) and z(0) are the treatments with and without the offer (Abadie, 2003).
        """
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

        return {"compliers": self.compliers, "Anderson-Rubin set": pieces}


class BRSInstrument(QuestionEstimator, InstrumentResult):
    """The effect of a yes/no treatment on those who take it because of a yes/no instrument.

    The treatment may be confounded by what was not measured. The instrument, such as an offer,
    must be as good as random given the covariates, must act on the outcome only through the
    treatment, and must turn nobody away from it.

    It takes the options of ``BRSDR``. The ``propensity_learners`` learn both who gets the offer
    and who takes the treatment. Once fitted, it answers as an ``InstrumentResult``.
    """

    question = Instrument()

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
            Whether each row took the treatment. It may be the same for all of one arm.
        instrument
            Whether each row was offered it.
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

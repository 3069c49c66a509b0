"""The one path from a table to a fit of a question about arms."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError
from sklearn.utils import estimator_html_repr

from torch_brs._support import faults, on_gpu, progress
from torch_brs._support.checks import warn_of
from torch_brs._support.devices import Movable
from torch_brs._support.streams import Stream
from torch_brs.data.files.reading import notes_on_reading
from torch_brs.data.frames import take_named
from torch_brs.data.outcomes import about_outcome, outcome_columns
from torch_brs.data.study import prepare_each
from torch_brs.effects.question import Question
from torch_brs.effects.record import Record
from torch_brs.estimators.answers import Answers
from torch_brs.estimators.options import Options
from torch_brs.fitting.analysis import Analysis
from torch_brs.fitting.fit import Fit
from torch_brs.fitting.recipe import unused_options
from torch_brs.fitting.stack import fit_outcomes
from torch_brs.learners.readers import text_columns
from torch_brs.synthesis.backends.choice import check_backend, choose_device
from torch_brs.targeting.findings import Findings


class Estimator(Options, Answers, Movable, BaseEstimator):
    def _analyses(
        self,
        stream: Stream,
        X: Any,
        y: Any,
        arms: Any,
        question: Question | None = None,
        propensity: Any = None,
        **columns: Any,
    ) -> list[Analysis]:
        """One for each outcome. ``columns`` go to ``prepare_each``."""
        options = self.get_params(deep=False)
        reading: dict[str, Any] = {"family": self.family, "missing": self.missing}
        reading |= {"seed": stream.seed, "randomised": propensity is not None and question is None}
        ys = outcome_columns(y, X) if question is None else [y]
        X, propensity = take_named(X, propensity)
        studies = prepare_each(X, ys, arms, **reading, texts=text_columns(options), **columns)
        analyses = []
        for study in studies:
            with about_outcome(study.names["outcome"], len(studies) > 1):
                analyses.append(Analysis.of(study, stream, options, question, propensity))
            study.notes.extend(unused_options(options, analyses[-1].recipe))
        return analyses

    def _fit_to(self, X: Any, y: Any, arms: Any, **given: Any) -> Self:
        """The arguments are those of ``_analyses``."""
        stream = Stream.root(self.seed)
        earlier_notes = notes_on_reading(X)
        with (
            progress.showing(self.progress),
            faults.explained("Nothing was estimated."),
            on_gpu.using(self.backend, self.strict) as fallbacks,
        ):
            device = choose_device(self.device, self.backend)
            check_backend(self.backend, device)
            with progress.stage(0.03, "Checking the data"):
                analyses = self._analyses(stream, X, y, arms, **given)
            with progress.stage(0.97):
                self._fits = fit_outcomes(analyses, device, self.memory_gb)
        self._fitted_on = device
        self.seed_ = stream.seed
        self.n_ = int(np.any([each.study.kept for each in analyses], 0).sum())
        for record in self._records:
            record.notes.extend(fallbacks)
        new_notes = self.warnings_
        for record in self._records:
            record.notes[:0] = earlier_notes  # ``read_table`` has warned of these already
        warn_of(new_notes)
        return self

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_fits")

    @property
    def _by_outcome(self) -> dict[str, Findings]:
        if not self.__sklearn_is_fitted__():
            raise NotFittedError(f"This {type(self).__name__} is not fitted. Call fit first.")
        return {name: fit.findings for name, fit in self._fits.items()}

    @property
    def _fit(self) -> Fit:
        """Of the only outcome."""
        return self._fits[self._record.names["outcome"]]

    def _with_weight_sds(self, record: Record) -> Record:
        with on_gpu.using(self.backend, self.strict) as fallbacks:
            record = self._fits[record.names["outcome"]].with_weight_sds()
        warn_of(fallbacks)
        return record

    def __repr__(self, N_CHAR_MAX: int = 700) -> str:
        settings = BaseEstimator.__repr__(self, N_CHAR_MAX)
        return f"{settings}\n{Answers.__repr__(self)}" if self.__sklearn_is_fitted__() else settings

    def _repr_html_(self) -> str:
        return super()._repr_html_() if self.__sklearn_is_fitted__() else estimator_html_repr(self)

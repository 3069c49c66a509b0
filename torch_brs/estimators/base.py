"""The one path from a table to a fit of any question."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from inspect import signature
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError
from sklearn.utils import estimator_html_repr

from torch_brs._support import faults, on_gpu, progress
from torch_brs._support.checks import listing, warn_of
from torch_brs._support.devices import Movable
from torch_brs._support.streams import Stream
from torch_brs.data.files.reading import notes_on_reading
from torch_brs.effects.record import Record
from torch_brs.estimators.answers import Answers
from torch_brs.estimators.options import Options
from torch_brs.fitting.analysis import Analysis
from torch_brs.fitting.fit import Fit
from torch_brs.fitting.recipe import unused_options
from torch_brs.fitting.stack import fit_outcomes
from torch_brs.learners.registry import named
from torch_brs.learners.supplied import KnownPropensity
from torch_brs.synthesis.backends.choice import check_backend, choose_device
from torch_brs.targeting.findings import Findings


class Estimator(Options, Answers, Movable, BaseEstimator):
    fit: Callable[..., Any]

    def _analyses(self, stream: Stream, given: Mapping[str, Any]) -> list[Analysis]:
        """One for each outcome. ``given`` has the arguments of ``fit`` by name."""
        raise NotImplementedError

    def _checked_analyses(self, stream: Stream, given: Mapping[str, Any]) -> list[Analysis]:
        analyses = self._analyses(stream, given)
        for analysis in analyses:
            unused = unused_options(self.get_params(deep=False), analysis.recipe)
            analysis.study.notes.extend(unused)
        return analyses

    def _is_randomised(self, propensity: Any) -> bool:
        given = self.propensity_learners
        learners = [] if given is None else named("propensity_learners", given).values()
        return propensity is not None or any(isinstance(each, KnownPropensity) for each in learners)

    def _by_name(self, *table: Any, **arguments: Any) -> dict[str, Any]:
        """The arguments that ``fit`` would get, with its defaults."""
        parameters = signature(self.fit).parameters
        takes_any = any(each.kind is each.VAR_KEYWORD for each in parameters.values())
        if not takes_any and (unknown := [name for name in arguments if name not in parameters]):
            raise ValueError(f"{type(self).__name__}.fit takes no {listing(unknown)}. Remove it.")
        names = [name for name, each in parameters.items() if each.kind is not each.VAR_KEYWORD]
        return dict.fromkeys(names) | dict(zip(names, table)) | arguments

    def _fit_to(self, given: Mapping[str, Any]) -> Self:
        """``given`` has the local names of ``fit``."""
        given = {name: each for name, each in given.items() if name != "self"}
        stream = Stream.root(self.seed)
        earlier_notes = notes_on_reading(given["X"])
        with (
            progress.showing(self.progress),
            faults.explained("Nothing was estimated."),
            on_gpu.using(self.backend, self.strict) as fallbacks,
        ):
            device = choose_device(self.device, self.backend)
            check_backend(self.backend, device)
            with progress.stage(0.03, "Checking the data"):
                analyses = self._checked_analyses(stream, given)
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

"""The path from a table to the fit of a ``CurveQuestion``."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from inspect import Parameter, signature
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError
from sklearn.utils import estimator_html_repr

from torch_brs._support import faults, on_gpu, progress
from torch_brs._support.checks import listing, warn_of
from torch_brs._support.streams import Stream
from torch_brs.data.files.reading import notes_on_reading
from torch_brs.data.frames import take_named
from torch_brs.data.further import Further
from torch_brs.data.study import SAMPLING, Study, prepare
from torch_brs.diagnostics.randomisation import contradictions
from torch_brs.effects.curve_record import CurveRecord
from torch_brs.estimators.curve_result import CurveResult
from torch_brs.estimators.options import Options
from torch_brs.fitting.analysis import declared
from torch_brs.fitting.curves import Asked, fit_curves
from torch_brs.learners.readers import text_columns
from torch_brs.learners.registry import named
from torch_brs.learners.supplied import KnownPropensity, Predictions
from torch_brs.synthesis.backends.choice import check_backend, choose_device

LEARNERS = "outcome_learners", "propensity_learners", "observation_learners"


class CurveEstimator(Options, CurveResult, BaseEstimator):
    """It takes the options of ``BRSDR``, beside any of its own."""

    #: The arguments of ``fit`` that must be given, beside the outcome and the treatment.
    _needs: tuple[str, ...] = ()
    #: Whether a known propensity makes sense.
    _can_be_randomised = False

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

    def _read(self, given: Mapping[str, Any], seed: int) -> Asked:
        """``given`` has the arguments of ``fit``."""
        raise NotImplementedError

    def _known_propensity(self) -> Any:
        if self.propensity_learners is None:
            return None
        first, *others = named("propensity_learners", self.propensity_learners).values()
        is_alone = self._can_be_randomised and not others
        return first.probability if isinstance(first, KnownPropensity) and is_alone else None

    def _options(self) -> dict[str, Any]:
        """For its regressions. Those that make no sense for a curve are refused."""
        options = self.get_params(deep=False)
        if self._known_propensity() is not None:
            options["propensity_learners"] = None
        lists = [named(each, options[each]) for each in LEARNERS if options[each] is not None]
        refused = {
            "preset='paper'": self.preset == "paper",
            "folds=1": self.folds == 1,
            "missing='model'": self.missing == "model",
            "debias=True": self.debias,
            "representation=True": self.representation,
            "predictions made elsewhere": any(
                isinstance(each, Predictions) for own in lists for each in own.values()
            ),
        }
        if found := [name for name, is_given in refused.items() if is_given]:
            raise ValueError(
                f"{type(self).__name__} does not take {' or '.join(found)}, which only BRSDR does. "
                "Leave that out."
            )
        return options

    def _study(
        self,
        given: Mapping[str, Any],
        y: Any,
        arms: Any,
        further: Further,
        seed: int,
        **reading: Any,
    ) -> Study:
        return prepare(
            given["X"],
            y,
            arms,
            **{"family": "gaussian"}
            | {name: given[name] for name in (*SAMPLING, "inputs")}
            | reading,
            missing=self.missing,
            seed=seed,
            further=further,
            randomised=True,  # so that X may be None
            texts=text_columns(self._options()),
        )

    def _two_arms(
        self, given: Mapping[str, Any], y: Any, further: Further, seed: int
    ) -> tuple[Study, dict[str, np.ndarray]]:
        """The study, and its columns "treated" and any "known propensity"."""
        if given["propensity"] is not None and self.propensity_learners is not None:
            raise ValueError("With propensity= nothing is left for propensity_learners. Give one.")
        X, propensity = take_named(given["X"], given["propensity"])
        propensity = self._known_propensity() if propensity is None else propensity
        arms = given["treatment"]
        study = self._study({**given, "X": X}, y, arms, further, seed, treated=given["treated"])
        columns = {"treated": study.z == 1}
        if propensity is not None:
            table = declared(propensity, study)[0]
            columns["known propensity"] = table[1]
            study.notes.extend(contradictions(study, table))
        return study, columns

    def _asked(self, seed: int, *table: Any, **arguments: Any) -> Asked:
        """From what ``fit`` takes."""
        fit = signature(self.fit)  # type: ignore[attr-defined]
        if unknown := [name for name in arguments if name not in fit.parameters]:
            raise ValueError(f"{type(self).__name__}.fit takes no {listing(unknown)}. Remove it.")
        bound = fit.bind(*table, **arguments)
        bound.apply_defaults()
        given = dict(bound.arguments)
        needed = [*list(given)[1:3], *self._needs]
        if absent := [name for name in needed if given[name] is None]:
            raise ValueError(f"{type(self).__name__}.fit needs {listing(absent)}. Pass it by name.")
        self._options()
        return self._read(given, seed)

    def _fit_together(self, asked: Sequence[Asked], seeds: Sequence[int]) -> list[CurveRecord]:
        """With its options. Regressions that are alike are stacked, across the data sets too."""
        with on_gpu.using(self.backend, self.strict) as fallbacks:
            device = choose_device(self.device, self.backend)
            check_backend(self.backend, device)
            records = fit_curves(asked, list(map(Stream, seeds)), self._options(), device)
        for record in records:
            record.notes.extend(fallbacks)
        return records

    def _fit_to(self, given: Mapping[str, Any]) -> Self:
        """``given`` has the local names of ``fit``."""
        arguments = {name: each for name, each in given.items() if name != "self"}
        stream = Stream.root(self.seed)
        earlier_notes = notes_on_reading(arguments["X"])
        with progress.showing(self.progress), faults.explained("Nothing was estimated."):
            with progress.stage(0.03, "Checking the data"):
                asked = self._asked(stream.seed, **arguments)
            with progress.stage(0.97):
                (record,) = self._fit_together([asked], [stream.seed])
        self._set(record)
        self.seed_ = stream.seed
        self.n_ = int(record.kept.to_numpy().sum())
        new_notes = self.warnings_
        record.notes[:0] = earlier_notes  # ``read_table`` has warned of these already
        warn_of(new_notes)
        return self

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_stored")

    @property
    def _record(self) -> CurveRecord:
        if not self.__sklearn_is_fitted__():
            raise NotFittedError(f"This {type(self).__name__} is not fitted. Call fit first.")
        return self._stored

    def __repr__(self, N_CHAR_MAX: int = 700) -> str:
        settings = BaseEstimator.__repr__(self, N_CHAR_MAX)
        return f"{settings}\n{super().__repr__()}" if self.__sklearn_is_fitted__() else settings

    def _repr_html_(self) -> str:
        return super()._repr_html_() if self.__sklearn_is_fitted__() else estimator_html_repr(self)

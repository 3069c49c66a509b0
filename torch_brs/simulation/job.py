"""A study's settings, as a worker gets them."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from inspect import signature
from typing import Any

import cloudpickle
import torch

from torch_brs._support.checks import listing
from torch_brs._support.devices import CPU
from torch_brs._support.streams import Stream
from torch_brs.data.columns import as_labels, label
from torch_brs.data.frames import as_frame, as_series
from torch_brs.data.plain import Pattern
from torch_brs.data.study import Study, prepare
from torch_brs.estimators.brsdr import BRSDR
from torch_brs.estimators.question import QuestionEstimator
from torch_brs.fitting import pipeline
from torch_brs.fitting.recipe import make_recipe, takes_codes
from torch_brs.learners.readers import reads_inputs, text_columns
from torch_brs.simulation.batched import Batched, Drawn, Random
from torch_brs.simulation.catalog import CLASSICAL, USUAL_SINGLES, Design
from torch_brs.simulation.measures import USUAL_LEVEL
from torch_brs.simulation.sample import Sample, as_sample, estimands_of, truth_of

#: The options of ``BRSDR`` on which its fitted learners depend.
LEARNING = (
    "preset",
    "outcome_learners",
    "propensity_learners",
    "observation_learners",
    "metric",
    "folds",
    "repeats",
    "family",
    "missing",
    "backend",
    "strict",
    "representation",
    "fields",
    "winsorize",
)


def _identity(option: Any) -> Hashable:
    """Equal only for the very same learners, since other people's cannot be compared."""
    if isinstance(option, Mapping):
        return "dict", *((name, _identity(each)) for name, each in option.items())
    if isinstance(option, list | tuple):
        return "list", *map(_identity, option)
    if option is None or isinstance(option, str | int):
        return type(option).__name__, option
    return "object", id(option)


@dataclass(frozen=True)
class Job:
    """A method is a built-in name, options of ``BRSDR``, another estimator, or a function."""

    design: Design
    n: int
    methods: dict[str, Any]
    seed: int
    paper: dict[str, Any]  #: the options that the comparators and "brs-paper" share
    estimands: tuple[str, ...] | None = None  #: ``None`` for those of each sample's truth
    strict: bool = False
    level: float = USUAL_LEVEL
    #: By ``reading_of`` the options, the first data set, if the others need only a plain check.
    patterns: Mapping[Hashable, Pattern] = field(default_factory=dict)
    #: Likewise, the data sets of this batch that were read while the last one ran.
    read_ahead: Mapping[Hashable, dict[int, Study]] = field(default_factory=dict)

    def packed(self) -> bytes:
        """For another process. It holds the user's functions themselves, not their names."""
        return cloudpickle.dumps(self)

    def stream(self, replicate: int) -> Stream:
        return Stream(self.seed).child(replicate)

    def seed_of(self, replicate: int) -> int:
        """For an estimator's own fit."""
        return self.stream(replicate).child("fit").integer()

    def draw(self, replicate: int) -> Sample:
        if self.design.is_batched:
            return self.draw_together([replicate], CPU).samples()(0)
        rng = self.stream(replicate).child("data").generator()
        own = {"replicate": replicate} if self.design.takes_replicate else {}
        return as_sample(self.design.draw(self.n, rng, **own))

    def draw_together(self, replicates: Sequence[int], device: torch.device) -> Drawn:
        random = Random(Stream(self.seed).child("batched data"), replicates, device)
        return Drawn(self.design.draw(self.n, random), len(replicates))

    def random_for_methods(self, replicates: Sequence[int], device: torch.device) -> Random:
        return Random(Stream(self.seed).child("batched method"), replicates, device)

    def asked_of(self, sample: Sample) -> list[str]:
        """An estimand without a truth raises an error."""
        estimands = list(self.estimands or estimands_of(sample))
        for name in estimands:
            truth_of(sample, name)
        return estimands

    def kind(self, method: str) -> str:
        chosen = self.methods[method]
        if isinstance(chosen, QuestionEstimator):
            return "estimator"
        if isinstance(chosen, Batched):
            return "batched"
        if callable(chosen):
            return "function"
        return "classical" if chosen in CLASSICAL else "learners"

    @cached_property
    def may_be_cheap(self) -> bool:
        """Whether a replicate could take less time than the study's own work on it."""
        return all(self.kind(name) in ("function", "batched", "classical") for name in self.methods)

    @cached_property
    def pays_to_send(self) -> bool:
        """Whether it can go to other processes unasked, and would use their GPUs."""
        try:
            return not self.may_be_cheap and bool(self.packed())
        except Exception:  # it holds something that cannot be pickled
            return False

    def options(self, method: str) -> dict[str, Any]:
        chosen = self.methods[method]
        if isinstance(chosen, dict):
            return chosen
        if isinstance(chosen, QuestionEstimator):
            return chosen.get_params(deep=False)
        return self.paper if chosen in USUAL_SINGLES else self.paper | self.design.learners

    def use_of_kernels(self, method: str) -> tuple[str, bool]:
        """Its back end, and whether a fallback is an error. A whole fit adds its own settings."""
        options = self.options(method) if self.kind(method) == "learners" else self.paper
        return options["backend"], self.strict or options.get("strict", False)

    def synthesises(self, method: str) -> bool:
        return isinstance(self.methods[method], dict) or self.methods[method] == "brs-paper"

    def runs_other_code(self, method: str) -> bool:
        """Whether an estimator has learners, a metric or a question from outside the package."""
        if self.kind(method) == "classical" or isinstance(self.methods[method], str):
            return False
        chosen = self.methods[method]
        is_ours = isinstance(chosen, dict) or type(chosen).__module__.startswith("torch_brs.")
        options = self.options(method)
        return not (is_ours and make_recipe(options, self.n, 1).all_our_own)

    @property
    def options_with_learners(self) -> list[dict[str, Any]]:
        """Of each synthesis, and of each group of comparators."""
        leaders = [names[0] for names in self.groups() if self.kind(names[0]) == "learners"]
        names = dict.fromkeys([*leaders, *filter(self.synthesises, self.methods)])
        return list(map(self.options, names))

    @property
    def is_all_our_own(self) -> bool:
        """Whether no method runs other people's code, which may not be safe beside a thread."""
        kinds = {name: self.kind(name) for name in self.methods}
        return not any(
            k in ("function", "batched") or self.runs_other_code(name) for name, k in kinds.items()
        )

    def compile_ahead(self, device: torch.device) -> None:
        for name in filter(self.synthesises, self.methods):
            pipeline.compile_ahead(make_recipe(self.options(name), self.n, 1), device)

    def groups(self) -> list[list[str]]:
        """The methods, with those that can share their learners together."""
        found: dict[Hashable, list[str]] = defaultdict(list)
        for name, method in self.methods.items():
            key: Hashable = name
            if isinstance(method, dict):
                options = BRSDR().get_params(deep=False) | method
                key = tuple(_identity(options[each]) for each in LEARNING)
            elif self.kind(name) == "learners":
                key = method in USUAL_SINGLES and bool(self.design.third_models)
            found[key].append(name)
        return list(found.values())


def _control(sample: Sample) -> str | None:
    """The one arm that a truth by arm leaves out."""
    by_arm = [
        each for k, each in sample._truths.items() if isinstance(each, Mapping) and k != "mean"
    ]
    if not by_arm:
        return None
    treatment = sample.treatment
    treatment = as_frame(sample.X)[treatment] if isinstance(treatment, str) else treatment
    arms = set(as_labels(as_series("treatment", treatment)).cat.categories)
    spare = arms - set(map(label, by_arm[0]))
    if len(spare) != 1:
        raise ValueError(
            f"The truth must have an effect for every arm but the control. It has "
            f"{listing(by_arm[0])}, and the arms are {listing(sorted(arms))}."
        )
    return spare.pop()


def arguments_of(sample: Sample, options: Mapping[str, Any]) -> dict[str, Any]:
    """Those of ``fit``. A method whose learners read no inputs is compared on the table alone."""
    arguments = dict(sample.arguments)
    if sample.X is not None and not reads_inputs(options):
        arguments.pop("inputs", None)
    if not arguments.keys() & {"control", "treated"}:
        arguments["control"] = _control(sample)
    arguments.pop("instrument", None)  # which the arms' question has no use for
    arguments.pop("offered", None)
    if unknown := sorted(arguments.keys() - signature(BRSDR.fit).parameters.keys()):
        raise ValueError(f"fit takes no {listing(unknown)}. Check the Sample, or use its extras.")
    return arguments


def reading_of(options: Mapping[str, Any]) -> tuple[tuple[str, Any], ...]:
    """The arguments of ``prepare`` that follow from ``BRSDR``'s options."""
    winsorize = options.get("winsorize")
    reading = {
        "family": options.get("family", "auto"),
        "missing": options.get("missing", "impute"),
        "texts": tuple(text_columns(options)),
        "takes_codes": takes_codes(options),
        "winsorize": tuple(winsorize) if isinstance(winsorize, list) else winsorize,
    }
    return tuple(reading.items())


def study_of(sample: Sample, options: Mapping[str, Any]) -> Study:
    arguments = arguments_of(sample, options)
    arguments.pop("propensity", None)  # which the comparators learn for themselves
    reading = dict(reading_of(options))
    study = prepare(sample.X, sample.y, sample.treatment, **arguments, **reading)
    if study.arms.several and not any(
        isinstance(each, Mapping) for each in sample._truths.values()
    ):
        raise ValueError("With several arms, the truth is a dict of effects against the control.")
    return study

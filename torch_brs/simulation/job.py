"""Run a batch of replicates: what one worker does."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_brs._support.process import processor_time
from torch_brs._support.streams import Stream
from torch_brs._support.tensors import to_numpy
from torch_brs.data.batch import stack
from torch_brs.data.study import Study, prepare
from torch_brs.diagnostics.convergence import wild_draw_warnings
from torch_brs.effects.baselines import comparators, plug_in
from torch_brs.effects.bootstrap import Bootstrap
from torch_brs.effects.scores import count_clipped
from torch_brs.fitting import pipeline
from torch_brs.fitting.recipe import Recipe, make_recipe
from torch_brs.simulation.catalog import USUAL_SINGLES, Design
from torch_brs.simulation.designs import Sample

Row = dict[str, Any]
#: The comparators clip their propensities here. Unclipped, one unit can decide a whole study.
BASELINE_CLIP = 0.01
BASELINE_DRAWS = 1500


@dataclass(frozen=True)
class Job:
    """A study's settings.

    A method is the name of a comparator or "brs-paper", options of ``BRSDR``, or a function.
    """

    design: Design
    n: int
    methods: dict[str, str | dict[str, Any] | Callable[..., Any]]
    seed: int
    paper: dict[str, Any]  #: the options that the comparators and "brs-paper" share

    def stream(self, replicate: int) -> Stream:
        return Stream(self.seed).child(replicate)

    def draw(self, replicate: int) -> Sample:
        drawn = self.design.draw(self.n, self.stream(replicate).child("data").generator())
        try:
            sample = Sample(**drawn) if isinstance(drawn, Mapping) else Sample(*drawn)
            sample = sample._replace(truth=float(sample.truth))
        except (TypeError, ValueError):
            raise ValueError("A design must return (X, y, treatment, the true effect).") from None
        if not math.isfinite(sample.truth):
            raise ValueError("The design's true effect is not finite.")
        return sample

    def options(self, method: str) -> dict[str, Any]:
        chosen = self.methods[method]
        if isinstance(chosen, dict):
            return chosen
        return self.paper if chosen in USUAL_SINGLES else self.paper | self.design.learners

    def groups(self) -> list[list[str]]:
        """The methods, with those that can share their learners together."""
        found: dict[Any, list[str]] = defaultdict(list)
        for name, method in self.methods.items():
            usual = method in USUAL_SINGLES and bool(self.design.learners)
            found[usual if isinstance(method, str) else name].append(name)
        return list(found.values())


def study_of(sample: Sample, options: Mapping[str, Any]) -> Study:
    reading = {name: options[name] for name in ("family", "missing") if name in options}
    return prepare(*sample[:3], **reading)


def _rows(estimate: Tensor, draws: Tensor, clipped: Tensor) -> list[Row]:
    bounds = draws.quantile(draws.new_tensor([0.025, 0.975]), dim=1)
    columns = (t.tolist() for t in (estimate, *bounds, clipped))
    return [dict(zip(("estimate", "lower", "upper", "clipped"), row)) for row in zip(*columns)]


class _Group:
    """Studies of one shape under one set of options. Their methods share the learners."""

    def __init__(
        self, studies: list[Study], streams: list[Stream], options: Mapping[str, Any], device: Any
    ) -> None:
        self.batch = stack(studies, streams, device)
        self.studies = studies
        self.recipe: Recipe = make_recipe(options, *studies[0].values.shape)
        self.notes: list[str] = []

    @cached_property
    def learned(self) -> pipeline.Learned:
        return pipeline.learn(self.batch, self.recipe, self.notes)

    @cached_property
    def comparators(self) -> dict[str, list[Row]]:
        batch = self.batch
        found = comparators(self.learned.outcome, self.learned.propensity, batch)
        bootstrap = Bootstrap(batch.streams, 1, batch.weight, batch.cluster)
        estimates, draws = plug_in(
            "ate",
            found.values(),
            batch.y,
            batch.z,
            batch.weight,
            BASELINE_CLIP,
            bootstrap,
            BASELINE_DRAWS,
        )
        return {
            name.lower(): _rows(
                estimates[:, k] * batch.scale[:, 0],
                draws[..., k] * batch.scale,
                count_clipped(nuisance.propensity, BASELINE_CLIP),
            )
            for k, (name, nuisance) in enumerate(found.items())
        }

    def run(self, method: Any) -> list[Row]:
        notes = [study.notes.copy() for study in self.studies]
        if isinstance(method, dict) or method == "brs-paper":
            effects = pipeline.draw_effects(self.batch, self.recipe, self.learned)[0]
            draws = effects.draws("ate").flatten(1)
            rows = _rows(
                draws.mean(1), draws, count_clipped(effects.means().propensity, self.recipe.clip)
            )
            for own, values in zip(notes, to_numpy(draws)):
                own += wild_draw_warnings({"ate": values})
        elif method in self.comparators:
            rows = self.comparators[method]
        else:
            raise ValueError(" ".join(self.notes))
        texts = (" ".join(own + self.notes) or None for own in notes)
        return [row | {"warnings": text} for row, text in zip(rows, texts)]


def _failure(error: BaseException) -> Row:
    return {"error": f"{type(error).__name__}: {error}"}


def _call(function: Callable[..., Any], sample: Sample) -> Row:
    """A user's method, on its own copy of the data."""
    result = function(*(part.copy() if hasattr(part, "copy") else part for part in sample[:3]))
    numbers = np.atleast_1d(np.asarray(result, float)).tolist()
    if len(numbers) not in (1, 3):
        raise ValueError("A method must return an estimate, or (estimate, lower, upper).")
    return dict(zip(("estimate", "lower", "upper"), numbers))


def _run_group(
    job: Job, methods: list[str], studies: dict[int, Study], device: torch.device
) -> dict[tuple[int, str], Row]:
    """Run the studies together. If that fails, run each alone, so that only the guilty fail."""
    results: dict[tuple[int, str], Row] = {}
    group = None
    for method in methods:
        try:
            streams = [job.stream(replicate) for replicate in studies]
            group = group or _Group(list(studies.values()), streams, job.options(method), device)
            rows = group.run(job.methods[method])
        except Exception as error:
            if len(studies) > 1:
                break
            rows = [_failure(error)]
        results |= {(replicate, method): row for replicate, row in zip(studies, rows)}
    else:
        return results
    for replicate, study in studies.items():
        results |= _run_group(job, methods[methods.index(method) :], {replicate: study}, device)
    return results


def _estimate(
    job: Job, methods: list[str], samples: dict[int, Sample], device: torch.device
) -> dict[tuple[int, str], Row]:
    """Run methods that share their options, or one function."""
    results: dict[tuple[int, str], Row] = {}
    shapes: dict[Any, dict[int, Study]] = defaultdict(dict)
    for replicate, sample in samples.items():
        try:
            if callable(function := job.methods[methods[0]]):
                results[replicate, methods[0]] = _call(function, sample)
            else:
                study = study_of(sample, job.options(methods[0]))
                shapes[study.values.shape, study.family][replicate] = study
        except Exception as error:
            results |= {(replicate, method): _failure(error) for method in methods}
    for studies in shapes.values():
        results |= _run_group(job, methods, studies, device)
    return results


def failed_rows(job: Job, replicate: int, error: BaseException) -> list[Row]:
    return [{"replicate": replicate, "method": name} | _failure(error) for name in job.methods]


def _batch_rows(job: Job, replicates: Sequence[int], device: torch.device) -> list[Row]:
    samples = {}
    rows = []
    for replicate in replicates:
        try:
            samples[replicate] = job.draw(replicate)
        except Exception as error:
            rows += failed_rows(job, replicate, error)
    for methods in job.groups():
        for (replicate, method), row in _estimate(job, methods, samples, device).items():
            if not all(math.isfinite(row.get(key, 0)) for key in ("estimate", "lower", "upper")):
                row = _failure(ArithmeticError("the estimate or its interval is not finite"))
            rows.append(
                {"replicate": replicate, "method": method, "truth": samples[replicate].truth} | row
            )
    return rows


def run_batch(job: Job, replicates: Sequence[int], device: torch.device) -> tuple[list[Row], float]:
    """A row for each replicate and method, and the processor seconds that they took."""
    with processor_time() as spent:
        rows = _batch_rows(job, replicates, device)
    return rows, spent.seconds

"""Run a batch of replicates: what one worker does."""

from __future__ import annotations

import gc
import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch

from torch_brs._support import faults
from torch_brs._support.checks import listing
from torch_brs._support.process import processor_time
from torch_brs._support.streams import Stream
from torch_brs._support.threads import side_by_side
from torch_brs.data.columns import as_labels, label
from torch_brs.data.frames import as_frame, as_series
from torch_brs.data.study import Study, prepare
from torch_brs.fitting import pipeline
from torch_brs.fitting.recipe import make_recipe
from torch_brs.learners.readers import reads_inputs
from torch_brs.simulation.catalog import USUAL_SINGLES, Design
from torch_brs.simulation.checksums import checksums
from torch_brs.simulation.drawn import Drawn, checked
from torch_brs.simulation.methods import SharedLearners, call
from torch_brs.simulation.store import Row

#: Rows by replicate and method.
Results = dict[tuple[int, str], list[Row]]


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

    def draw(self, replicate: int) -> Drawn:
        return checked(self.design.draw(self.n, self.stream(replicate).child("data").generator()))

    def options(self, method: str) -> dict[str, Any]:
        chosen = self.methods[method]
        if isinstance(chosen, dict):
            return chosen
        return self.paper if chosen in USUAL_SINGLES else self.paper | self.design.learners

    def compile_ahead(self, device: torch.device) -> None:
        for name, method in self.methods.items():
            if isinstance(method, dict) or method == "brs-paper":
                pipeline.compile_ahead(make_recipe(self.options(name), self.n, 1), device)

    def groups(self) -> list[list[str]]:
        """The methods, with those that can share their learners together."""
        found: dict[Any, list[str]] = defaultdict(list)
        for name, method in self.methods.items():
            usual = method in USUAL_SINGLES and bool(self.design.third_models)
            found[usual if isinstance(method, str) else name].append(name)
        return list(found.values())


def _control(sample: Drawn) -> str | None:
    """The one arm that a truth by arm leaves out."""
    if not isinstance(sample.truth, Mapping):
        return None
    treatment = sample.treatment
    treatment = as_frame(sample.X)[treatment] if isinstance(treatment, str) else treatment
    arms = set(as_labels(as_series("treatment", treatment)).cat.categories)
    spare = arms - set(map(label, sample.truth))
    if len(spare) != 1:
        raise ValueError(
            f"The truth must have an effect for every arm but the control. It has "
            f"{listing(sample.truth)}, and the arms are {listing(sorted(arms))}."
        )
    return spare.pop()


def study_of(sample: Drawn, options: Mapping[str, Any]) -> Study:
    """A method whose learners read no inputs is compared on the table alone."""
    reading = {name: options[name] for name in ("family", "missing") if name in options}
    inputs = sample.inputs if sample.X is None or reads_inputs(options) else None
    study = prepare(*sample[:3], control=_control(sample), inputs=inputs, **reading)
    if study.arms.several and not isinstance(sample.truth, Mapping):
        raise ValueError("With several arms, the truth is a dict of effects against the control.")
    return study


def _failure(error: BaseException) -> list[Row]:
    return [{"error": faults.describe(error)}]


def _try_together(
    job: Job, methods: list[str], studies: dict[int, Study], device: torch.device
) -> tuple[Results, list[str]]:
    """The results, and the methods that are left because several studies failed together."""
    results: Results = {}
    streams = [job.stream(replicate) for replicate in studies]
    shared = None
    for number, method in enumerate(methods):
        try:
            options = job.options(method)
            shared = shared or SharedLearners(list(studies.values()), streams, options, device)
            found = shared.run(job.methods[method])
        except Exception as error:
            if len(studies) == 1 or not faults.lacks_memory(faults.describe(error)):
                faults.raise_if_of_the_machine(error)
            if len(studies) > 1:
                return results, methods[number:]
            found = [_failure(error)]
        results |= {(replicate, method): rows for replicate, rows in zip(studies, found)}
    return results, []


def _run_together(
    job: Job, methods: list[str], studies: dict[int, Study], device: torch.device
) -> Results:
    """If they fail together, run each half apart: until they fit, or only the guilty fail."""
    results, left = _try_together(job, methods, studies, device)
    if left:
        gc.collect()  # the failed attempt's tensors may hang in a cycle with its traceback
        pairs = list(studies.items())
        for half in (pairs[: len(pairs) // 2], pairs[len(pairs) // 2 :]):
            results |= _run_together(job, left, dict(half), device)
    return results


def _estimate(
    job: Job, methods: list[str], samples: dict[int, Drawn], device: torch.device
) -> Results:
    """Run methods that share their options, or one function."""
    results: Results = {}
    shapes: dict[Hashable, dict[int, Study]] = defaultdict(dict)
    first = job.methods[methods[0]]
    for replicate, sample in samples.items():
        try:
            if callable(first):
                results[replicate, methods[0]] = call(first, sample)
            else:
                study = study_of(sample, job.options(methods[0]))
                shapes[study.shape][replicate] = study
        except Exception as error:
            faults.raise_if_of_the_machine(error)
            results |= {(replicate, method): _failure(error) for method in methods}
    for studies in shapes.values():
        results |= _run_together(job, methods, studies, device)
    return results


def _share_out(
    job: Job, methods: list[str], samples: dict[int, Drawn], device: torch.device
) -> Results:
    """Give each of the CPU's threads its own data sets, which beats sharing each operation.

    Other people's code is never run so, as it may not be safe on threads.
    """
    threads = min(torch.get_num_threads(), len(samples))
    if device.type != "cpu" or threads < 2 or callable(job.methods[methods[0]]):
        return _estimate(job, methods, samples, device)
    if not make_recipe(job.options(methods[0]), job.n, 1).all_our_own:
        return _estimate(job, methods, samples, device)
    parts = [dict(list(samples.items())[k::threads]) for k in range(threads)]
    found = side_by_side([partial(_estimate, job, methods, part, device) for part in parts])
    return {key: rows for results in found for key, rows in results.items()}


def _is_an_answer(row: Row) -> bool:
    """An interval may be unbounded, as that of a method that cannot tell is."""
    bounds = [row.get(key, 0) for key in ("lower", "upper")]
    return math.isfinite(row.get("estimate", 0)) and not any(map(math.isnan, bounds))


def _beside_truth(rows: list[Row], truth: Any) -> list[Row]:
    """A row for each true effect. Only a truth by arm gives the rows an ``arm``."""
    if not all(map(_is_an_answer, rows)):
        rows = _failure(ArithmeticError("the estimate is not finite, or its interval is undefined"))
    if not isinstance(truth, Mapping):
        return [{"truth": truth} | {key: each for key, each in rows[0].items() if key != "arm"}]
    by_arm = {label(row["arm"]): row for row in rows if "arm" in row}
    absent = rows[0] if "error" in rows[0] else _failure(LookupError("no estimate for this arm"))[0]
    return [
        by_arm.get(label(arm), absent) | {"arm": arm, "truth": effect}
        for arm, effect in truth.items()
    ]


def failed_rows(job: Job, replicate: int, error: BaseException) -> list[Row]:
    return [{"replicate": replicate, "method": name} | _failure(error)[0] for name in job.methods]


def _batch_rows(job: Job, replicates: Sequence[int], device: torch.device) -> list[Row]:
    samples = {}
    rows = []
    for replicate in replicates:
        try:
            samples[replicate] = job.draw(replicate)
        except Exception as error:
            faults.raise_if_of_the_machine(error)
            rows += failed_rows(job, replicate, error)
    sums = {replicate: checksums(sample) for replicate, sample in samples.items()}
    for methods in job.groups():
        for (replicate, method), found in _share_out(job, methods, samples, device).items():
            key = {"replicate": replicate, "method": method}
            rows += [key | row for row in _beside_truth(found, samples[replicate].truth)]
    for row in rows:
        if row["replicate"] in sums:  # a replicate's first row keeps them
            row["checksums"] = sums.pop(row["replicate"])
    return rows


def run_batch(job: Job, replicates: Sequence[int], device: torch.device) -> tuple[list[Row], float]:
    """The rows of every replicate and method, and the processor seconds that they took."""
    with processor_time() as spent:
        rows = _batch_rows(job, replicates, device)
    return rows, spent.seconds

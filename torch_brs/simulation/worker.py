"""Run a batch of replicates: what one worker does."""

from __future__ import annotations

import gc
import time
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any, NamedTuple

import cloudpickle
import torch
from joblib import cpu_count
from sklearn.base import clone

from torch_brs._support import faults, on_gpu
from torch_brs._support.process import leaving_no_trace, processor_time
from torch_brs._support.streams import Stream
from torch_brs._support.threads import all_threads, side_by_side
from torch_brs.estimators.brsdr import BRSDR
from torch_brs.estimators.result import result_of
from torch_brs.fitting.analysis import Analysis
from torch_brs.fitting.recipe import make_recipe
from torch_brs.fitting.stack import Stack
from torch_brs.simulation import batched_methods, classical
from torch_brs.simulation.answers import beside_truth, failure, with_notes
from torch_brs.simulation.batched import Drawn, Random
from torch_brs.simulation.batched_methods import Given
from torch_brs.simulation.checksums import Checksums, checksums
from torch_brs.simulation.classical_data import Arrays, arrays_of, on_the_device, stacked
from torch_brs.simulation.job import Job, arguments_of, study_of
from torch_brs.simulation.methods import SharedLearners, is_of_a_group
from torch_brs.simulation.one_by_one import (
    CONDITIONAL,
    ask,
    call,
    further_parameters,
    points_of_the_curve,
    without_warnings,
)
from torch_brs.simulation.reading import plain_studies
from torch_brs.simulation.sample import Sample
from torch_brs.simulation.store import Row
from torch_brs.synthesis.backends.choice import choose_device

#: Rows by replicate and method.
Results = dict[tuple[int, str], list[Row]]
#: From a method's name to each data set's rows.
Run = Callable[[str], list[list[Row]]]
#: So many first replicates get checksums, and then the first of each batch.
CHECKSUMMED = 16


def _try_together(
    methods: list[str], data: dict[int, Any], start: Callable[[dict[int, Any]], Run]
) -> tuple[Results, list[str]]:
    """The results, and the methods that are left because several data sets failed together."""
    results: Results = {}
    run = None
    for number, method in enumerate(methods):
        try:
            run = run or start(data)
            found = run(method)
        except Exception as error:
            if len(data) == 1 or not faults.lacks_memory(faults.describe(error)):
                faults.raise_if_of_the_machine(error)
            if len(data) > 1:
                return results, methods[number:]
            found = [[failure(error)]]
        results |= {(replicate, method): rows for replicate, rows in zip(data, found)}
    return results, []


def _run_together(
    methods: list[str], data: dict[int, Any], start: Callable[[dict[int, Any]], Run]
) -> Results:
    """If they fail together, run each half apart: until they fit, or only the guilty fail."""
    results, left = _try_together(methods, data, start)
    if left:
        gc.collect()  # the failed attempt's tensors may hang in a cycle with its traceback
        pairs = list(data.items())
        for half in (pairs[: len(pairs) // 2], pairs[len(pairs) // 2 :]):
            results |= _run_together(left, dict(half), start)
    return results


def _each(
    methods: list[str], samples: dict[int, Sample], work: Callable[[int, Sample], Any]
) -> tuple[dict[int, Any], Results]:
    """What ``work`` gives for each replicate, and where it fails, the ``methods``' failures."""
    found = {}
    failed: Results = {}
    for replicate, sample in samples.items():
        try:
            found[replicate] = work(replicate, sample)
        except Exception as error:
            faults.raise_if_of_the_machine(error)
            failed |= {(replicate, method): [failure(error)] for method in methods}
    return found, failed


def _one_by_one(
    method: str, samples: dict[int, Sample], work: Callable[[int, Sample], list[Row]]
) -> Results:
    found, failed = _each([method], samples, work)
    return failed | {(replicate, method): rows for replicate, rows in found.items()}


def _run_by_shape(
    methods: list[str],
    samples: dict[int, Sample],
    read: Callable[[int, Sample], Any],
    start: Callable[[dict[int, Any]], Run],
) -> Results:
    """Run together the data sets that have one ``shape`` once they are ``read``."""
    data, results = _each(methods, samples, read)
    alike: dict[Hashable, dict[int, Any]] = defaultdict(dict)
    for replicate, each in data.items():
        alike[each.shape][replicate] = each
    for group in alike.values():
        results |= _run_together(methods, group, start)
    return results


def _with_learners(
    job: Job,
    methods: list[str],
    estimands: list[str],
    samples: dict[int, Sample],
    device: torch.device,
) -> Results:
    options = job.options(methods[0])
    plain = plain_studies(job, options, samples)

    def read(replicate: int, sample: Sample) -> Analysis:
        study = plain.get(replicate) or study_of(sample, options)
        return Analysis.of(study, job.stream(replicate), options)

    def start(analyses: dict[int, Analysis]) -> Run:
        own_samples = [samples[replicate] for replicate in analyses]
        shared = SharedLearners(list(analyses.values()), own_samples, estimands, job.level, device)
        return lambda method: shared.run(job.methods[method], job.options(method))

    return _run_by_shape(methods, samples, read, start)


def _estimator(job: Job, method: str, sample: Sample) -> tuple[Any, dict[str, Any]]:
    """With the further arguments of its ``fit``."""
    if job.kind(method) != "learners":
        return job.methods[method], sample.arguments
    return BRSDR(**job.options(method)), arguments_of(sample, job.options(method))


def _stacked_fits(
    job: Job,
    methods: list[str],
    estimands: list[str],
    samples: dict[int, Sample],
    device: torch.device,
) -> Results:
    """Of one method, whose question is an experiment's or its own."""
    (method,) = methods

    def read(replicate: int, sample: Sample) -> Analysis:
        estimator, arguments = _estimator(job, method, sample)
        given = estimator._by_name(sample.X, sample.y, sample.treatment, **arguments)
        analysis, *others = estimator._checked_analyses(Stream(job.seed_of(replicate)), given)
        if others:
            raise ValueError("A study scores one outcome, and this data set has several. Keep one.")
        return analysis

    def start(analyses: dict[int, Analysis]) -> Run:
        listed = list(analyses.values())
        fits = Stack(listed, device).fit(
            listed,
            by_group=any(map(is_of_a_group, estimands)),
            points=points_of_the_curve(estimands),
        )
        results = [result_of(fit.record) for fit in fits]
        pairs = list(zip(results, map(samples.__getitem__, analyses)))
        return lambda _: [ask(result, sample, estimands, job.level) for result, sample in pairs]

    return _run_by_shape(methods, samples, read, start)


def _share_out(
    run: Callable[..., Results],
    job: Job,
    methods: list[str],
    estimands: list[str],
    samples: dict[int, Sample],
    device: torch.device,
) -> Results:
    """Give each of the CPU's threads its own data sets, which beats sharing each operation.

    Other people's code is never run so, as it may not be safe on threads.
    """
    work = partial(run, job, methods, estimands, device=device)
    threads = min(torch.get_num_threads(), len(samples))
    ours = all(make_recipe(job.options(name), job.n, 1).all_our_own for name in methods)
    if device.type != "cpu" or threads < 2 or not ours:
        return work(samples)
    parts = [dict(list(samples.items())[k::threads]) for k in range(threads)]
    found = side_by_side([partial(work, part) for part in parts])
    return {key: rows for results in found for key, rows in results.items()}


def _whole_fits(
    job: Job, method: str, estimands: list[str], samples: dict[int, Sample], device: torch.device
) -> Results:
    def work(replicate: int, sample: Sample) -> list[Row]:
        estimator, arguments = _estimator(job, method, sample)
        seed = job.seed_of(replicate)
        own = clone(estimator).set_params(seed=seed, device=device, progress=False)
        with without_warnings():
            own.fit(sample.X, sample.y, sample.treatment, **arguments)
        return ask(own, sample, estimands, job.level)

    return _one_by_one(method, samples, work)


def _classical(
    job: Job, method: str, estimands: list[str], samples: dict[int, Sample], device: torch.device
) -> Results:
    name = job.methods[method]

    def start(data: dict[int, Arrays]) -> Run:
        tensors = stacked(list(data.values()), device)
        return lambda _: classical.estimate(name, tensors, estimands, job.level)

    return _run_by_shape([method], samples, lambda _, sample: arrays_of(sample, name), start)


def _batched(
    job: Job, method: str, estimands: list[str], samples: dict[int, Sample], device: torch.device
) -> Results:
    function = job.methods[method]

    def start(data: dict[int, Given]) -> Run:
        parts = batched_methods.stacked([each.arrays for each in data.values()], device)
        random = job.random_for_methods(list(data), device)
        own = [samples[replicate] for replicate in data]
        return lambda _: batched_methods.call(function, parts, random, own, estimands, job.level)

    return _run_by_shape([method], samples, lambda _, sample: Given.of(function, sample), start)


def _estimate(
    job: Job,
    methods: list[str],
    estimands: list[str],
    samples: dict[int, Sample],
    device: torch.device,
) -> Results:
    """Run methods that share their learners, or one of another kind."""
    first = methods[0]
    if job.kind(first) == "function":
        function = partial(call, job.methods[first], further_parameters(job.methods[first]))

        def work(replicate: int, sample: Sample) -> list[Row]:
            return function(sample, estimands, job.stream(replicate).child("method"), job.level)

        return _one_by_one(first, samples, work)
    if job.kind(first) == "batched":
        return _batched(job, first, estimands, samples, device)
    if job.kind(first) == "estimator":
        if type(job.methods[first]).fit.__module__.startswith("torch_brs."):
            return _share_out(_stacked_fits, job, methods, estimands, samples, device)
        return _whole_fits(job, first, estimands, samples, device)  # its own fit may do anything
    if job.kind(first) == "classical":
        return _classical(job, first, estimands, samples, device)
    results: Results = {(replicate, method): [] for replicate in samples for method in methods}

    def add(found: Results, asked: list[str]) -> None:
        for key, rows in found.items():
            failed = rows and "estimand" not in rows[0]
            results[key] += [rows[0] | {"estimand": name} for name in asked] if failed else rows

    conditional = [name for name in estimands if name in CONDITIONAL]
    averages = [name for name in estimands if name not in CONDITIONAL]
    randomised = any("propensity" in sample.arguments for sample in samples.values())
    together = [name for name in methods if not (randomised and job.synthesises(name))]
    if averages and together:
        add(_share_out(_with_learners, job, together, averages, samples, device), averages)
    for method in filter(job.synthesises, methods):
        if averages and randomised:
            add(_share_out(_stacked_fits, job, [method], averages, samples, device), averages)
        if conditional:
            add(_whole_fits(job, method, conditional, samples, device), conditional)
    return results


def failed_rows(job: Job, replicate: int, error: BaseException) -> list[Row]:
    return [{"replicate": replicate, "method": name} | failure(error) for name in job.methods]


def _is_checksummed(replicate: int, is_first: bool) -> bool:
    return is_first or replicate < CHECKSUMMED


def _answers_on_the_device(
    job: Job, method: str, drawn: Drawn, truths: list[Sample], random: Random
) -> list[list[Row]] | None:
    chosen, estimands = job.methods[method], job.asked_of(truths[0])
    if job.kind(method) == "classical":
        data = on_the_device(drawn, chosen)
        return data and classical.estimate(chosen, data, estimands, job.level)
    if (parts := batched_methods.on_the_device(chosen, drawn)) is None:
        return None
    return batched_methods.call(chosen, parts, random, truths, estimands, job.level)


def _rows_on_the_device(
    job: Job, drawn: Drawn, replicates: Sequence[int], device: torch.device
) -> list[Row] | None:
    """If all the methods are plain or batched, only their answers and the truths go to the host."""
    if any(job.kind(method) not in ("classical", "batched") for method in job.methods):
        return None
    truths = list(map(drawn.samples(with_data=False), range(len(replicates))))
    estimands = job.asked_of(truths[0])
    rows = []
    for method in job.methods:
        began = time.perf_counter()
        random = job.random_for_methods(replicates, device)
        if (answers := _answers_on_the_device(job, method, drawn, truths, random)) is None:
            return None
        seconds = (time.perf_counter() - began) / len(replicates)
        for replicate, found, truth in zip(replicates, answers, truths):
            key = {"replicate": replicate, "method": method, "processor_seconds": seconds}
            rows += [key | row for row in beside_truth(found, truth, estimands)]
    checked = [k for k in replicates if _is_checksummed(k, k == replicates[0])]
    return _with_checksums(rows, {k: checksums(job.draw(k)) for k in checked})


def _with_checksums(rows: list[Row], sums: dict[int, Checksums]) -> list[Row]:
    for row in rows:
        if row["replicate"] in sums:  # a replicate's first row keeps them
            row["checksums"] = sums.pop(row["replicate"])
    return rows


def _batch_rows(job: Job, replicates: Sequence[int], device: torch.device) -> list[Row]:
    """Their ``processor_seconds`` are still those of the clock."""
    if not job.design.is_batched:
        return _rows_on_the_host(job, draw_on_the_host(job, replicates, job.draw), device)
    try:
        drawn = job.draw_together(replicates, device)
    except Exception as error:
        if len(replicates) == 1 or not faults.lacks_memory(faults.describe(error)):
            faults.raise_if_of_the_machine(error)
        if len(replicates) == 1:
            return failed_rows(job, replicates[0], error)
        halves = replicates[: len(replicates) // 2], replicates[len(replicates) // 2 :]
        return [row for half in halves for row in _batch_rows(job, half, device)]
    try:
        if rows := _rows_on_the_device(job, drawn, replicates, device):
            return rows
    except Exception as error:  # on the host, each data set is judged alone
        if not faults.lacks_memory(faults.describe(error)):
            faults.raise_if_of_the_machine(error)
    sample_at = drawn.samples()
    place = {replicate: k for k, replicate in enumerate(replicates)}
    on_the_host = draw_on_the_host(job, replicates, lambda k: sample_at(place[k]))
    return _rows_on_the_host(job, on_the_host, device)


class OnTheHost(NamedTuple):
    """A batch's data sets."""

    samples: dict[int, Sample]
    estimands: dict[int, tuple[str, ...]]
    sums: dict[int, Checksums]
    failures: list[Row]


def draw_on_the_host(
    job: Job, replicates: Sequence[int], draw: Callable[[int], Sample]
) -> OnTheHost:
    drawn = OnTheHost({}, {}, {}, [])
    for replicate in replicates:
        try:
            sample = draw(replicate)
            drawn.estimands[replicate] = tuple(job.asked_of(sample))
            if _is_checksummed(replicate, not drawn.sums):
                drawn.sums[replicate] = checksums(sample)
            drawn.samples[replicate] = sample
        except Exception as error:
            faults.raise_if_of_the_machine(error)
            drawn.failures.extend(failed_rows(job, replicate, error))
    return drawn


def _rows_on_the_host(job: Job, drawn: OnTheHost, device: torch.device) -> list[Row]:
    by_estimands: dict[tuple[str, ...], dict[int, Sample]] = defaultdict(dict)
    for replicate, sample in drawn.samples.items():
        by_estimands[drawn.estimands[replicate]][replicate] = sample
    rows = list(drawn.failures)
    for estimands, samples in by_estimands.items():
        for methods in job.groups():
            began = time.perf_counter()
            with on_gpu.using(*job.use_of_kernels(methods[0])) as fallbacks:
                results = _estimate(job, methods, list(estimands), samples, device)
            seconds = (time.perf_counter() - began) / len(results)
            for (replicate, method), found in results.items():
                key = {"replicate": replicate, "method": method, "processor_seconds": seconds}
                answers = beside_truth(found, samples[replicate], estimands)
                rows += [key | with_notes(row, fallbacks) for row in answers]
    return _with_checksums(rows, drawn.sums)


def run_batch(
    job: Job,
    replicates: Sequence[int],
    device: Any,
    card: str = "cuda",
    drawn: OnTheHost | None = None,
) -> tuple[list[Row], float]:
    """The rows of every replicate and method, and the processor seconds that they took.

    ``card`` is the GPU that the ``device`` "auto" tries. The data sets may have been ``drawn``.
    """
    backend = job.paper["backend"]
    began = time.perf_counter()
    with processor_time() as spent, on_gpu.using(backend, job.strict) as fallbacks:
        chosen = choose_device(device, backend, card)
        rows = (
            _rows_on_the_host(job, drawn, chosen) if drawn else _batch_rows(job, replicates, chosen)
        )
    processors = spent.seconds / (time.perf_counter() - began)
    for row in rows:
        if "processor_seconds" in row:
            row["processor_seconds"] *= processors
    return [with_notes(row, fallbacks) for row in rows], spent.seconds


def own_device(device: Any, rank: int, gpus: int) -> Any:
    """Spread a host's workers over the GPUs that they see, unless one was named."""
    return f"cuda:{rank % gpus}" if gpus and str(device) in ("auto", "cuda") else device


@leaving_no_trace()
def run_as_worker(
    packed_job: bytes, replicates: Sequence[int], device: Any, rank: int, workers: int
) -> tuple[list[Row], float]:
    """``run_batch``, as one of so many ``workers`` that share a host's cores and GPUs."""
    own = own_device(device, rank, torch.cuda.device_count())
    with all_threads(max(1, cpu_count() // workers)):
        job = cloudpickle.loads(packed_job)
        return run_batch(job, replicates, "auto" if device == "auto" else own, card=own)

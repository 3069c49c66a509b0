"""Run a study's cells in batches, here or on a cluster, and store each batch as it ends."""

from __future__ import annotations

import sys
from collections.abc import Generator, Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import torch
from tqdm.auto import tqdm

from torch_brs._support import faults, on_gpu, progress
from torch_brs._support.checks import one_of, warn_of, whole_number
from torch_brs._support.devices import CPU
from torch_brs.simulation import cluster
from torch_brs.simulation.batches import CHEAP_BATCH, batch_limit, check_options, fitting_in_memory
from torch_brs.simulation.design_checks import check_batched_methods, check_design
from torch_brs.simulation.fingerprint import describe
from torch_brs.simulation.grid import Cell
from torch_brs.simulation.in_turn import run_in_turn
from torch_brs.simulation.job import Job
from torch_brs.simulation.ledger import FIRST_REPLICATES, Ledger
from torch_brs.simulation.local_workers import LocalWorkers
from torch_brs.simulation.measures import USUAL_LEVEL
from torch_brs.simulation.naming import name_methods, resolve, user_settings
from torch_brs.simulation.precision import checkpoints, is_reached
from torch_brs.simulation.queue import Queue
from torch_brs.simulation.reading import first_data_set, with_patterns
from torch_brs.simulation.resuming import Rerunning
from torch_brs.simulation.runs import Runs
from torch_brs.simulation.shards import WHOLE, Shard
from torch_brs.simulation.store import GridStore, Judge, Row, Store
from torch_brs.synthesis.backends.choice import choose_device


@dataclass
class Machines:
    """Where a study runs. These are ``simulate``'s options."""

    device: Any
    backend: str
    strict: bool
    batch_size: int | None
    memory_gb: float | None
    workers: int | None
    scheduler: str | None
    client: Any

    @property
    def remote(self) -> bool:
        return self.scheduler is not None or self.client is not None

    @cached_property
    def gpus(self) -> int:
        """How many of this machine's the study may use."""
        device = self.local_device
        is_any = device.type == "cuda" and str(self.device) in ("auto", "cuda")
        return torch.cuda.device_count() if is_any else int(device.type != "cpu")

    @cached_property
    def local_device(self) -> torch.device:
        """Each batch chooses again, and notes in its rows if a GPU was passed over."""
        with on_gpu.using(self.backend, self.strict):
            return CPU if self.remote else choose_device(self.device, self.backend)


class _Plan(NamedTuple):
    """One cell, with its settings tried."""

    cell: Cell
    methods: dict[str, Any]  #: as the user gave them
    job: Job
    fitting: int  #: how many replicates fit in a worker's memory

    def settings(self) -> dict[str, Any]:
        cell = self.cell
        methods = {name: user_settings(method) for name, method in self.methods.items()}
        own = {"design": describe(cell.given), "n": cell.n, "seed": self.job.seed}
        if self.job.level != USUAL_LEVEL:
            own["level"] = self.job.level
        return own | {"methods": methods} | ({"cell": cell.keys} if cell.keys else {})


class Request(NamedTuple):
    """What a study asks of each cell."""

    replicates: int
    methods: Any
    estimands: tuple[str, ...] | None
    mcse: Mapping[str, float]
    seed: int
    rerun: tuple[str, ...] = ()  #: the methods whose stored rows are dropped
    level: float = USUAL_LEVEL
    shard: Shard | None = None


def _with_estimands(job: Job) -> Job:
    """Checked against the first data set, or taken from it, if that can be drawn here."""
    try:
        sample = job.draw(0)
    except Exception as error:  # the replicate's own run records the cause
        faults.raise_if_of_the_machine(error)
        return job
    try:
        return replace(job, estimands=tuple(job.asked_of(sample)))
    except LookupError as error:
        raise ValueError(str(error)) from None


def _plan(cell: Cell, request: Request, machines: Machines) -> _Plan:
    given = name_methods(request.methods, cell.design)
    whole_number("The number of methods", len(given), 1)
    resolved = {name: resolve(each, cell.design, machines.backend) for name, each in given.items()}
    paper = {"preset": "paper", "chains": 1, "backend": machines.backend}
    usual = getattr(cell.given, "usual_estimands", None)
    estimands = request.estimands or usual
    job = Job(
        cell.design,
        cell.n,
        resolved,
        request.seed,
        paper,
        estimands,
        machines.strict,
        request.level,
    )
    if request.estimands:
        if "estimand" in cell.keys:
            raise ValueError("The results have a column 'estimand' already. Rename that parameter.")
        job = _with_estimands(job)
    for name in request.rerun:
        one_of("A method in rerun", name, given)
    if not machines.remote and job.design.is_batched:
        check_design(job, request.replicates)
    if not machines.remote:
        check_batched_methods(job, machines.local_device)
    check_options(job, machines.local_device, machines.remote)
    if machines.remote and machines.memory_gb is None:  # the workers' memory is not this machine's
        return _Plan(cell, given, job, sys.maxsize)
    limits = machines.local_device, machines.memory_gb, machines.workers or 1
    fitting_in_memory(job, None, *limits)  # which refuses a size before it is drawn
    first = first_data_set(job)
    return _Plan(cell, given, with_patterns(job, first), fitting_in_memory(job, first, *limits))


class _Runner:
    """Holds the workers, which are started when first needed and serve all the cells."""

    def __init__(self, machines: Machines, stack: ExitStack) -> None:
        self.machines = machines
        self.stack = stack
        self.most = batch_limit(machines.batch_size, machines.local_device, machines.remote)

    @cached_property
    def client(self) -> Any:
        own = self.machines
        return self.stack.enter_context(cluster.connect(own.scheduler, own.client))

    @cached_property
    def local_workers(self) -> LocalWorkers:
        return self.stack.enter_context(
            closing(LocalWorkers(self.machines.workers or self.machines.gpus))
        )

    def batches(
        self, job: Job, todo: list[int], fitting: int
    ) -> Generator[tuple[list[Row], float], None, None]:
        own = self.machines
        most = min(self.most, fitting)
        largest = min(CHEAP_BATCH, fitting) if job.may_be_cheap and own.batch_size is None else 0
        if own.remote:
            threads = [each["nthreads"] for each in cluster.await_workers(self.client).values()]
            most, largest = (min(each, fitting // max(threads)) for each in (most, largest))
            queue = Queue(todo, most, sum(threads) if largest else 1, largest)
            yield from cluster.run_on_cluster(self.client, job, queue, own.device)
        elif own.workers or (own.gpus > 1 and len(todo) > most and job.pays_to_send):
            queue = Queue(todo, most, len(self.local_workers.workers), largest)
            yield from self.local_workers.run(job, queue, own.device)
        else:
            job.compile_ahead(own.local_device)
            queue = Queue(todo, most, 1, largest)
            yield from run_in_turn(job, queue, own.device, own.local_device.type != "cpu")

    def _complete(
        self, plan: _Plan, ledger: Ledger, count: int, store: Store | None, bar: Any
    ) -> float:
        """Run what the first ``count`` replicates lack, and return its processor seconds."""
        seconds = 0.0
        while work := ledger.to_run(count):
            job, todo = work[0]
            last = set(todo).difference(*(later for _, later in work[1:]))
            given_up = ledger.given_up()
            with closing(self.batches(job, todo, plan.fitting)) as batches:
                for rows, spent in batches:
                    if store:
                        store.add(rows, spent, count)
                    ledger.add(rows)
                    seconds += spent
                    bar.update(len(last.intersection(row["replicate"] for row in rows)))
                    if ledger.given_up() != given_up:
                        break
        return seconds

    def run(
        self, plan: _Plan, request: Request, store: Store | None, bar: Any
    ) -> tuple[list[Row], float]:
        """What met a fault of the machine in an earlier call is run again."""
        shard = request.shard or WHOLE
        stored, seconds = store.read(shard) if store else ([], 0.0)
        ledger = Ledger(_with_estimands(plan.job) if stored else plan.job, stored, shard)
        done = 0
        for count in checkpoints(request.replicates, request.mcse):
            todo = len({k for _, replicates in ledger.to_run(count) for k in replicates})
            if store and todo:
                warn_of(store.mixing_notes())
                store.grow(plan.settings()["methods"])
            found = len(shard.among(count)) - done - todo
            if not bar.disable:
                bar.initial += found  # so that new work alone gives the time left
            bar.update(found)
            seconds += self._complete(plan, ledger, count, store, bar)
            done = len(shard.among(count))
            is_last = count == request.replicates
            if is_reached(ledger.results(count), request.mcse, is_last, request.level):
                break
        bar.update(len(shard.among(request.replicates)) - done)
        for method, error in ledger.given_up().items() if done > FIRST_REPLICATES else ():
            message = (
                f"The method {method!r} was stopped, as its first {FIRST_REPLICATES} replicates "
                f"all failed alike: {error}"
            )
            warn_of([message])
        return ledger.results(count), seconds


def _open_stores(
    plans: list[_Plan], request: Request, out: Any, remote: bool, stack: ExitStack
) -> list[Store]:
    """Every cell's settings are compared with the stored ones before any runs or any row goes."""

    def compared(settings: dict[str, Any]) -> dict[str, Any]:
        methods = {k: each for k, each in settings["methods"].items() if k not in request.rerun}
        return settings | {"methods": methods}

    wanted: list[tuple[dict[str, Any], Judge]]
    wanted = [(compared(plan.settings()), Rerunning(plan.job, remote)) for plan in plans]
    if not plans[0].cell.keys:
        stores = every_cell = [Store(out, request.shard)]
        stack.enter_context(stores[0].writing(*wanted[0]))
    else:
        grid = GridStore(out, request.shard)
        first = wanted[0][0]
        shared = {
            "seed": first["seed"],
            "methods": None if request.methods is None else first["methods"],
        } | {name: first[name] for name in first.keys() & {"level"}}
        stack.enter_context(grid.writing(shared))
        stores, every_cell = grid.open_cells(wanted), grid.cells()
    for store in every_cell if request.rerun else ():
        store.forget(request.rerun, plans[0].settings()["methods"])
    return stores


def run_study(
    cells: list[Cell], request: Request, out: Any, machines: Machines, show: bool
) -> Runs:
    with ExitStack() as stack:
        runner = _Runner(machines, stack)
        plans = [_plan(cell, request, machines) for cell in cells]
        stores: Sequence[Store | None] = [None] * len(plans)
        if out is not None:
            stores = _open_stores(plans, request, out, machines.remote, stack)
        total = len((request.shard or WHOLE).among(request.replicates)) * len(plans)
        bar = stack.enter_context(
            tqdm(total=total, unit="replicate", disable=not show, smoothing=0)
        )
        stack.enter_context(progress.showing(False))
        found = [runner.run(plan, request, store, bar) for plan, store in zip(plans, stores)]
    # Only now, as further calls would take the tables of a design that hands them out in turn. A
    # cluster's design may read what only its workers have.
    for plan in plans:
        if not machines.remote and not plan.job.design.is_batched:
            check_design(plan.job, request.replicates)
    rows = [
        row | plan.cell.keys if plan.cell.keys else row
        for plan, (own, _) in zip(plans, found)
        for row in own
    ]
    names = list(dict.fromkeys(name for plan in plans for name in plan.methods))
    estimands = request.estimands or ()
    seconds = sum(each for _, each in found)
    runs = Runs(rows, names, seconds, list(cells[0].keys), estimands, request.level)
    runs._draws = [(plan.cell.keys, plan.job.draw) for plan in plans]
    return runs

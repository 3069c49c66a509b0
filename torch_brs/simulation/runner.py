"""Run a study's cells in batches, here or on a cluster, and store each batch as it ends."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import torch
from tqdm.auto import tqdm

from torch_brs._support import progress
from torch_brs._support.checks import warn_of, whole_number
from torch_brs._support.devices import CPU
from torch_brs.simulation import cluster
from torch_brs.simulation.batches import batch_limit, cut, fitting_in_memory
from torch_brs.simulation.fingerprint import describe
from torch_brs.simulation.grid import Cell
from torch_brs.simulation.job import Job, run_batch
from torch_brs.simulation.naming import name_methods, resolve, user_settings
from torch_brs.simulation.resuming import changes_in_data
from torch_brs.simulation.runs import Runs
from torch_brs.simulation.store import GridStore, Judge, Row, Store, hit_by_faults
from torch_brs.synthesis.backends.choice import choose_device


@dataclass
class Machines:
    """Where a study runs. These are ``simulate``'s options."""

    device: Any
    backend: str
    batch_size: int | None
    memory_gb: float | None
    workers: int | None
    scheduler: str | None
    client: Any

    @property
    def remote(self) -> bool:
        return self.scheduler is not None or self.client is not None

    @cached_property
    def local_device(self) -> torch.device:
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
        return own | {"methods": methods} | ({"cell": cell.keys} if cell.keys else {})


def _plan(cell: Cell, methods: Any, seed: int, machines: Machines) -> _Plan:
    given = name_methods(methods, cell.design)
    whole_number("The number of methods", len(given), 1)
    resolved = {name: resolve(each, cell.design, machines.backend) for name, each in given.items()}
    paper = {"preset": "paper", "chains": 1, "backend": machines.backend}
    job = Job(cell.design, cell.n, resolved, seed, paper)
    fitting = fitting_in_memory(
        job, machines.local_device, machines.memory_gb, machines.remote, machines.workers or 1
    )
    return _Plan(cell, given, job, fitting)


class _Runner:
    """Holds the cluster, which is started when first needed and serves all the cells."""

    def __init__(self, machines: Machines, stack: ExitStack) -> None:
        self.machines = machines
        self.stack = stack
        self.most = batch_limit(machines.batch_size, machines.local_device, machines.remote)

    @cached_property
    def client(self) -> Any:
        own = self.machines
        return self.stack.enter_context(cluster.connect(own.workers, own.scheduler, own.client))

    def batches(self, plan: _Plan, todo: list[int]) -> Iterator[tuple[list[Row], float]]:
        own = self.machines
        if not (todo and (own.remote or own.workers)):
            if todo:
                plan.job.compile_ahead(own.local_device)
            batches = cut(todo, min(self.most, plan.fitting), 1)
            return (run_batch(plan.job, batch, own.local_device) for batch in batches)
        workers = cluster.await_workers(self.client, own.remote)
        threads = max(worker["nthreads"] for worker in workers.values())
        batches = cut(todo, min(self.most, plan.fitting // threads), own.workers or 1)
        return cluster.run_on_cluster(self.client, plan.job, batches, own.device, own.remote)

    def run(
        self, plan: _Plan, replicates: int, store: Store | None, bar: Any
    ) -> tuple[list[Row], float]:
        """A stored replicate that met a fault of the machine is run again."""
        rows, seconds = store.read() if store else ([], 0.0)
        done = {row["replicate"] for row in rows} & set(range(replicates)) - hit_by_faults(rows)
        rows = [row for row in rows if row["replicate"] in done]
        todo = sorted(set(range(replicates)) - done)
        if store and todo:
            warn_of(store.mixing_notes())
        if not bar.disable:
            bar.initial += len(done)  # so that the time left is judged by new work alone
        bar.update(len(done))
        for finished, spent in self.batches(plan, todo):
            if store:
                store.add(finished, spent)
            rows += finished
            seconds += spent
            bar.update(len({row["replicate"] for row in finished}))
        return [plan.cell.keys | row for row in rows], seconds


def _open_stores(
    plans: list[_Plan], methods: Any, out: Any, remote: bool, stack: ExitStack
) -> list[Store]:
    """Every cell's settings are compared with the stored ones before any runs."""
    wanted: list[tuple[dict[str, Any], Judge]]
    wanted = [(plan.settings(), partial(changes_in_data, plan.job, remote)) for plan in plans]
    if not plans[0].cell.keys:
        store = Store(out)
        stack.enter_context(store.writing(*wanted[0]))
        return [store]
    grid = GridStore(out)
    first = wanted[0][0]
    shared = {"seed": first["seed"], "methods": None if methods is None else first["methods"]}
    stack.enter_context(grid.writing(shared))
    return grid.open_cells(wanted)


def run_study(
    cells: list[Cell],
    replicates: int,
    methods: Any,
    seed: int,
    out: Any,
    machines: Machines,
    show: bool,
) -> Runs:
    with ExitStack() as stack:
        runner = _Runner(machines, stack)
        plans = [_plan(cell, methods, seed, machines) for cell in cells]
        stores: Sequence[Store | None] = [None] * len(plans)
        if out is not None:
            stores = _open_stores(plans, methods, out, machines.remote, stack)
        total = replicates * len(plans)
        bar = stack.enter_context(
            tqdm(total=total, unit="replicate", disable=not show, smoothing=0)
        )
        stack.enter_context(progress.showing(False))
        found = [runner.run(plan, replicates, store, bar) for plan, store in zip(plans, stores)]
    rows = [row for own, _ in found for row in own]
    names = list(dict.fromkeys(name for plan in plans for name in plan.methods))
    return Runs(rows, names, sum(seconds for _, seconds in found), list(cells[0].keys))

"""``simulate``: a Monte Carlo study in one call."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from typing import Any

import torch
from tqdm.auto import tqdm

from torch_brs._support.checks import one_of, warn_of, whole_number
from torch_brs._support.process import leaving_no_trace
from torch_brs._support.streams import Stream
from torch_brs.data.limits import MAX_ROWS, MIN_ARM
from torch_brs.simulation import cluster
from torch_brs.simulation.batches import batch_limit, cut, fitting_in_memory
from torch_brs.simulation.catalog import USUAL_SINGLES, Design, find_design
from torch_brs.simulation.fingerprint import describe
from torch_brs.simulation.job import Job, run_batch
from torch_brs.simulation.methods import Row
from torch_brs.simulation.runs import Runs
from torch_brs.simulation.store import Store
from torch_brs.synthesis.backends.choice import choose_device

#: Options of ``BRSDR`` that the study decides for all its methods.
STUDY_OPTIONS = ("seed", "device", "progress", "memory_gb")


def _name_methods(methods: Any, design: Design) -> dict[str, Any]:
    if methods is None:
        methods = [*design.singles, "sa", "sic", "bma", "brs-paper"]
    if isinstance(methods, Mapping):
        return {str(name): method for name, method in methods.items()}
    if isinstance(methods, str):
        methods = [name.strip() for name in methods.split(",")]
    named = {}
    for method in methods if isinstance(methods, Sequence) else [methods]:
        name = method if isinstance(method, str) else getattr(method, "__name__", None)
        name = name or type(method).__name__
        if name in named:
            raise ValueError(f"Two methods are called {name!r}. Pass a dict from names to methods.")
        named[name] = method
    return named


def _resolve(method: Any, design: Design, backend: str) -> Any:
    if hasattr(method, "get_params") and hasattr(method, "effect"):
        chosen = method.get_params(deep=False)
        chosen["backend"] = backend if chosen["backend"] == "auto" else chosen["backend"]
        return {name: value for name, value in chosen.items() if name not in STUDY_OPTIONS}
    if callable(method):
        return method
    names = [*design.singles, *USUAL_SINGLES, "sa", "sic", "bma", "brs-paper", "brs"]
    one_of("A method's name", method, dict.fromkeys(names))
    return {"backend": backend} if method == "brs" else method


def _user_settings(method: Any) -> Any:
    """What the user chose. Defaults are left out, so that new options cannot lock a folder."""
    if not (hasattr(method, "get_params") and hasattr(method, "effect")):
        return describe(method)
    chosen, default = (describe(each.get_params(deep=False)) for each in (method, type(method)()))
    return {k: v for k, v in chosen.items() if v != default[k] and k not in STUDY_OPTIONS}


def _warn(runs: Runs) -> None:
    for column, what in (("error", "failed"), ("warnings", "came with warnings")):
        if len(found := runs.estimates[column].dropna()):
            message = (
                f"{len(found):,} of {len(runs.estimates):,} estimates {what}; see the column "
                f"{column!r} of the estimates. The first: {found.iloc[0]}"
            )
            warn_of([message])


@leaving_no_trace()
def simulate(
    design: Any,
    n: int = 1000,
    replicates: int = 500,
    methods: Any = None,
    seed: int = 0,
    *,
    out: str | os.PathLike[str] | None = None,
    device: Any = "auto",
    backend: str = "auto",
    batch_size: int | None = None,
    memory_gb: float | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    client: Any = None,
    progress: bool = False,
) -> Runs:
    """Estimate the average effect in ``replicates`` simulated data sets of ``n`` rows.

    Replicate k depends on ``seed`` and k alone, not on batches, workers or interruptions.

    Parameters
    ----------
    design
        A name such as ``"sim1"``, or a function of (n, numpy generator) that returns
        (X, y, treatment, the true effect). With several arms, the truth is a dict from each arm
        but the control to its effect.
    n, replicates, seed
        The rows in a data set, the number of data sets, and the seed of them all.
    methods
        A list, or a dict from names. Each is ``"glm"``, ``"gqm"``, ``"gam"`` (in Simulation 3,
        ``"m1"`` to ``"m3"``), ``"sa"``, ``"sic"``, ``"bma"``, ``"brs-paper"``, ``"brs"``, a
        ``BRSDR``, or a function of (X, y, treatment) that returns an estimate or
        (estimate, lower, upper), or a dict of those by arm. The default is the paper's seven.
    out
        A folder for results as they finish. The same call resumes or extends the study.
    device, backend, progress
        As for ``BRSDR``.
    batch_size, memory_gb
        The most replicates to run at once, and the memory that they may take on each worker.
        The tighter limit holds. By default, local workers share the free memory equally.
    workers, scheduler, client
        One of: how many local Dask workers to start, a scheduler's address, a Dask client.
    """
    n = whole_number("n", n, 2 * MIN_ARM, MAX_ROWS)
    seed = Stream.root(seed).seed
    whole_number("replicates", replicates, 1)
    if sum(choice is not None for choice in (workers, scheduler, client)) > 1:
        raise ValueError("Give only one of workers, scheduler and client.")
    slots = 1 if workers is None else whole_number("workers", workers, 1)
    found = find_design(design)
    remote = scheduler is not None or client is not None
    given = _name_methods(methods, found)
    whole_number("The number of methods", len(given), 1)
    resolved = {name: _resolve(method, found, backend) for name, method in given.items()}
    paper = {"preset": "paper", "chains": 1, "backend": backend}
    job = Job(found, n, resolved, seed, paper)
    where = torch.device("cpu") if remote else choose_device(device, backend)
    most = batch_limit(batch_size, where, remote)
    fitting = fitting_in_memory(job, where, memory_gb, remote, slots)

    with ExitStack() as stack:
        rows: list[Row] = []
        store = None if out is None else Store(out)
        seconds = 0.0
        if store:
            described = {name: _user_settings(method) for name, method in given.items()}
            settings = {"design": describe(design), "n": n, "seed": seed, "methods": described}
            stack.enter_context(store.writing(settings))
            rows, seconds = store.read()
            rows = [row for row in rows if row["replicate"] < replicates]
        todo = sorted(set(range(replicates)) - {row["replicate"] for row in rows})
        if store and todo:
            warn_of(store.mixing_notes())
        results: Iterator[tuple[list[Row], float]]
        if todo and (remote or workers):
            connected = stack.enter_context(cluster.connect(workers, scheduler, client))
            threads = max(w["nthreads"] for w in cluster.await_workers(connected, remote).values())
            batches = cut(todo, min(most, fitting // threads), slots)
            results = cluster.run_on_cluster(connected, job, batches, device, announce=remote)
        else:
            results = (run_batch(job, batch, where) for batch in cut(todo, min(most, fitting), 1))
        done = replicates - len(todo)
        with tqdm(total=replicates, initial=done, unit="replicate", disable=not progress) as bar:
            for finished, spent in results:
                if store:
                    store.add(finished, spent)
                rows += finished
                seconds += spent
                bar.update(len({row["replicate"] for row in finished}))
    runs = Runs(rows, list(given), seconds)
    _warn(runs)
    return runs

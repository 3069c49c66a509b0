"""``simulate``: a Monte Carlo study in one call."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import Any

from torch_brs._support import faults
from torch_brs._support.checks import warn_of, whole_number
from torch_brs._support.process import leaving_no_trace
from torch_brs._support.streams import Stream
from torch_brs.simulation.grid import make_cells
from torch_brs.simulation.precision import checked_targets
from torch_brs.simulation.runs import Runs
from torch_brs.simulation.shards import Shard


def _warn(runs: Runs) -> None:
    """Clipping alone is usual, and has a column of its own."""
    only_clipped = runs.details["codes"] == "propensities_clipped"
    troubles = {"failed": runs.estimates["error"]}
    troubles["came with warnings"] = runs.estimates["warnings"].mask(only_clipped)
    for what, column in troubles.items():
        if len(found := column.dropna()):
            message = (
                f"{len(found):,} of {len(runs.estimates):,} estimates {what}; see the column "
                f"{column.name!r} of the estimates. The first: {found.iloc[0]}"
            )
            warn_of([message])


def _named(estimands: Any) -> tuple[str, ...] | None:
    if estimands is None:
        return None
    names = (
        [each.strip() for each in estimands.split(",")] if isinstance(estimands, str) else estimands
    )
    is_list = isinstance(names, Sequence) and len(names) > 0
    if not (is_list and all(isinstance(each, str | float) for each in names)):
        raise ValueError(
            f"estimands must be a list of names, such as ['ate', 'att']; got {estimands!r}."
        )
    return tuple(dict.fromkeys(map(str, names)))


def _checked_shard(given: Any, replicates: int, mcse: Any) -> Shard:
    shard = Shard.of(given)
    if shard.parts > replicates:
        raise ValueError(
            f"There are {shard.parts:,} shards for {replicates:,} replicates. Give the number of "
            "the whole study's replicates, or use fewer shards."
        )
    if mcse:
        raise ValueError("A shard cannot tell when the whole study reaches its mcse. Leave it out.")
    return shard


@leaving_no_trace()
def simulate(
    design: Any,
    n: int | Sequence[int] = 1000,
    replicates: int = 500,
    methods: Any = None,
    seed: int = 0,
    *,
    estimands: str | Sequence[str] | None = None,
    parameters: Mapping[str, Any] | None = None,
    scenarios: Any = None,
    mcse: Mapping[str, float] | None = None,
    out: str | os.PathLike[str] | None = None,
    device: Any = "auto",
    backend: str = "auto",
    batch_size: int | None = None,
    memory_gb: float | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    client: Any = None,
    progress: bool = False,
    strict: bool = False,
    rerun: str | Sequence[str] = (),
    level: float = 0.95,
    shard: tuple[int, int] | None = None,
) -> Runs:
    """Compare methods on ``replicates`` simulated data sets of ``n`` rows.

    Replicate k depends on ``seed`` and k alone, not on batches, workers or interruptions.

    Parameters
    ----------
    design
        A name such as ``"sim1"``, or a function of (n, numpy generator) that returns
        (X, y, treatment, the true effect), and then any ``inputs`` as for ``BRSDR.fit``. With
        several arms, the truth is a dict from each arm but the control to its effect. For more,
        such as clusters or other estimands, return a ``Sample``. A design with a further parameter
        ``replicate`` is told which it draws, and a ``batched`` one draws many at once in torch.
        A list of designs, or a dict from names, makes a grid.
    n
        The rows in a data set. A list makes a grid.
    replicates, seed
        The number of data sets in each cell of the grid, and the seed of them all.
    estimands
        Those to score, as ``Sample`` names them. The default is all that the design's truth has.
    scenarios
        A list of dicts, or a frame, of the design's keyword arguments with any values. One may have
        its own ``n``, and a name under ``"scenario"``.
    mcse
        Monte Carlo errors at which each cell stops, such as ``{"bias": 0.01, "coverage": 0.01}``.
        ``replicates`` is then the most that are run.
    parameters
        A dict from the design's keyword arguments to lists of their values, which makes a grid.
        Every combination of design, values and size is run, as it would be alone.
    methods
        A list, or a dict from names. Each is an estimator such as a ``BRSDR``, a function, or a
        name. The paper's seven are the default: ``"glm"``, ``"gqm"``, ``"gam"`` (in Simulation 3,
        ``"m1"`` to ``"m3"``), ``"sa"``, ``"sic"``, ``"bma"`` and ``"brs-paper"``. ``"brs"`` is
        ``BRSDR()``, and ``"brs-quick"`` is ``BRSDR("quick")``. The plain ones are ``"aipw"``,
        ``"ipw"``, ``"regression"``, ``"tmle"``, ``"oracle-aipw"`` and ``"oracle-ipw"``.

        A function takes (X, y, treatment), and by name ``rng`` and whatever the ``Sample`` has. It
        returns an estimate, (estimate, lower, upper), ``{"estimate": ..., "se": ...}`` or an
        ``Effect``, or a dict of those by estimand or by arm. A bound may be infinite. The dict
        with the estimate may also have ``"extras"``, a dict of any further numbers to keep. A
        ``batched`` function takes many data sets at once in torch.
    level
        Of the intervals. A function that makes its own must take ``level`` by name, and use it.
    shard
        (k, of): run only every ``of``-th replicate from the k-th on, and return those. The shards
        of a job array, numbered from 0 or from 1, fill one folder ``out`` at the same time, and
        ``Runs.load`` reads them all.
    out
        A folder for results as they finish. The same call resumes the study, and one with
        more replicates, methods, estimands or scenarios runs only what is new.
    rerun
        The names of methods whose rows in ``out`` are to be run again, as after they were mended.
    device, backend, progress, strict
        As for ``BRSDR``. A kernel that slower code has replaced is named in the rows' warnings.
    batch_size, memory_gb
        The most replicates to run at once, and the memory that they may take on each worker.
        The tighter limit holds. By default, local workers share the free memory equally.
    workers, scheduler, client
        One of: how many processes to start here, a Dask scheduler's address, a Dask client.
    """
    cells = make_cells(design, n, parameters, scenarios)
    targets = checked_targets(mcse)
    named = _named(estimands)
    seed = Stream.root(seed).seed
    whole_number("replicates", replicates, 1)
    if not (isinstance(level, float) and 0 < level < 1):
        raise ValueError(f"level must lie between 0 and 1, like 0.95; got {level!r}.")
    part = None if shard is None else _checked_shard(shard, replicates, mcse)
    if sum(choice is not None for choice in (workers, scheduler, client)) > 1:
        raise ValueError("Give only one of workers, scheduler and client.")
    if workers is not None:
        whole_number("workers", workers, 1)

    from torch_brs.simulation.naming import name_methods
    from torch_brs.simulation.runner import Machines, Request, run_study  # late: it loads torch

    machines = Machines(device, backend, strict, batch_size, memory_gb, workers, scheduler, client)
    stored = "Its finished replicates are stored, and the same call resumes it."
    again = (rerun,) if isinstance(rerun, str) else tuple(rerun)

    @leaving_no_trace()
    def run(request: Request) -> Runs:
        if request.rerun and part:
            raise ValueError(
                "A shard cannot replace a method's rows, as other shards may be writing them. Call "
                "simulate once with rerun=, replicates=1 and no shard, and then start the shards."
            )
        with faults.explained(
            f"The study has stopped. {stored if out else 'Use out= to keep work.'}"
        ):
            runs = run_study(cells, request, out, machines, progress)
        _warn(runs)
        return runs

    def run_again(name: str, mended: Any, count: int) -> Runs:
        latest[name] = latest.get(name, name) if mended is None else mended
        return run(Request(count, {name: latest[name]}, named, {}, seed, (name,), level))

    runs = run(Request(replicates, methods, named, targets, seed, again, level, part))
    latest = name_methods(methods, cells[0].design)
    runs._rerun = run_again
    return runs

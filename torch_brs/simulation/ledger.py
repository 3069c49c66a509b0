"""What a cell of a study has so far, and what is still to be run."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace

from torch_brs.simulation.job import Job
from torch_brs.simulation.shards import Shard
from torch_brs.simulation.store import Row, is_a_fault

#: A method is given up once so many first replicates have all failed with one error.
FIRST_REPLICATES = 20


class Ledger:
    """It keeps only the rows of the job's methods and estimands, which are of one ``shard``."""

    def __init__(self, job: Job, stored: list[Row], shard: Shard) -> None:
        self.job = job
        self.shard = shard
        self.trial = shard.among(FIRST_REPLICATES * shard.parts)
        self.rows: list[Row] = []
        #: By method and estimand, the replicates that have it. ``None`` stands for all estimands.
        self.done: dict[tuple[str, str | None], set[int]] = defaultdict(set)
        self.first: dict[str, list[Row]] = defaultdict(list)
        self.add([row for row in stored if not is_a_fault(row)])

    def add(self, rows: list[Row]) -> None:
        wanted = self.job.estimands
        for row in rows:
            method, estimand = row["method"], row.get("estimand") if wanted else None
            if method in self.job.methods and (estimand is None or estimand in (wanted or ())):
                self.rows.append(row)
                self.done[method, estimand].add(row["replicate"])
                if row["replicate"] in self.trial:
                    self.first[method].append(row)

    def given_up(self) -> dict[str, str]:
        """By method, the error with which all its first replicates failed."""
        found = {}
        for method, rows in self.first.items():
            errors = {row.get("error") for row in rows}
            complete = not any(self._missing(method, k) for k in self.trial)
            if (
                complete
                and len(errors) == 1
                and (error := errors.pop())
                and not is_a_fault(rows[0])
            ):
                found[method] = error
        return found

    def _missing(self, method: str, replicate: int) -> tuple[str | None, ...]:
        if replicate in self.done[method, None]:
            return ()
        wanted = self.job.estimands or (None,)
        return tuple(name for name in wanted if replicate not in self.done[method, name])

    def to_run(self, replicates: int) -> list[tuple[Job, list[int]]]:
        """Jobs of only what is missing, each with its replicates."""
        given_up = self.given_up()
        methods = [name for name in self.job.methods if name not in given_up]
        work: dict[tuple[tuple[str | None, ...], tuple[str, ...]], list[int]] = defaultdict(list)
        for replicate in self.shard.among(replicates):
            by_estimands = defaultdict(list)
            for method in methods:
                if missing := self._missing(method, replicate):
                    by_estimands[missing].append(method)
            for missing, names in by_estimands.items():
                work[missing, tuple(names)].append(replicate)
        return [(self._only(*key), todo) for key, todo in work.items()]

    def _only(self, estimands: tuple[str | None, ...], methods: tuple[str, ...]) -> Job:
        chosen = {name: self.job.methods[name] for name in methods}
        return replace(self.job, methods=chosen, estimands=tuple(filter(None, estimands)) or None)

    def results(self, replicates: int) -> list[Row]:
        """They do not depend on how far a batch ran beyond the point of giving up."""
        limits = dict.fromkeys(self.given_up(), min(replicates, self.trial.stop))
        return [
            row for row in self.rows if row["replicate"] < limits.get(row["method"], replicates)
        ]

"""Pack one data set and a group of its chains for the fused CPU kernel, and unpack them again.

The problem and the state come with arrays in place of their tensors.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy import ndarray

from brs_kernels import layout
from brs_kernels.cpu import records
from brs_kernels.cpu.chain import advance
from brs_kernels.cpu.columns import aligned, by_columns, range_table, sweep_order
from brs_kernels.cpu.noise import STATE_WORDS

SMALL_TASK = 2048


def lane_shape(fields: int, chains: int) -> tuple[int, int]:
    """The chains in a task, and its padded fields. Few shapes, because each compiles apart."""
    padded = max(4, 1 << (fields - 1).bit_length())
    return (1 if chains == 1 else max(1, 16 // padded)), padded


class Packed:
    """What the tasks of one data set share: its graph, data and targets in sweep order."""

    def __init__(
        self, problem: Any, r: int, chains: int, tables: Any, order: ndarray | None
    ) -> None:
        graph = problem.graph
        self.r = r
        self.fields = len(problem.level_mean)
        self.group, self.padded = lane_shape(self.fields, chains)
        sites = int(graph.site_real[r].sum())
        units = int(graph.unit_real[r].sum())
        columns, exists, factor, points = (
            t[r, :sites] for t in (graph.columns, graph.exists, graph.factor, graph.points)
        )
        unit_site = graph.unit_site[r, :units]
        reorder = order is None
        order = sweep_order(points, columns, exists) if order is None else order[:sites]
        alone = np.bincount(unit_site) > 1
        lanes = self.group * self.padded
        self.sites, matrix = by_columns(columns, exists, factor, alone, order, lanes, reorder)
        position = matrix["order"].astype(np.int64)
        unit_site = position[unit_site]
        self.longest = int(matrix["length"].max())
        by_site = np.argsort(unit_site, kind="stable")
        first = np.diff(unit_site[by_site], prepend=-1) > 0
        self.units = np.concatenate([by_site[first], by_site[~first]])
        self.unit_site = unit_site[self.units]
        self.size = -(-units // 32) * 32
        twin_site = self.unit_site[sites:]
        self.columns = records.Columns(
            **matrix,
            ranges=factor.shape[2],
            twin_start=(sites + np.searchsorted(twin_site, np.arange(sites + 1))).astype(np.uint32),
            twin_site=twin_site.astype(np.uint32),
            log_det=graph.log_det[r],
            row_sum=range_table(tables[0][r][self.sites]),
            level_precision=tables[1][r],
        )
        tempering = aligned(0)
        if problem.tempered:
            tempering = self.slots(problem.tempering[r][self.units, None])
            tempering[units * self.group :] = 1
        self.data = records.Data(
            tempering=tempering,
            response=self.slots(problem.response[r][self.units, None]),
            real=self.slots(np.ones((units, 1))),
            mean=self.lanes(problem.mean[r][self.units, None], self.size),
            sd=self.lanes(problem.sd[r][self.units, None], self.size),
            destination=graph.unit[r][self.units].astype(np.uint32),
            fields=self.fields,
            bernoulli=problem.bernoulli,
            prior=np.array(problem.constants(), np.float64),
            level_mean=self.lanes(problem.level_mean[None, None], 1),
        )
        targets = problem.targets
        count = int(problem.targets.real[r].sum())
        near = position[targets.neighbors[r, :count]]
        self.visit = visit = np.argsort(near[:, 0], kind="stable")
        sd = None if targets.sd is None else targets.sd[r][visit, None]
        self.targets = records.Targets(
            neighbor=near[visit].astype(np.uint32),
            destination=targets.place[r][visit].astype(np.uint32),
            weight=range_table(targets.weight[r][visit]),
            mean=self.lanes(targets.mean[r][visit, None], count),
            sd=aligned(0) if sd is None else self.lanes(sd, count),
        )

    def lanes(self, values: ndarray, rows: int, dtype: type = np.float32) -> ndarray:
        """Pack (row, chain, field). Missing chains repeat the last; the rest is padded with 0."""
        out = aligned(rows * self.group * self.padded, dtype)
        view = out.reshape(rows, self.group, self.padded)[: len(values), :, : self.fields]
        view[:, : values.shape[1]] = values
        view[:, values.shape[1] :] = values[:, -1:]
        return out

    def slots(self, values: ndarray) -> ndarray:
        """Pack (unit, chain) likewise."""
        out = aligned(self.size * self.group)
        view = out.reshape(self.size, self.group)[: len(values)]
        view[:, : values.shape[1]] = values
        view[:, values.shape[1] :] = values[:, -1:]
        return out


class Task:
    """A group of chains on one data set, with its own random streams."""

    def __init__(self, packed: Packed, problem: Any, state: Any, first: int) -> None:
        self.packed = p = packed
        self.chains = slice(first, min(first + p.group, state.level.shape[1]))
        lanes = p.group * p.padded
        self.tags = records.Tags.of(p.group, p.padded)

        def by_field(values: Any, dtype: type = np.float32) -> ndarray:
            return p.lanes(values[p.r, None, self.chains], 1, dtype)

        innovation = aligned(2 * len(p.sites) * lanes)
        current = p.lanes(self._rows(state.innovation, p.sites), len(p.sites))
        innovation.reshape(-1, 2, lanes)[:, 0] = current.reshape(-1, lanes)
        self.state = records.State(
            weights=p.lanes(self._rows(state.weights, p.sites[p.unit_site]), p.size),
            latent=p.lanes(self._rows(state.latent, p.units), p.size),
            innovation=innovation,
            eta=p.slots(self._rows(state.eta, p.units)),
            level=by_field(state.level),
            field_variance=by_field(state.field_variance),
            range_index=by_field(state.range_index, np.uint32),
            noise_variance=np.resize(state.noise_variance[p.r, self.chains], p.group),
        )
        stream = problem.streams[p.r].child("noise", first)
        self.generator = stream.words(STATE_WORDS)
        self.done = 0
        self.rngs = [stream.child(kind).generator() for kind in ("normal", "uniform", "gamma")]
        # Making scratch space costs a small task as much as an iteration. A large one makes it for
        # each call, so that only running tasks hold any.
        self.scratch = self._scratch() if p.size <= SMALL_TASK else None

    def _rows(self, values: Any, rows: ndarray) -> ndarray:
        return values[self.packed.r, :, self.chains][rows]

    def _scratch(self) -> tuple[records.Noise, records.Work]:
        p = self.packed
        lanes = len(self.tags.lanes)
        flat = len(self.tags.flat)
        wide = p.size * lanes
        slots = p.size * p.group
        extra = slots if p.data.bernoulli else 0
        normal = aligned(2 * wide + 2 * slots + extra)
        parts = np.split(normal, np.cumsum([wide, wide, slots, slots]))
        targets = aligned(-(-(p.targets.mean.size + p.targets.sd.size) // 32) * 32)
        noise = records.Noise._make([*parts, normal, aligned(layout.PG_TERMS * extra), targets])
        member = np.arange(flat) // p.padded * p.padded + np.arange(p.padded)[:, None]
        return noise, records.Work(
            relaxation=aligned(2),
            working=aligned(slots),
            variance=aligned(slots),
            direction=aligned(wide),
            factors=aligned(2 * flat * p.longest),
            proposal=aligned(lanes, np.uint32),
            member=member.astype(np.uint32).ravel(),
            run=aligned(3 * flat),
            vectors=aligned((p.padded + 1) * flat),
            sums=np.zeros((p.padded + 1, lanes)),
            average=aligned(lanes),
            amount=aligned(lanes),
            matrix=np.zeros((p.padded + 2, p.padded)),
        )

    def _scalars(self, count: int, shapes: ndarray) -> ndarray:
        normal, uniform, gamma = self.rngs
        lanes = len(self.tags.lanes)
        parts: list[ndarray] = [
            normal.standard_normal((count, layout.MOVE_UNIFORM, lanes), np.float32),
            1
            - uniform.random((count, layout.FIELD_GAMMA - layout.MOVE_UNIFORM, lanes), np.float32),
            gamma.standard_gamma(shapes[:, None], (count, 2, lanes)),
        ]
        return np.concatenate(parts, 1, dtype=np.float32)

    def _given(self, given: Any, noise: records.Noise) -> ndarray:
        p = self.packed
        noise.weights[:] = p.lanes(self._rows(given.weights, p.sites), p.size)
        noise.latent[:] = p.lanes(self._rows(given.latent, p.units), p.size)
        noise.weights_error[:] = p.slots(self._rows(given.weights_error, p.units))
        noise.latent_error[:] = p.slots(self._rows(given.latent_error, p.units))
        if p.data.bernoulli:
            noise.tail[:] = p.slots(self._rows(given.tail, p.units))
            terms = np.moveaxis(self._rows(given.exponential, p.units), -1, 0)
            noise.exponential[:] = np.concatenate([p.slots(term) for term in terms])
        both = [self._rows(t, p.visit) for t in (given.target_weights, given.target_latent)]
        used = p.targets.mean.size + p.targets.sd.size
        noise.targets[:used] = p.lanes(np.concatenate(both), 2 * len(p.visit))[:used]
        scalars = given.scalars[p.r, self.chains].swapaxes(0, 1)
        return p.lanes(scalars, layout.SCALAR_ROWS).reshape(1, layout.SCALAR_ROWS, -1)

    def run(
        self, moves: ndarray, shapes: ndarray, eta: ndarray, trace: ndarray, given: Any
    ) -> None:
        """Advance, writing into this task's part of a block."""
        p = self.packed
        noise, work = self.scratch or self._scratch()
        if given is None:
            generator = self.generator
            scalars = self._scalars(len(moves), shapes[p.r])
        else:
            generator = self.generator[:0]
            scalars = self._given(given, noise)
        arrays = p.columns, p.data, p.targets, self.state, noise, work
        outputs = eta[p.r, self.chains], trace[p.r, self.chains]
        advance(*arrays, self.tags, generator, self.done, moves, scalars, *outputs)
        self.done += len(moves)

    def unpack(self, name: str, out: ndarray) -> None:
        """Copy one part of the state into the batch's array."""
        p = self.packed
        values = getattr(self.state, name)
        count = self.chains.stop - self.chains.start
        out = out[p.r]
        if name == "noise_variance":
            out[self.chains] = values[:count]
        elif name == "eta":
            out[p.units, self.chains] = values.reshape(-1, p.group)[: len(p.units), :count]
        else:
            values = values.reshape(-1, p.group, p.padded)[:, :count, : p.fields]
            if out.ndim == 2:
                out[self.chains] = values[0]
            else:
                rows = p.units if name == "latent" else p.sites
                out[rows, self.chains] = (
                    values[::2] if name == "innovation" else values[: len(rows)]
                )

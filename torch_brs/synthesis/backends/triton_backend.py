"""The ``triton`` back end: a dozen fused kernels, with nothing read on the host.

Small data sets run many iterations in a launch. Larger ones share each kernel between programs.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from brs_kernels import layout
from brs_kernels.gpu import choices, iterations, passes, sweeps
from brs_kernels.gpu import noise as noise_kernels
from torch_brs.nngp.graph import Graph, level_tables
from torch_brs.nngp.schedule import colour, entries_by_column, generations, sorted_by
from torch_brs.synthesis.noise import NoiseSource
from torch_brs.synthesis.state import Block, Noise, Problem, State, empty_block

MOST_PARTS = 128
#: With more parts than this, the sweep takes a launch for each colour, so that all can help.
SHARED_SWEEP_PARTS = 16
#: It does so from fewer parts on if its chains alone would leave most of the GPU idle.
LONELY_SWEEP_PARTS = 3


def _graph_tables(graph: Graph) -> dict[str, Any]:
    sites, width = graph.columns.shape[1:]
    tables: dict[str, Any] = {"sites": sites, "width": width, "ranges": graph.ranges.shape[1]}
    tables["column_entry"], tables["column_start"] = entries_by_column(graph)
    unit_site = graph.unit_site.masked_fill(~graph.unit_real, -1)
    tables["unit_order"], tables["unit_start"] = sorted_by(unit_site, sites)
    by_length = tables["column_start"].diff().argsort(dim=1, stable=True)  # even work in a tile
    for name, label in (("colour", colour(graph)), ("generation", generations(graph))):
        tables[f"{name}s"] = count = int(label.max()) + 1
        tables[f"{name}_order"], tables[f"{name}_start"] = sorted_by(label, count, by_length)
    tables["row_sum"], tables["level_precision"] = level_tables(graph)
    return tables | {
        "factor": graph.factor,
        "columns": graph.columns.int(),
        "log_det": graph.log_det,
        "site_count": graph.site_real.sum(1).int(),
        "unit_site": graph.unit_site.int(),
        "unit_place": graph.unit.masked_fill(~graph.unit_real, -1).int(),
    }


class TritonSampler:
    """Keeps every kernel argument in one table, from which each kernel takes its own by name."""

    def __init__(self, problem: Problem, state: State) -> None:
        count, units, chains, fields = state.latent.shape
        self.problem = problem
        self.chains = chains
        self.done = 0
        self.source = NoiseSource(problem, chains)
        targets = problem.targets
        new = problem.mean.new_zeros
        padded = max(4, 1 << (fields - 1).bit_length())
        self.parts = min(MOST_PARTS, -(-problem.rows // layout.ROWS_PER_PART))
        normals, target_normals = (-(-width // 4) * 4 for width in (2 * fields + 3, 2 * fields))
        table = _graph_tables(problem.graph) | {
            **{name: value.clone() for name, value in state._asdict().items()},
            **{name: getattr(problem, name) for name in ("response", "mean", "sd", "level_mean")},
            "tempering": problem.tempering,
            "TEMPERED": problem.tempered,
            "rows": problem.rows,
            "target_neighbors": targets.neighbors.int(),
            "target_weight": targets.weight,
            "target_mean": targets.mean,
            "target_sd": targets.mean if targets.sd is None else targets.sd,
            "target_place": targets.place.masked_fill(~targets.real, -1).int(),
            "key": self.source.key,
            "constants": problem.graph.log_det.new_tensor(problem.constants()),
            "steps": problem.graph.log_det.new_tensor(layout.RESCALE_STEPS),
            "normal": new(count, units, chains, normals),
            "exponential": new(count, units if problem.bernoulli else 1, chains, layout.PG_TERMS),
            "target_normal": new(count, targets.place.shape[1], chains, target_normals),
            "working": new(state.eta.shape),
            "variance": new(state.eta.shape),
            "solution": new(state.weights.shape),
            "amount": new(state.level.shape),
            "average": new(state.level.shape).double(),
            "partial": new(count, chains, self.parts, padded + 1, padded).double(),
            "units": units,
            "chains": chains,
            "fields": fields,
            "parts": self.parts,
            "targets": targets.place.shape[1],
            "normals": normals,
            "target_normals": target_normals,
            "BERNOULLI": problem.bernoulli,
            "LATENT": targets.sd is not None,
            "FIELDS": padded,
            "BLOCK": max(4, 2048 // padded**2),
            "SITES": max(2, 128 // padded),
        }
        self.table: dict[str, Any] = {
            k: v.contiguous() if isinstance(v, Tensor) else v for k, v in table.items()
        }
        device = problem.mean.device
        self.stream = None
        lonely = False
        if device.type == "cuda":
            self.stream = torch.cuda.Stream(device)
            processors = torch.cuda.get_device_properties(device).multi_processor_count
            lonely = 2 * count * chains < processors
        self.shared_sweep = self.parts > (LONELY_SWEEP_PARTS if lonely else SHARED_SWEEP_PARTS)

    def launch(self, kernel: Any, parts: int, **changes: Any) -> None:
        arguments = {name: self.table.get(name) for name in kernel.arg_names} | changes
        kernel[len(self.problem.streams) * self.chains, parts](**arguments)

    def _fill(self, name: str, purpose: int, normal: bool) -> None:
        out = self.table[name]
        if out.numel():
            shape = {"rows": out.shape[1], "groups": out.shape[3] // 4, "NORMAL": normal}
            self.launch(noise_kernels.fill, self.parts, out=out, purpose=purpose, **shape)

    def _run(self, moves: Sequence[int], scalars: Tensor, block: Block, makes_noise: bool) -> None:
        draws = block.eta.shape[2]
        unused = self.table["amount"]  # stands in for the outputs during warm-up
        out, trace = block if draws else (unused, unused)
        self.table |= {"out": out, "trace": trace, "draws": draws}
        length = 1 if self.parts > 1 else iterations.MOST
        for first in range(0, len(moves), length):
            some = moves[first : first + length]
            self.table |= {"scalars": scalars[first], "draw": first, "step": self.done}
            if self.parts > 1:
                self._iterate(some[0], makes_noise)
            else:
                packed = sum(move << 2 * place for place, move in enumerate(some))
                given = {"moves": packed, "count": len(some), "makes_noise": int(makes_noise)}
                self.launch(iterations.iterate, 1, **given, **iterations.OPTIONS)
            self.done += len(some)

    def _iterate(self, move: int, makes_noise: bool) -> None:
        parts, colours, draws = self.parts, self.table["colours"], self.table["draws"]
        self.table["move"] = move
        if makes_noise:
            self._fill("normal", layout.UNIT_STREAM, True)
            if self.problem.bernoulli:
                self._fill("exponential", layout.PG_STREAM, False)
            if draws:
                self._fill("target_normal", layout.TARGET_STREAM, True)
        self.launch(noise_kernels.augment, parts)
        if self.shared_sweep:
            for each in range(colours):
                self.launch(sweeps.sweep, parts, first_colour=each, last_colour=each + 1)
        else:
            self.launch(sweeps.sweep, 1, first_colour=0, last_colour=colours)
        self.launch(passes.range_sums, parts)
        self.launch(choices.choose_ranges, 1)
        if move == layout.RERANGE:
            self.launch(sweeps.solve, 1)
        self.launch(passes.draw_latent, parts)
        if move != layout.NO_MOVE:
            self.launch(choices.choose_move, 1)
            self.launch(passes.apply_move, parts)
        self.launch(passes.refresh, parts)
        self.launch(choices.finish, 1)
        if draws and self.table["targets"]:
            self.launch(passes.predict, parts)

    @contextmanager
    def _queueing(self, *tensors: Tensor) -> Iterator[None]:
        """Launch on the sampler's own stream, so that a fit's syntheses run side by side.

        The stream first waits for its inputs, and their memory is not reused until it is done.
        """
        if self.stream is None:
            yield
            return
        self.stream.wait_stream(torch.cuda.current_stream(self.stream.device))
        for tensor in (*tensors, *self.table.values()):
            if isinstance(tensor, Tensor) and tensor.numel():
                tensor.record_stream(self.stream)
        # Triton launches on the current GPU, whichever one the tensors are on.
        with torch.cuda.device(self.stream.device), torch.cuda.stream(self.stream):
            yield

    def _finished(self, block: Block) -> Block:
        """Make later work on the device wait for the block. The host does not wait."""
        if self.stream is not None:
            torch.cuda.current_stream(self.stream.device).wait_stream(self.stream)
        return block

    def start(self, moves: Sequence[int], keep: bool, pool: Executor) -> Callable[[], Block]:
        block = empty_block(self.problem, self.chains, len(moves) if keep else 0)
        scalars = self.source.scalars(self.done, len(moves))
        with self._queueing(*block, scalars):
            self._run(moves, scalars, block, True)
        return lambda: self._finished(block)

    def step(self, move: int, noise: Noise) -> Block:
        table = self.table
        k = self.table["fields"]
        errors = torch.stack([noise.weights_error, noise.latent_error, noise.tail], -1)
        table["normal"][:, : table["sites"], :, :k] = noise.weights
        table["normal"][..., k : 2 * k + 3] = torch.cat([noise.latent, errors], -1)
        table["target_normal"][..., : 2 * k] = torch.cat(
            [noise.target_weights, noise.target_latent], -1
        )
        if self.problem.bernoulli:
            table["exponential"].copy_(noise.exponential)
        block = empty_block(self.problem, self.chains, 1)
        scalars = noise.scalars.contiguous()
        with self._queueing(*block, scalars):
            self._run([move], scalars[None], block, False)
        return self._finished(block)

    def state(self) -> State:
        return State._make(self.table[name].clone() for name in State._fields)

    def weights(self) -> Tensor:
        return self.table["weights"].clone()

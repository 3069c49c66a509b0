"""For a parent term, the knot of each feature and kind that would best explain a target.

The gain of a factor h is the sum of squares that parent·h explains beyond the parent itself. It
comes from histograms, with each row at its bin's centre, and only nominates terms for the fit.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from brs_kernels.cpu import splines as kernels
from brs_kernels.cpu.sparse import common_bins
from brs_kernels.cpu.splines import ABOVE, GUARD, LEAST_FOR_HINGE, LEAST_FOR_STEP
from torch_brs._support.kernels import Arguments, Kernel, launch
from torch_brs._support.streams import Stream
from torch_brs._support.tensors import running_sum, take

KINDS = 5
#: How many bins a feature has, for few rows and for many.
BIN_COUNTS = 64, 256


class Grid(NamedTuple):
    """Tensors begin with (fit, feature)."""

    codes: Tensor  #: (…, row): each row's bin, as a byte
    knots: Tensor  #: (…, bin): each bin's lower end
    centres: Tensor  #: (…, bin)

    def take(self, features: Tensor) -> Grid:
        return Grid._make(take(part, features) for part in self)


class Places(NamedTuple):
    """Where a factor is sought: in a term's blank, or in the place of one of its factors.

    In the second case the target is the residual plus what the term explains now.
    """

    parents: Tensor  #: (fit, place, row): the product of the term's other factors
    term: Tensor  #: (fit, place): its number in the design
    returned: Tensor  #: (fit, place): its coefficient if it would be replaced, and otherwise 0


class Found(NamedTuple):
    gain: Tensor  #: (fit, place, feature, kind). A step's two sides tie, so BELOW is left at 0
    code: Tensor  #: likewise: the bin that begins at the knot
    present_gain: Tensor  #: (fit, place): that of the factor that would be replaced


def _targets(residual: Tensor, design: Tensor, places: Places) -> tuple[Tensor, Tensor]:
    """(fit, place, row), and the gain of each factor that would be replaced."""
    parents = places.parents
    explained = places.returned.unsqueeze(-1) * take(design, places.term)
    along_parent = (parents * explained).sum(-1).square() / (parents.square().sum(-1) + GUARD)
    return residual.unsqueeze(1) + explained, explained.square().sum(-1) - along_parent


def _anywhere(grid: Grid, parents: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
    by_row = torch.stack([parents * targets, parents.square(), (parents != 0).to(parents)])
    histograms = []
    for codes in grid.codes.long().unbind(1):
        empty = parents.new_zeros(*by_row.shape[:3], grid.knots.shape[-1])
        histograms.append(empty.scatter_add_(-1, codes.unsqueeze(1).expand_as(by_row), by_row))
    # From the top bin down, so that a running sum is over the rows above a knot.
    cross, square, rows = torch.stack(histograms, 3).flip(-1)
    knot, x = (part.unsqueeze(1).flip(-1) for part in (grid.knots, grid.centres))

    def sides(values: Tensor) -> tuple[Tensor, Tensor]:
        above = running_sum(values)
        return above, above[..., -1:] - above

    def gain(with_target: Tensor, with_parent: Tensor, own: Tensor, enough: Tensor) -> Tensor:
        slope = with_parent / (square.sum(-1, True) + GUARD)
        shared = with_target - slope * cross.sum(-1, True)
        return shared.square() / (own - slope * with_parent + GUARD) * (enough & (rows > 0))

    moments = (cross, cross * x, square, square * x, square * x * x, rows)
    above, below = zip(*map(sides, moments))
    step = gain(above[0], above[2], above[2], above[-1].minimum(below[-1]) >= LEAST_FOR_STEP)
    hinges = [
        gain(
            target_x - knot * target,
            mass_x - knot * mass,
            mass_xx - 2 * knot * mass_x + knot.square() * mass,
            count >= LEAST_FOR_HINGE,
        )
        for target, target_x, mass, mass_x, mass_xx, count in (above, below)
    ]
    nothing = torch.zeros_like(step)
    best, place = torch.stack([nothing, step, nothing, *hinges], 3).max(-1)
    return best, (knot.shape[-1] - 1 - place) * (best > 0)


def _by_triton(grid: Grid, parents: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
    from brs_kernels.gpu import splines as on_gpu

    fits, places, rows = parents.shape
    features, bins = grid.knots.shape[1:]
    gain = parents.new_zeros(fits, places, features, KINDS)
    found = gain, gain.long()
    given = *found, *grid, parents, targets, places, features, rows
    launch(on_gpu.best_knots, fits * places * features, *given, BINS=bins)
    return found


def _small_case(device: torch.device, bins: int) -> Arguments:
    rng = Stream(0).generator()
    rows = 70
    knots = np.sort(rng.standard_normal((2, 2, bins)))
    parents = rng.standard_normal((2, 2, rows)) * (rng.random((2, 2, rows)) < 0.9)
    codes = rng.integers(bins, size=(2, 2, rows)).astype("uint8")
    arrays = codes, knots, knots + 0.01, parents, rng.standard_normal(parents.shape)
    *grid, parents_there, targets = (torch.as_tensor(each, device=device) for each in arrays)
    return Grid(*grid), parents_there, targets


def _trial(function: Callable[..., tuple[Tensor, Tensor]], *arguments: Any) -> list[Tensor]:
    """Only the steps' knots are compared, since those of a hinge can tie."""
    gain, code = function(*arguments)
    return [gain, code[..., ABOVE] * (gain[..., ABOVE] > 1e-6)]


KERNEL = Kernel(
    "spline knots",
    _by_triton,
    _anywhere,
    _small_case,
    {"rtol": 1e-5, "atol": 1e-6},
    lambda grid, *_: (grid.knots.shape[-1],),
    _trial,
)


def best_knots_anywhere(grid: Grid, residual: Tensor, design: Tensor, places: Places) -> Found:
    """The residual, the design and the parents come multiplied by the root of the rows' weights."""
    targets, present_gain = _targets(residual, design, places)
    gain, code = KERNEL.run(residual.device, grid, places.parents, targets)
    return Found(gain, code, present_gain)


def best_knots(grid: Grid, residual: Tensor, design: Tensor, places: Places) -> Found:
    if residual.device.type != "cpu":
        return best_knots_anywhere(grid, residual, design, places)
    gain = residual.new_zeros(*places.term.shape, grid.knots.shape[1], KINDS)
    found = Found(gain, gain.long(), torch.zeros_like(places.returned))
    rows = residual.shape[1]
    sums = np.zeros(grid.knots[0].numel() * kernels.SUMS)
    scratch = sums, np.zeros(rows, np.uint32), np.zeros(rows * kernels.SUMS)
    common = torch.from_numpy(common_bins(grid.codes.mT.numpy()))
    of_the_grid = common, grid.codes.mT, grid.knots, grid.centres
    given = *of_the_grid, residual, places.parents, design, *places[1:]
    for arrays in zip(*(part.contiguous().numpy() for part in (*given, *found))):
        kernels.best_knots(*arrays[: len(given)], *scratch, *arrays[len(given) :])
    return found

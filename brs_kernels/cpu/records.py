"""The arrays of one *task*: one data set and as many of its chains as fit in a vector.

A *lane* is a (chain, field) pair, with the fields padded to a power of two; padding lanes have a
field variance of zero and stay at zero. A *slot* is a (unit, chain) pair. Sites are stored in
sweep order. Unit i < sites is the first unit of site i, and the repeated rows follow, sorted by
site, with a copy of their site's weights. Units are padded to a multiple of 32 with zeros.
Arrays of several dimensions are flattened, unless they are tables.
"""

from __future__ import annotations

from typing import Annotated, NamedTuple

from numba import types
from numpy import ndarray

Floats = Annotated[ndarray, types.float32[::1]]
Doubles = Annotated[ndarray, types.float64[::1]]
Indices = Annotated[ndarray, types.uint32[::1]]
DoubleTable = Annotated[ndarray, types.float64[:, ::1]]
IndexTable = Annotated[ndarray, types.uint32[:, ::1]]

#: The largest range grid: one vector holds an entry's values for the whole grid.
MAX_RANGES = 16

#: How many entries ahead the sweep asks for a row; ``Columns.row`` is padded by as many.
AHEAD = 24


class Tags(NamedTuple):
    """Shape tags, see ``simd``."""

    fields: tuple[int, ...]
    lanes: tuple[int, ...]
    pair: tuple[int, ...]  #: twice ``lanes``
    flat: tuple[int, ...]  #: the width for passes over units: a multiple of ``lanes``

    @classmethod
    def of(cls, chains: int, fields: int) -> Tags:
        lanes = chains * fields
        return cls((0,) * fields, (0,) * lanes, (0,) * 2 * lanes, (0,) * max(16, fields))


class Columns(NamedTuple):
    """The factor L = F^(-1/2) (I − B) by columns, each with its diagonal entry first.

    The columns of a run (see ``sweep``) are padded with zeros to one length, and interleaved.
    """

    start: Indices  #: (sites,)
    length: Indices  #: (sites,)
    row: Indices  #: (entry,) where the entry's row starts in ``State.innovation``
    value: Floats  #: (entry, range)
    ranges: int
    run: Indices  #: (sites,) the size of the site's run, and so the stride of its column
    order: Indices  #: (sites,) the sites with parents before children
    twin_start: Indices  #: (sites + 1,) where each site's repeated rows lie among the units
    twin_site: Indices  #: (units − sites,)
    log_det: Doubles  #: (range,) log |L|
    norm: Floats  #: (sites, range) each column's sum of squares
    row_sum: Floats  #: (sites, range) L·1
    level_precision: Doubles  #: (range,) 1ᵀLᵀL·1


class Data(NamedTuple):
    response: Floats  #: (slot,)
    tempering: Floats  #: (slot,) the likelihood's exponent, 1 in the padding; empty if all are 1
    real: Floats  #: (slot,) 1 except in the padding
    mean: Floats  #: (unit, lane)
    sd: Floats  #: (unit, lane)
    destination: Indices  #: (units,) each unit's place in the output
    fields: int
    bernoulli: bool
    prior: Doubles  #: see ``layout``
    level_mean: Floats  #: (lane,)


class Targets(NamedTuple):
    """Points at which each kept draw is evaluated by conditioning on fitted sites."""

    neighbor: IndexTable  #: (target, m)
    destination: Indices  #: (target,) each target's place in the output
    weight: Floats  #: (target, m + 1, range): B, then √F
    mean: Floats  #: (target, lane)
    sd: Floats  #: (target, lane)


class State(NamedTuple):
    weights: Floats  #: (unit, lane) w
    latent: Floats  #: (unit, lane) f
    innovation: Floats  #: (site, 2, lane) L·w, then zeros: room for L′·w
    eta: Floats  #: (slot,)
    level: Floats  #: (lane,) β̄
    field_variance: Floats  #: (lane,)
    range_index: Indices  #: (lane,)
    noise_variance: Floats  #: (chain,)


class Noise(NamedTuple):
    """An iteration's noise. The first five are consecutive views of ``normal``."""

    weights: Floats  #: (unit, lane)
    latent: Floats  #: (unit, lane)
    weights_error: Floats  #: (slot,)
    latent_error: Floats  #: (slot,)
    tail: Floats  #: (slot,), or empty for the Gaussian family
    normal: Floats
    exponential: Floats  #: (PG_TERMS, slot), or empty
    targets: Floats  #: (2, target, lane), or (1, …) when the targets' ``sd`` is empty


class Work(NamedTuple):
    """Scratch space. Nothing in it outlives an iteration."""

    relaxation: Floats  #: (2,) the over-relaxation, and the factor on the noise that goes with it
    working: Floats  #: (slot,) the working response u
    variance: Floats  #: (slot,) 1/ω
    direction: Floats  #: (unit, lane)
    factors: Floats  #: (entry of one run, 2, lane) the current and the proposed L
    proposal: Indices  #: (lane,)
    member: Indices  #: (field, flat) the lane of that field in each lane's group
    run: Floats  #: (3, flat) for values on their way between single sites and a whole run
    vectors: Floats  #: (field + 1, flat)
    sums: DoubleTable  #: (field + 1, lane)
    average: Floats  #: (lane,) of each field, see ``moves``
    amount: Floats  #: (lane,)
    matrix: DoubleTable  #: (field + 2, field)

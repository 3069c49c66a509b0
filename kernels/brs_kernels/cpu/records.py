"""The arrays of one *task*: one data set and as many of its chains as fit in a vector.

A *lane* is a (chain, field) pair, with the fields padded to a power of two; padding lanes have a
field variance of zero and stay at zero. A *slot* is a (unit, chain) pair. Sites are stored in
sweep order. Unit i < sites is the first unit of site i, and the repeated rows follow, sorted by
site, with a copy of their site's weights. Units are padded to a multiple of 32 with zeros.
Two-dimensional arrays are flattened; floats are float32 unless stated.
"""

from __future__ import annotations

from typing import NamedTuple

from numpy import ndarray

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


class Columns(NamedTuple):
    """The factor L = F^(-1/2) (I − B) by columns, each with its diagonal entry first.

    The columns of a run (see ``sweep``) are padded with zeros to one length, and interleaved.
    """

    start: ndarray  #: (sites,)
    length: ndarray  #: (sites,)
    row: ndarray  #: (entry,) where the entry's row starts in ``State.innovation``
    value: ndarray  #: (entry, range)
    ranges: int
    run: ndarray  #: (sites,) the size of the site's run, and so the stride of its column
    order: ndarray  #: (sites,) the sites with parents before children
    twin_start: ndarray  #: (sites + 1,) where each site's repeated rows lie among the units
    twin_site: ndarray  #: (units − sites,)
    log_det: ndarray  #: (range,) log |L|, float64
    norm: ndarray  #: (sites, range) each column's sum of squares
    row_sum: ndarray  #: (sites, range) L·1
    level_precision: ndarray  #: (range,) 1ᵀLᵀL·1, float64


class Data(NamedTuple):
    response: ndarray  #: (slot,)
    power: ndarray  #: (slot,) the likelihood's exponent, 1 in the padding; empty if all are 1
    real: ndarray  #: (slot,) 1 except in the padding
    mean: ndarray  #: (unit, lane)
    sd: ndarray  #: (unit, lane)
    destination: ndarray  #: (units,) each unit's place in the output
    fields: int
    bernoulli: bool
    prior: ndarray  #: float64, see ``layout``
    level_mean: ndarray  #: (lane,)


class Targets(NamedTuple):
    """Points at which each kept draw is evaluated by conditioning on fitted sites."""

    neighbor: ndarray  #: (target, m), not flattened
    destination: ndarray  #: (target,) each target's place in the output
    weight: ndarray  #: (target, m + 1, range): B, then √F
    mean: ndarray  #: (target, lane)
    sd: ndarray  #: (target, lane)


class State(NamedTuple):
    weights: ndarray  #: (unit, lane) w
    latent: ndarray  #: (unit, lane) f
    innovation: ndarray  #: (site, 2, lane) L·w, then zeros: room for L′·w
    eta: ndarray  #: (slot,)
    level: ndarray  #: (lane,) β̄
    field_variance: ndarray  #: (lane,)
    range_index: ndarray  #: (lane,) uint32
    noise_variance: ndarray  #: (chain,)


class Noise(NamedTuple):
    """An iteration's noise. The first five are consecutive views of ``normal``."""

    weights: ndarray  #: (unit, lane)
    latent: ndarray  #: (unit, lane)
    weights_error: ndarray  #: (slot,)
    latent_error: ndarray  #: (slot,)
    tail: ndarray  #: (slot,), or empty for the Gaussian family
    normal: ndarray
    exponential: ndarray  #: (PG_TERMS, slot), or empty
    targets: ndarray  #: (2, target, lane), or (1, …) when the targets' ``sd`` is empty


class Work(NamedTuple):
    """Scratch space. Nothing in it outlives an iteration."""

    relaxation: ndarray  #: (2,) the stride, and the factor on the noise that goes with it
    working: ndarray  #: (slot,) the working response u
    variance: ndarray  #: (slot,) 1/ω
    direction: ndarray  #: (unit, lane)
    factors: ndarray  #: (entry of one run, 2, lane) the current and the proposed L
    proposal: ndarray  #: (lane,) uint32
    member: ndarray  #: (field, flat) uint32: the lane of that field in each lane's group
    run: ndarray  #: (3, flat) for values on their way between single sites and a whole run
    vectors: ndarray  #: (field + 1, flat)
    sums: ndarray  #: (field + 1, lane), float64, not flattened
    average: ndarray  #: (lane,) of each field, see ``moves``
    amount: ndarray  #: (lane,)
    matrix: ndarray  #: (field + 2, field), float64, not flattened

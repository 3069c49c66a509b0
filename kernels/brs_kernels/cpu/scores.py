"""All the estimands' weighted scores in one pass. ``torch_brs.effects.scores`` defines them."""

from __future__ import annotations

from typing import Any

from numpy import ndarray

from brs_kernels.cpu import simd
from brs_kernels.cpu.gibbs import CHUNK
from brs_kernels.cpu.jit import WIDE, entry, inline
from brs_kernels.cpu.simd import load, store

#: The order of the results.
ESTIMANDS = ("ate", "att", "atc", "ato", "mean1", "mean0")
_ONE = (0,)


@inline
def _terms(arrays: Any, at: int, clip: float, width: Any) -> Any:
    """Numerators of mean1, mean0, att, atc and ato; then the last three's denominators."""
    control = load(arrays[0], at, width)
    treated = load(arrays[1], at, width)
    chance = load(arrays[2], at, width)
    y = load(arrays[3], at, width)
    z = load(arrays[4], at, width)
    weight = load(arrays[5], at, width)
    on = weight * z
    off = weight * (1.0 - z)
    surprise = z - chance
    own = simd.where_below(z, 0.5, 1.0 - chance, chance)
    inverse = 1.0 / simd.where_below(own, clip, clip, own)
    contrast = treated - control
    residual = y - simd.where_below(z, 0.5, control, treated)
    return (
        weight * treated + on * residual * inverse,
        weight * control + off * residual * inverse,
        (on - off * chance * inverse) * (y - control),
        (on * (1.0 - chance) * inverse - off) * (y - treated),
        weight * surprise * (surprise * contrast + residual),
        on,
        off,
        weight * surprise * surprise,
    )


@inline
def _add_up(arrays: Any, begin: int, end: int, clip: float, room: Any, width: Any) -> None:
    """Add the terms of units ``begin`` to ``end`` to the float64 sums."""
    scratch, sums = room
    for at in range(scratch.size):
        scratch[at] = 0.0
    for at in range(begin, end, len(width)):
        terms = _terms(arrays, at, clip, width)
        for k in range(8):
            store(scratch, 16 * k, load(scratch, 16 * k, width) + terms[k])
    for at in range(scratch.size):
        sums[at // 16] += scratch[at]


@entry
def weighted_scores(
    control: ndarray,
    treated: ndarray,
    chance: ndarray,
    y: ndarray,
    z: ndarray,
    weight: ndarray,
    clip: float,
    room: tuple[ndarray, ndarray],
    out: ndarray,
) -> None:
    """One data set's estimands (draw, estimand) from nuisances and weights (draw, unit).

    ``room`` is scratch space: 128 float32 and 8 float64.
    """
    whole = y.size // 16 * 16
    sums = room[1]
    for t in range(len(out)):
        arrays = control[t], treated[t], chance[t], y, z, weight[t]
        sums[:] = 0.0
        for begin in range(0, whole, CHUNK):
            _add_up(arrays, begin, min(begin + CHUNK, whole), clip, room, WIDE)
        _add_up(arrays, whole, y.size, clip, room, _ONE)
        total = sums[5] + sums[6]
        out[t, 0] = (sums[0] - sums[1]) / total
        for k in range(3):
            out[t, 1 + k] = sums[2 + k] / sums[5 + k]
        out[t, 4] = sums[0] / total
        out[t, 5] = sums[1] / total

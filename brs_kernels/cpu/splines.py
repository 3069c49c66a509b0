"""The hot loops of adaptive splines, for one fit.

``torch_brs.learners.splines`` defines what is computed, in ``terms``, ``knots`` and ``pruning``.
"""

from __future__ import annotations

import math

from numpy import ndarray

from brs_kernels.cpu.jit import entry, step, summing_entry
from brs_kernels.cpu.simd import load
from brs_kernels.cpu.sparse import add_row, any_is_sparse, fill_common_bins

#: The kinds of factor: 1, [x > knot], [x < knot], (x − knot)₊ and (knot − x)₊.
BLANK, ABOVE, BELOW, RISING, FALLING = range(5)
#: The rows that a step needs on each side of its knot, and a hinge on its sloping side.
LEAST_FOR_STEP = 8
LEAST_FOR_HINGE = 24
#: Added to a sum of squares that is divided by.
GUARD = 1e-4
#: A row's product with the target, its square, a 1 to count it, and a 0 to fill the vector.
SUMS = 4
_CELL = (0,) * SUMS
GRAM_TILE = 3
#: So many rows of all the terms stay in the cache.
GRAM_ROWS = 768


@step
def _multiply(column: ndarray, values: ndarray, kind: int, knot: float) -> None:
    side = 1.0 if kind in (ABOVE, RISING) else -1.0
    if kind >= RISING:
        for row in range(len(column)):
            beyond = side * (values[row] - knot)
            column[row] *= beyond if beyond > 0 else 0.0
    elif kind != BLANK:
        for row in range(len(column)):
            column[row] *= 1.0 if side * (values[row] - knot) > 0 else 0.0


@entry
def columns(
    x: ndarray, scale: ndarray, feature: ndarray, kind: ndarray, knot: ndarray, out: ndarray
) -> None:
    """``x`` is (feature, row), ``scale`` (row,), ``out`` (term, row), the others (term, factor)."""
    for term in range(len(out)):
        column = out[term]
        for row in range(len(column)):
            column[row] = scale[row]
        for factor in range(kind.shape[1]):
            _multiply(column, x[feature[term, factor]], kind[term, factor], knot[term, factor])


@step
def _scan(sums: ndarray, knots: ndarray, centres: ndarray, gain: ndarray, best: ndarray) -> None:
    """Go down one feature's bins. ``gain`` and ``best`` get an entry for each kind of factor."""
    cross = cross_x = square = square_x = square_xx = rows = 0.0
    for code in range(len(knots)):
        x = centres[code]
        cross += sums[code * SUMS]
        cross_x += sums[code * SUMS] * x
        square += sums[code * SUMS + 1]
        square_x += sums[code * SUMS + 1] * x
        square_xx += sums[code * SUMS + 1] * x * x
        rows += sums[code * SUMS + 2]
    per_square = 1 / (square + GUARD)
    up = up_x = mass = mass_x = mass_xx = above = 0.0
    for code in range(len(knots) - 1, -1, -1):
        if sums[code * SUMS + 2] == 0:
            continue
        x = centres[code]
        up += sums[code * SUMS]
        up_x += sums[code * SUMS] * x
        mass += sums[code * SUMS + 1]
        mass_x += sums[code * SUMS + 1] * x
        mass_xx += sums[code * SUMS + 1] * x * x
        above += sums[code * SUMS + 2]
        at = knots[code]
        for kind in (ABOVE, RISING, FALLING):
            if kind == ABOVE:
                enough = min(above, rows - above) >= LEAST_FOR_STEP
                with_target, with_parent, own = up, mass, mass
            elif kind == RISING:
                enough = above >= LEAST_FOR_HINGE
                with_target = up_x - at * up
                with_parent = mass_x - at * mass
                own = mass_xx - at * (mass_x + with_parent)
            else:
                enough = rows - above >= LEAST_FOR_HINGE
                with_target = at * (cross - up) - (cross_x - up_x)
                with_parent = at * (square - mass) - (square_x - mass_x)
                own = square_xx - mass_xx - at * (square_x - mass_x - with_parent)
            shared = with_target - with_parent * cross * per_square
            spread = own - with_parent * with_parent * per_square + GUARD
            if enough and shared * shared > gain[kind] * spread:
                gain[kind] = shared * shared / spread
                best[kind] = code


@summing_entry
def best_knots(
    common: ndarray,
    codes: ndarray,
    knots: ndarray,
    centres: ndarray,
    residual: ndarray,
    parents: ndarray,
    design: ndarray,
    term: ndarray,
    returned: ndarray,
    sums: ndarray,
    rows: ndarray,
    cells: ndarray,
    gain: ndarray,
    best: ndarray,
    present_gain: ndarray,
) -> None:
    """Fill in the last three, which come as zeros. ``codes`` is (row, feature).

    ``sums`` (feature × bin × sum), ``rows`` and ``cells`` (row × sum) are scratch.
    """
    features, bins = knots.shape
    skips = any_is_sparse(common)
    for number in range(len(parents)):
        parent = parents[number]
        own = design[term[number]]
        coefficient = returned[number]
        count = 0
        for row in range(len(parent)):  # without a branch, which could not be predicted
            rows[count] = row
            cells[count * SUMS] = parent[row] * (residual[row] + coefficient * own[row])
            cells[count * SUMS + 1] = parent[row] * parent[row]
            cells[count * SUMS + 2] = 1.0
            count += parent[row] != 0
        for at in range(len(sums)):
            sums[at] = 0.0
        total = load(sums, 0, _CELL)
        for place in range(count):
            cell = load(cells, place * SUMS, _CELL)
            total += cell
            add_row(sums, codes[rows[place]], common, bins, cell, skips)
        fill_common_bins(sums, common, bins, total)
        for feature in range(features):
            found = gain[number, feature], best[number, feature]
            _scan(sums[feature * bins * SUMS :], knots[feature], centres[feature], *found)
        square = across = own_square = 0.0
        for row in range(len(parent)):
            square += parent[row] * parent[row]
            across += parent[row] * own[row]
            own_square += own[row] * own[row]
        present_gain[number] = coefficient**2 * (own_square - across**2 / (square + GUARD))


@summing_entry
def gram(values: ndarray, out: ndarray) -> None:
    """Add the products of ``values`` (term, row) to at least the upper triangle of ``out``.

    That has GRAM_TILE more rows and columns than there are terms. A tile stays in the registers.
    """
    last = len(values) - 1
    for start in range(0, values.shape[1], GRAM_ROWS):
        rows = slice(start, start + GRAM_ROWS)
        for i in range(0, len(values), GRAM_TILE):
            a, b, c = (
                values[i, rows],
                values[min(i + 1, last), rows],
                values[min(i + 2, last), rows],
            )
            for j in range(i, len(values), GRAM_TILE):
                x, y, z = (
                    values[j, rows],
                    values[min(j + 1, last), rows],
                    values[min(j + 2, last), rows],
                )
                ax = ay = az = bx = by = bz = cx = cy = cz = 0.0
                for k in range(len(a)):
                    ax, ay, az = ax + a[k] * x[k], ay + a[k] * y[k], az + a[k] * z[k]
                    bx, by, bz = bx + b[k] * x[k], by + b[k] * y[k], bz + b[k] * z[k]
                    cx, cy, cz = cx + c[k] * x[k], cy + c[k] * y[k], cz + c[k] * z[k]
                for place, total in enumerate((ax, ay, az, bx, by, bz, cx, cy, cz)):
                    out[i + place // GRAM_TILE, j + place % GRAM_TILE] += total


@entry
def prune(
    most: int, covariance: ndarray, coefficient: ndarray, present: ndarray, cost: ndarray
) -> None:
    count = 0
    for term in range(len(present)):
        count += present[term]
    while count > 1:
        least = math.inf
        weakest = 0
        for term in range(1, len(present)):
            if present[term]:
                wald_ratio = coefficient[term] ** 2 / covariance[term, term] / cost[term]
                if wald_ratio < least:
                    least = wald_ratio
                    weakest = term
        if not weakest or (least >= 1 and count <= most):
            return
        present[weakest] = False
        count -= 1
        dropped = covariance[weakest]
        for term in range(len(present)):
            if present[term]:
                slope = dropped[term] / dropped[weakest]
                coefficient[term] -= slope * coefficient[weakest]
                row = covariance[term]
                for other in range(len(row)):
                    row[other] -= slope * dropped[other]

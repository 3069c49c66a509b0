"""A study's later data sets are read together, and must come out as a fit would read them."""

from dataclasses import fields

import numpy as np
import pandas as pd
import pytest

from torch_brs.data.outliers import may_be_wild, plausible_bounds
from torch_brs.data.plain import Pattern, Table, read_like
from torch_brs.data.study import prepare

ROWS = 201


def table(seed, kind=float, binary=False):
    rng = np.random.default_rng(seed)
    columns = rng.normal(size=ROWS), rng.gamma(3, size=ROWS), rng.integers(6, size=ROWS)
    X = np.column_stack(columns)
    z = 1 * (rng.logistic(size=ROWS) < X[:, 0])
    y = X[:, 0] + z + rng.normal(size=ROWS)
    X = pd.DataFrame(X, columns=list("abc")) if kind == "frame" else X.astype(kind)
    return Table(X, y > 0 if binary else y, z)


def pattern(*how):
    return Pattern.of(table(0, *how), prepare(*table(0, *how)))


@pytest.mark.parametrize("how", [(float,), (np.float32,), ("frame", True)])
def test_a_plain_table_is_read_as_in_full(how):
    tables = {seed: table(seed, *how) for seed in (1, 2)}
    studies = read_like(pattern(*how), tables)
    assert list(studies) == [1, 2]
    for seed, found in studies.items():
        expected = prepare(*tables[seed])
        for name in (each.name for each in fields(found)):
            one, other = getattr(found, name), getattr(expected, name)
            if isinstance(one, pd.DataFrame | pd.Series):
                assert one.equals(other), name
            elif name in ("encoder", "sampling"):
                np.testing.assert_equal(vars(one), vars(other))
            else:
                np.testing.assert_equal(one, other, name)


def put(array, place, value):
    array[place] = value


@pytest.mark.parametrize(
    "spoil",
    [
        lambda X, y, z: put(X, (3, 0), np.nan),
        lambda X, y, z: put(y, 3, np.inf),
        lambda X, y, z: put(X, (3, 0), 80.5),
        lambda X, y, z: put(y, 3, -300.5),
        lambda X, y, z: put(X, (slice(9), 2), 99),
        lambda X, y, z: put(X, (slice(None), 1), 2.5),
        lambda X, y, z: put(X, (slice(None), 1), 3 * y),
        lambda X, y, z: put(X, (slice(None), 0), X[:, 0] + 20 * z),
        lambda X, y, z: put(z, slice(20, None), 0),
        lambda X, y, z: put(z, 3, 2),
        lambda X, y, z: put(y, slice(None), y > 0),
    ],
)
def test_any_other_is_left_to_the_full_check(spoil):
    spoilt = table(1)
    spoil(*spoilt)
    assert list(read_like(pattern(), {1: spoilt, 2: table(2), 3: table(3, "frame")})) == [2]


def test_a_first_table_with_a_note_is_no_pattern():
    first = table(0)
    first.X[:, 1] = np.exp(first.y)
    assert Pattern.of(first, prepare(*first)) is None


@pytest.mark.parametrize("rows", [30, 61, 400])
def test_wild_values_are_found_in_many_columns_as_in_one(rows):
    columns = np.random.default_rng(0).standard_t(1.5, (300, rows))
    columns[::2] = columns[::2].round()
    bounds = np.array(list(map(plausible_bounds, columns)))
    is_wild = ((columns < bounds[:, :1]) | (columns > bounds[:, 1:])).any(1)
    found = may_be_wild(np.sort(columns))
    assert is_wild.sum() > 5 and found[is_wild].all() and (found & ~is_wild).sum() < 10

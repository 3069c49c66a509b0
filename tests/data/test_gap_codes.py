"""Numbers such as -99 that stand for gaps."""

import numpy as np
import pandas as pd
import pytest

from tests.helpers import confounded
from torch_brs import read_table
from torch_brs.data.missing_codes import suspected_codes
from torch_brs.data.study import prepare

RNG = np.random.default_rng(0)
AGES = RNG.integers(18, 70, 600).astype(float)


@pytest.mark.parametrize(
    ("values", "code"),
    [
        (RNG.standard_normal(600), -99),
        (AGES, 999),
        (AGES, -1),
        (RNG.integers(1, 6, 600).astype(float), 9),
        (RNG.lognormal(10, 1, 600).round(), -9999),
    ],
)
def test_a_code_is_spotted_and_its_absence_is_too(values, code):
    assert not suspected_codes(values)
    assert suspected_codes(np.where(np.arange(600) < 30, code, values)) == {code: 30}


@pytest.mark.parametrize("values", [np.arange(100.0), np.arange(-1.0, 2), np.arange(10.0)])
def test_numbers_that_belong_are_no_codes(values):
    assert not suspected_codes(RNG.choice(values, 600))


def test_the_warning_names_the_column_the_code_and_the_remedy():
    X, y, z = confounded(100)
    note = prepare(X.assign(b=X.b.mask(X.index < 9, -99)), y, z).notes[0]
    assert "-99 in b (9 of its rows)" in note and "na_values" in note
    assert "999 in the outcome" in prepare(X, y.mask(X.index < 9, 999), z).notes[0]


@pytest.mark.parametrize("suffix", ["csv", "parquet", "dta", "xlsx"])
def test_na_values_open_gaps_in_every_format(suffix, tmp_path):
    table = pd.DataFrame({"age": [30, -99, 99], "score": [99, -99, 1.5], "town": ["a", "?", "b"]})
    path = tmp_path / f"t.{suffix}"
    if suffix == "dta":
        table.to_stata(path, write_index=False)
    else:
        getattr(table, f"to_{suffix.replace('xlsx', 'excel')}")(path, index=False)
    everywhere = read_table(path, na_values=[-99, "?"]).isna().to_numpy()
    assert everywhere.tolist() == [[False] * 3, [True] * 3, [False] * 3]
    in_age = read_table(path, na_values={"age": [-99, 99]})
    assert in_age.isna().sum().tolist() == [2, 0, 0] and in_age.score[in_age.index[1]] == -99

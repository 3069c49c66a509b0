from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from scipy import sparse

from tests.helpers import confounded
from torch_brs.data import limits
from torch_brs.data.study import prepare

X, y, z = confounded(100)
NUMBERS = X[["a", "b"]]


def assert_same(first, second):
    for name in ("values", "y", "z"):
        np.testing.assert_allclose(getattr(first, name), getattr(second, name), atol=1e-12)


def test_a_sparse_matrix_is_read_as_its_table_unless_that_is_too_large():
    table = NUMBERS.clip(lower=0).to_numpy()
    assert_same(prepare(sparse.csr_matrix(table), y, z), prepare(table, y, z))
    with pytest.raises(ValueError, match="limit"):
        prepare(sparse.coo_array((len(y), 10**9)), y, z)


def test_containers_agree():
    expected = prepare(NUMBERS, y, z)
    arrays = NUMBERS.to_numpy(), y.to_numpy(), z.to_numpy()
    assert_same(prepare(*arrays), expected)
    assert_same(prepare(*(a.tolist() for a in arrays)), expected)
    assert_same(
        prepare(torch.tensor(arrays[0], requires_grad=True), *map(torch.tensor, arrays[1:])),
        expected,
    )
    assert_same(prepare(pl.from_pandas(X), pl.from_pandas(y), pl.from_pandas(z)), prepare(X, y, z))
    assert_same(prepare(NUMBERS.assign(y=y, z=z), "y", "z"), expected)


@pytest.mark.parametrize(
    "dtype", ["Int8", "Float32", "boolean", bool, "uint8", "float16", "int64[pyarrow]", str, object]
)
def test_column_types_agree(dtype):
    flag = (X.b > 0).astype(int)
    assert_same(
        prepare(X.assign(b=flag.astype(dtype)), y, z.astype(dtype)), prepare(X.assign(b=flag), y, z)
    )


def test_text_decimals_and_dates():
    days = (100 * X.b).round()
    expected = prepare(X.assign(b=days), y, z)
    assert_same(
        prepare(X.assign(b=days.map(Decimal), site=" " + X.site.astype(str)), y, z), expected
    )
    assert_same(prepare(X.assign(b=pd.to_datetime(days, unit="D", utc=True)), y, z), expected)


@pytest.mark.parametrize(
    ("labels", "treated"), [((" No", "YES"), None), (("1", "2"), 2.0), (("b", "a"), "a")]
)
def test_treatment_codings_agree(labels, treated):
    assert_same(prepare(X, y, z.map(dict(enumerate(labels))), treated=treated), prepare(X, y, z))


def test_any_shared_index_is_kept():
    index = pd.MultiIndex.from_arrays([np.arange(100) // 7, ["same"] * 100])
    study = prepare(X.set_axis(index), y.mask(y.index < 3).set_axis(index), z.set_axis(index))
    assert study.frame.index.equals(index[3:]) and "3 rows have no outcome" in study.notes[0]


def test_gaps_get_indicators():
    study = prepare(NUMBERS.assign(a=X.a.mask(X.index < 5)), y, z)
    assert study.encoder.features == ["a", "a (missing)", "b"]
    assert (study.frame.a[:5] == X.a[5:].median()).all() and study.frame["a (missing)"].sum() == 5


@pytest.mark.parametrize(
    ("column", "note", "kept"),
    [
        ({"person": [f"p{k}" for k in range(100)]}, "'person' looks like an ID", False),
        ({"patient_id": 7 * np.arange(100)}, "'patient_id' looks like an ID", False),
        ({"row": np.arange(100)}, "'row' looks like an ID or a row number", True),
        ({"dose": z * X.a.abs()}, "'dose' separates the arms", True),
        ({"void": np.nan}, "'void' is empty", False),
    ],
)
def test_suspect_columns_are_named(column, note, kept):
    study = prepare(X.assign(**column), y, z)
    assert note in study.notes[0] and (next(iter(column)) in study.frame) == kept


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y": y[:99].to_numpy()}, "X has 100 rows but y has 99"),
        ({"y": y[::-1]}, "different pandas indexes"),
        ({"y": "aa"}, "no column 'aa'. Did you mean 'a'"),
        ({"y": 0 * y}, "constant"),
        ({"y": 3.0 * z}, "copies the treatment"),
        ({"y": y.mask(y.index == 4, np.inf)}, "1 infinite"),
        ({"y": y.mask(y.index == 4), "missing": "error"}, "1 row has no outcome"),
        ({"X": X.assign(a=X.a.mask(X.a > 0)), "missing": "error"}, "covariate values are missing"),
        ({"X": X.assign(a=-np.inf)}, "'a' has 100 infinite"),
        ({"X": X.assign(a=X.a.astype(object).mask(X.index == 7, "oops"))}, "'a'.*'oops'.*row 7"),
        ({"X": X.assign(arm=z.map({0: "u", 1: "v"}))}, "treatment can be read off.*'arm'"),
        ({"X": X.assign(kg=y / 1000 + 1)}, "outcome can be read off.*'kg'"),
        ({"X": X[["a", "a"]]}, "More than one column"),
        ({"X": X[[]]}, "No usable covariate"),
        ({"treatment": X.site}, "3 arms: 'north', 'south', 'west'.*--control"),
        ({"treatment": X.site, "control": "nort"}, "Did you mean 'north'"),
        ({"treatment": X.site, "treated": "north"}, "treated=... is for two"),
        ({"treatment": z.mask(z.index < 9, 9)}, "3 arms: 0, 1, 9.*stands for a missing value"),
        ({"treatment": X.b}, "takes 100 values.*limit is 20 arms.*use BRSDose"),
        ({"treatment": z.mask(z.index < 3, 2)}, "The 2 arm has only 3 rows.*Merge"),
        ({"treated": 1, "control": 1}, "both name"),
        ({"y": y.mask(z == 1), "missing": "model"}, "treated arm has only 0 rows with an outcome"),
        ({"treatment": 0 * z}, "One of the groups is empty"),
        ({"treatment": X.index < 2}, "treated arm has only 2 rows"),
        ({"treatment": z + 1}, "labels '1', '2'.*--treated"),
        ({"treated": "maybe"}, "treated is 'maybe'"),
        ({"treatment": None}, "treatment=z"),
        ({"sample_weight": X.a}, "negative"),
        ({"clusters": X.site}, "only 3 clusters"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(ValueError, match=message):
        prepare(**{"X": X, "y": y, "treatment": z} | change)


def test_limits():
    def fit(table):
        return prepare(table, np.arange(len(table)) % 7, np.arange(len(table)) % 2)

    for shape in ((limits.MAX_ROWS + 1, 1), (10, limits.MAX_COLUMNS + 1)):
        with pytest.raises(ValueError, match="the limit is"):
            prepare(np.broadcast_to(0.0, shape), y, z)
    with pytest.raises(
        ValueError, match="1,001 levels, and without fine fields the limit is 1,000"
    ):
        fit(pd.DataFrame({"town": pd.Categorical(np.arange(3003) // 3)})).encoder.refuse_codes()

import numpy as np
import pandas as pd
import pytest

from tests.helpers import confounded
from torch_brs import BRSWarning, read_table
from torch_brs.data.study import prepare

X, y, z = confounded(100)
TABLE = X.assign(y=y, z=z)
RATING = pd.qcut(y, 5, labels=False).astype("int8") + 1
WORDS = dict(enumerate(["poor", "fair", "good", "great", "best"], 1))


def test_a_partitioned_folder_holds_every_row_and_column(tmp_path):
    TABLE.to_parquet(tmp_path / "t", partition_cols=["site"])
    (tmp_path / "t" / "_SUCCESS").touch()
    found = read_table(tmp_path / "t").sort_values("a", ignore_index=True)
    expected = TABLE.sort_values("a", ignore_index=True)
    pd.testing.assert_frame_equal(found[list(TABLE)].astype(object), expected.astype(object))


def test_a_column_that_only_later_files_have_is_kept(tmp_path):
    X[["a"]][:50].to_parquet(tmp_path / "0.parquet", index=False)
    X[["a", "b"]][50:].to_parquet(tmp_path / "1.parquet", index=False)
    np.testing.assert_array_equal(read_table(tmp_path).b, X.b.mask(X.index < 50))


def test_empty_and_versioned_folders_are_refused(tmp_path):
    with pytest.raises(ValueError, match="holds no Parquet files"):
        read_table(tmp_path)
    TABLE.to_parquet(tmp_path / "0.parquet")
    (tmp_path / "_delta_log").mkdir()
    with pytest.raises(ValueError, match="Delta Lake.*rows that were deleted"):
        read_table(tmp_path)


def survey(folder, labels, **reading):
    table = TABLE.assign(rating=RATING, age=(45 + 12 * X.a).clip(18, 65).astype("int16"))
    table.to_stata(folder / "t.dta", write_index=False, value_labels=labels)
    return table, read_table(folder / "t.dta", **reading)


def test_a_number_with_one_labelled_value_stays_a_number(tmp_path):
    written, found = survey(tmp_path, {"age": {65: "65 or more"}})
    np.testing.assert_array_equal(found.age, written.age)


def test_one_label_for_two_codes_keeps_both(tmp_path):
    found = survey(tmp_path, {"rating": WORDS | {2: "poor"}})[1]
    assert list(found.rating.cat.categories[:3]) == ["poor (1)", "poor (2)", "good"]


def test_a_labelled_scale_is_a_category_as_a_covariate_and_its_codes_as_an_outcome(tmp_path):
    found = survey(tmp_path, {"rating": WORDS})[1]
    assert found.rating.tolist() == RATING.map(WORDS).tolist()
    study = prepare(found[["a", "b"]], found.rating, found.z)
    np.testing.assert_array_equal(study.y, RATING)
    assert "poor" in study.notes[0]


def test_a_label_that_suggests_a_gap_is_named_and_can_be_opened(tmp_path):
    labels = {"rating": WORDS | {5: "refused"}}
    with pytest.warns(BRSWarning, match="suggest a missing value: '5 = refused'"):
        survey(tmp_path, labels)
    found = survey(tmp_path, labels, na_values={"rating": 5})[1]
    assert found.rating.isna().equals(RATING.rename("rating") == 5)

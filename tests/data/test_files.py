import gzip

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from torch_brs import BRSWarning, read_table
from torch_brs.data.files.numerals import Cells

TABLE = pd.DataFrame(
    {"größe": [1234.5, -0.25, np.nan], "town": ["Köln", "a, b; c", None], "z": [1.0, 0.0, 1.0]}
)
CSV = TABLE.to_csv(index=False)
EUROPEAN = TABLE.to_csv(index=False, sep=";", decimal=",")
FORMS = {
    "plain": CSV.encode(),
    "mark": CSV.encode("utf-8-sig"),
    "utf-16 tabs": TABLE.to_csv(index=False, sep="\t").encode("utf-16"),
    "utf-16 unmarked": CSV.encode("utf-16-be"),
    "windows": EUROPEAN.replace("\n", "\r\n").encode("cp1252"),
    "old mac": CSV.replace("\n", "\r").encode(),
    "thousands": EUROPEAN.replace("1234,5", "1.234,50 €").encode(),
    "declared": f"sep=;\n{EUROPEAN}".encode(),
    "title": f"Births, by town\n\n{CSV}".encode(),
    "padded title": f"Births;;\n;;\n{EUROPEAN};;\n\n".encode(),
    "spaces": CSV.replace("town", " town ").replace("1234.5,", " 1234.5\u00a0, ").encode(),
    "trailing delimiters": CSV.replace("\n", ",\n").encode(),
    "row names": TABLE.to_csv().encode(),
    "gaps": TABLE.to_csv(index=False, na_rep="NA").encode(),
    "footnote": f"{CSV}Source: the registry\n".encode(),
    "code fence": f"```csv\n{CSV}```\n".encode(),
    "one stray byte": CSV.encode().replace("öl".encode(), b"\xf6l"),
    "gzip": gzip.compress(CSV.encode()),
}


def assert_is_the_table(frame):
    assert list(frame) == list(TABLE) and frame.town.dropna().tolist() == ["Köln", "a, b; c"]
    np.testing.assert_array_equal(frame[["größe", "z"]].to_numpy(float), TABLE[["größe", "z"]])


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("columns", [None, list(TABLE)])
def test_text_as_people_save_it(tmp_path, form, columns):
    (tmp_path / "t.csv").write_bytes(FORMS[form])
    assert_is_the_table(read_table(tmp_path / "t.csv", columns))


def test_parquet_excel_and_stata(tmp_path):
    TABLE.to_parquet(tmp_path / "t.parquet")
    TABLE.to_excel(tmp_path / "t.xlsx", index=False, startrow=2, startcol=1)
    TABLE.astype({"town": "category"}).to_stata(tmp_path / "t.dta", write_index=False, version=118)
    for name in ("t.parquet", "t.xlsx", "t.dta"):
        assert_is_the_table(read_table(tmp_path / name))


@pytest.mark.parametrize("form", ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d %b %Y"])
def test_dates(tmp_path, form):
    table = pd.DataFrame({"day": pd.to_datetime(["2024-02-01", "2024-01-31", None]), "z": 1})
    table.to_csv(tmp_path / "t.csv", index=False, date_format=form)
    np.testing.assert_array_equal(read_table(tmp_path / "t.csv").day, table.day)


def test_several_sheets_need_a_choice(tmp_path):
    with pd.ExcelWriter(tmp_path / "t.xlsx") as book:
        (2 * TABLE).to_excel(book, sheet_name="old", index=False)
        TABLE.to_excel(book, sheet_name="new", index=False)
    with pytest.raises(ValueError, match="'old', 'new' all fit"):
        read_table(tmp_path / "t.xlsx")
    assert_is_the_table(read_table(tmp_path / "t.xlsx", sheet="new"))


def test_a_legacy_code_page_is_announced_and_can_be_named(tmp_path):
    (tmp_path / "t.csv").write_bytes("вес,z\n1,0\n".encode("cp1251"))
    with pytest.warns(BRSWarning, match="--encoding"):
        read_table(tmp_path / "t.csv")
    assert list(read_table(tmp_path / "t.csv", encoding="cp1251")) == ["вес", "z"]


def test_an_ambiguous_number_is_settled_by_the_file_or_the_user(tmp_path):
    path = tmp_path / "t.csv"
    path.write_text("a;b\n1.234;2,5\n")
    assert read_table(path, ["a"]).a.item() == 1234
    path.write_text("a;b\n1.234;2\n")
    with pytest.raises(ValueError, match="1.234 could have decimals or thousands"):
        read_table(path)
    assert [read_table(path, decimal=mark).a.item() for mark in ".,"] == [1.234, 1234]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "empty"),
        (b"a,b\n", "no rows"),
        (b"a,b\n1,2\n1,2\n1,2,3\n", "Line 4 has 3 cells"),
        (b"a;b\n1,5;1\n2.5;1\n", "mixes decimal points"),
        (b"a,a\n1,2\n", "More than one column"),
        (b"a,b\n01/02/2024,2\n", "order of day and month"),
        (b"PK\x03\x04 broken", "damaged"),
        (b"\x01\x02\x00\x03\x04\x05\x06\x07", "not text"),
    ],
)
def test_bad_files(tmp_path, content, message):
    (tmp_path / "t.csv").write_bytes(content)
    with pytest.raises(ValueError, match=message):
        read_table(tmp_path / "t.csv")


@given(st.integers(-(10**11), 10**11), st.sampled_from([",.", ".,", " ,", "'."]))
def test_grouped_numbers_round_trip(cents, marks):
    text = f"{cents / 100:,.2f}".translate(str.maketrans(",.", marks))
    column = Cells("x", [text])
    assert column.marks() == {marks[1]} and column.values(marks[1])[0] == cents / 100

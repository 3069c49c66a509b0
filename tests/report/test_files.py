"""Files that are written keep their permissions and links, and hold any table."""

import json
import stat

import numpy as np
import pandas as pd
import pytest

from tests.helpers import confounded
from torch_brs import load
from torch_brs.cli import main


@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_a_file_is_written_through_its_link_and_keeps_its_mode(fitted, tmp_path, mode):
    (tmp_path / "real.brs").touch()
    (tmp_path / "real.brs").chmod(mode)
    (tmp_path / "link.brs").symlink_to("real.brs")
    fitted.save(tmp_path / "link.brs")
    assert (tmp_path / "link.brs").is_symlink() and load(tmp_path / "real.brs").arms_ == [0, 1]
    assert stat.S_IMODE((tmp_path / "real.brs").stat().st_mode) == mode


@pytest.mark.parametrize(("name", "read"), [("t.csv", pd.read_csv), ("t.xlsx", pd.read_excel)])
def test_export_takes_intervals_periods_zones_and_two_levels(fitted, tmp_path, name, read):
    columns = {
        ("when", "quarter"): pd.period_range("2024Q1", periods=2, freq="Q"),
        ("when", "time"): pd.date_range("2024", periods=2, tz="UTC"),
        ("=mail", "mean"): [-1.5, np.inf],
    }
    table = pd.DataFrame(columns, pd.CategoricalIndex(pd.interval_range(0, 2), name="bin"))
    fitted.export(tmp_path / name, table)
    cells = read(tmp_path / name, header=None, dtype=str).fillna("").to_numpy().tolist()
    assert cells == [
        ["bin", "when", "when", "'=mail" if name == "t.csv" else "=mail"],
        ["", "quarter", "time", "mean"],
        ["(0, 1]", "2024Q1", "2024-01-01 00:00:00+00:00", "-1.5"],
        ["(1, 2]", "2024Q2", "2024-01-02 00:00:00+00:00", "inf"],
    ]
    fitted.export(tmp_path / name, pd.DataFrame([[1, 2]], columns=pd.interval_range(0, 2)))
    assert list(read(tmp_path / name)) == ["index", "(0, 1]", "(1, 2]"]


@pytest.mark.thorough
def test_the_command_line_leaves_out_rows_without_a_cluster(tmp_path, capsys):
    X, y, z = confounded(200)
    X.assign(y=y, z=z, ward=(X.a.index // 2).where(X.index >= 6)).to_csv(
        tmp_path / "t.csv", index=False
    )
    flags = [
        "fit",
        str(tmp_path / "t.csv"),
        "--outcome",
        "y",
        "--treatment",
        "z",
        "--clusters",
        "ward",
    ]
    flags += ["--preset", "paper", "--chains", "1", "--warmup", "10", "--draws", "20"]
    assert main([*flags, "--json", "--lower-is-better", "--depth", "0"]) == 0
    document = json.loads(capsys.readouterr().out)
    assert (
        document["n"] == 194 and "6 of 200 rows have no value of 'ward'" in document["warnings"][0]
    )
    assert document["covariates"] == ["a", "b", "site"] and document["policy"]["better"] == "lower"
    assert main([*flags, "--missing", "error"]) == 2
    assert "6 rows have no cluster" in capsys.readouterr().err

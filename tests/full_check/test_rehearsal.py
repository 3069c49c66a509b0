"""The full check as a bare machine runs it: from an archive, with nothing of ours installed."""

import json
import os
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import pytest

from torch_brs.full_check.stages import STAGES

ROOT = Path(__file__).parents[2]
#: The beginnings of the names that the bare machine lacks.
ABSENT = "torch_brs", "brs_kernels", "__editable__", "dask", "distributed", "pyro"
BARE = """
import importlib.metadata, importlib.util
assert not list(importlib.metadata.distributions(name="torch-brs"))
assert not any(map(importlib.util.find_spec, ["torch_brs", "dask", "distributed", "pyro"]))
"""


def bare_python(folder):
    """It has links to this one's packages."""
    venv.create(folder, symlinks=True)
    packages = next(folder.glob("lib/python*/site-packages"))
    for each in Path(sysconfig.get_path("purelib")).iterdir():
        if not each.name.startswith(ABSENT):
            (packages / each.name).symlink_to(each)
    return folder / "bin" / "python"


def unpack_archive(folder):
    """Of the tracked files as they are now."""
    stash = ["git", "-c", "user.name=test", "-c", "user.email=test@example.com", "stash", "create"]
    commit = subprocess.check_output(stash, cwd=ROOT, text=True).strip() or "HEAD"
    archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
    folder.mkdir()
    subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)
    return folder


@pytest.mark.alone
@pytest.mark.skipif(sys.platform != "linux", reason="Triton is built for Linux")
@pytest.mark.skipif(not (ROOT / ".git").exists(), reason="needs a clone")
def test_the_rehearsal_passes_from_an_archive_with_only_the_path_set(tmp_path):
    python, source = bare_python(tmp_path / "python"), unpack_archive(tmp_path / "source")
    outside = {name: each for name, each in os.environ.items() if name != "PYTHONPATH"}
    subprocess.run([python, "-c", BARE], cwd=tmp_path, env=outside, check=True)
    command = [python, "-m", "torch_brs", "check", "--full", "--rehearse", "--out", "out", "--json"]
    variables = outside | {"PYTHONPATH": str(source)}
    done = subprocess.run(command, cwd=tmp_path, env=variables, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr[-3000:]
    rows = json.loads(done.stdout)
    assert {row["status"] for row in rows} == {"ok"} and {row["part"] for row in rows} == set(
        STAGES
    )
    assert len(list((tmp_path / "out").rglob("*"))) <= 8

    script = [python, source / "experiments" / "gpu_table.py", "out"]
    manual = (source / "docs" / "performance.md").read_bytes()
    table = subprocess.check_output(script, cwd=tmp_path, env=variables, text=True)
    assert "batches of 4" in table and (source / "docs" / "performance.md").read_bytes() == manual

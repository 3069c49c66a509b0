"""The package as users get it, away from the checkout."""

import json
import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

from tests.helpers import confounded

ROOT = Path(__file__).parents[1]
SOURCES = ["pyproject.toml", "README.md", "LICENSE", "torch_brs", "brs_kernels"]


def call(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr[-3000:]
    return done.stdout


def copy_sources(folder):
    folder.mkdir()
    for name in SOURCES:
        if (ROOT / name).is_dir():
            shutil.copytree(
                ROOT / name, folder / name, ignore=shutil.ignore_patterns("__pycache__")
            )
        else:
            shutil.copy(ROOT / name, folder)


def wheel(source):
    call(sys.executable, "-m", "pip", "wheel", "--no-deps", "-w", source / "dist", source)
    (path,) = source.glob("dist/*.whl")
    top = {name.split("/")[0] for name in zipfile.ZipFile(path).namelist()}
    assert {name for name in top if "dist-info" not in name} == {"torch_brs", "brs_kernels"}
    return path


def git_url(source):
    author = ["-c", "user.name=test", "-c", "user.email=test@example.com"]
    for command in (["init"], ["add", "."], [*author, "commit", "-m", "Sources"]):
        call("git", *command, cwd=source)
    return f"git+{source.as_uri()}"


def install(package, site):
    """Returns the files of the two packages."""
    source = site.with_name(f"{site.name}_source")
    copy_sources(source)
    pip = sys.executable, "-m", "pip", "install", "--no-deps", "--no-compile"
    call(*pip, "--target", site, package(source))
    files = [path for path in site.glob("*brs*/**/*") if path.suffix in (".py", ".html", ".typed")]
    return {path.relative_to(site): path.read_bytes() for path in files}


@pytest.mark.thorough
def test_a_wheel_and_a_git_url_install_the_same_files_and_a_fit_runs(tmp_path):
    site, (X, y, z) = tmp_path / "site", confounded(100)
    assert install(wheel, site) == install(git_url, tmp_path / "other")
    X.assign(y=y, z=z).to_csv(tmp_path / "t.csv", index=False)
    # The torch back end spares this test a second compilation of the CPU kernel.
    options = (
        "--outcome y --treatment z --preset paper --backend torch --warmup 10 --draws 20 --json"
    )
    command = [
        site / "bin" / "torch-brs",
        "fit",
        "t.csv",
        *options.split(),
        "--report",
        "r.html",
        "--brief",
    ]
    printed = call(*command, cwd=tmp_path, env=os.environ | {"PYTHONPATH": str(site)})
    ate = json.loads(printed)["effects"]["ate"]
    assert abs(ate["mean"] - 1) < 3 * ate["sd"] < 2 and (tmp_path / "r.html").exists()
    assert list(site.glob("brs_kernels/cpu/__pycache__/*.nbi")), "the checkout's copy was used"

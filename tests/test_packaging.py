"""A built wheel is complete: it runs a bundled example with no checkout in sight."""

import csv
import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]


def run_python(*arguments, folder, **variables):
    command = [sys.executable, *map(str, arguments)]
    result = subprocess.run(
        command, cwd=folder, env={**os.environ, **variables}, capture_output=True, text=True, timeout=900
    )
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    # Building a copy keeps build/ out of the checkout, and its stale files out of the wheel.
    source = tmp_path_factory.mktemp("source")
    shutil.copytree(ROOT / "femom", source / "femom", ignore=shutil.ignore_patterns("__pycache__"))
    for path in [ROOT / "setup.cfg", ROOT / "pyproject.toml", *ROOT.glob("README.md")]:
        shutil.copy(path, source)
    run_python("-m", "build", "--wheel", "--no-isolation", folder=source)
    return next((source / "dist").glob("femom-*.whl"))


def test_wheel_holds_every_file_of_the_package(wheel):
    files = [path for path in (ROOT / "femom").rglob("*") if path.is_file() and "__pycache__" not in path.parts]
    with zipfile.ZipFile(wheel) as archive:
        assert {str(path.relative_to(ROOT)) for path in files} - set(archive.namelist()) == set()


def test_installed_wheel_runs_a_bundled_example(wheel, tmp_path):
    site, work = tmp_path / "site", tmp_path / "work"
    work.mkdir()
    run_python("-m", "pip", "install", "--no-deps", "--no-index", "--target", site, wheel, folder=work)
    assert (site / "bin" / "femom").is_file()
    installed = {"folder": work, "PYTHONPATH": str(site)}
    assert run_python("-c", "import femom; print(femom.__file__)", **installed).startswith(str(site))

    run_python("-m", "femom", "example", "langmuir", **installed)
    run_python("-m", "femom", "run", "langmuir.toml", "--output", "out", **installed)
    with open(work / "out" / "diagnostics.csv") as file:
        rows = list(csv.DictReader(file))
    assert float(rows[-1]["time"]) > 0
    assert float(rows[-1]["energy"]) == pytest.approx(float(rows[0]["energy"]), rel=1e-2)

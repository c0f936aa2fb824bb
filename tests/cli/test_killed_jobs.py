"""The job script of docs/cluster.md, killed at chosen moments and submitted again."""

import os
import random
import re
import signal
import subprocess
import sys
import time

import pytest
from support import ROOT, assert_same_columns

import femom

CASE = (ROOT / "tests" / "stored" / "case.toml").read_text().replace("end = 0.5", "end = 6")
CASE = CASE.replace("every = 0.25", "every = 0.05, snapshots_every = 0.25, checkpoint_every = 0.5")
SCRIPT = re.search(r"```sh\n(#!/bin/bash.*?)```", (ROOT / "docs" / "cluster.md").read_text(), re.S)[1]
RELEASED = "[ -d results/case/checkpoints ] && resume=--resume\nsrun femom run case.toml --output results/case $resume"
MOMENTS = {
    "beginning": "checkpoints",
    "first row": "run.json",
    "snapshot": "particles/openpmd_000001.h5",
    "checkpoint": "checkpoints/.partial",
}


def submit(folder, script=SCRIPT, kill_at=None, delay=0.0):
    """The job is killed a delay after the file `kill_at` has been written anew."""

    def stamp():
        try:
            return (folder / "results" / "case" / kill_at).stat().st_mtime_ns
        except FileNotFoundError:
            return None

    before = kill_at and stamp()
    script = re.sub(r"export FEMOM_CACHE.*", "", script).replace("srun femom", f"exec {sys.executable} -m femom")
    command = ["bash", "-c", f"{script.strip()} --quiet --no-plot"]
    with subprocess.Popen(command, cwd=folder, env=dict(os.environ), stderr=subprocess.PIPE, text=True) as job:
        if kill_at:
            while job.poll() is None and stamp() in (before, None):
                time.sleep(2e-4)
            time.sleep(delay)
            job.kill()
        messages = job.communicate(timeout=300)[1]
    assert job.returncode in (0, -signal.SIGKILL) and "warning" not in messages, messages
    return job.returncode


@pytest.fixture
def case(tmp_path):
    (tmp_path / "case.toml").write_text(CASE)
    return femom.load_case(tmp_path / "case.toml")


def assert_whole(case, folder):
    results = femom.load_results(folder / "results" / "case")
    assert_same_columns(case.run(folder / "whole", progress=False), results, 1e-9)
    assert results.record["status"] == "finished" and results.snapshot_times == [k / 4 for k in range(25)]
    assert all(len(results.snapshot(k, "p").points) == 8 and results.snapshot(k).data for k in range(25))
    assert len(list(results.folder.glob("particles/*"))) == 25


def test_the_script_survives_kills_before_and_during_the_first_checkpoint(tmp_path, case):
    assert RELEASED in SCRIPT
    assert [submit(tmp_path, kill_at=MOMENTS[each]) for each in ("beginning", "checkpoint")] == [-signal.SIGKILL] * 2
    for _ in range(2):  # the second time, the run has finished
        case.run(tmp_path / "results" / "case", resume=True, progress=False)
    assert_whole(case, tmp_path)


@pytest.mark.long
@pytest.mark.parametrize("seed", range(3))
def test_the_script_survives_kills_at_seeded_moments(tmp_path, case, seed):
    chance = random.Random(seed)
    for file in [*MOMENTS.values(), *chance.choices(["diagnostics.csv", "fields.pvd", MOMENTS["checkpoint"]], k=4)]:
        submit(tmp_path, kill_at=file, delay=chance.random() ** 3 * 0.1)
    assert submit(tmp_path) == submit(tmp_path) == 0
    assert_whole(case, tmp_path)


def test_beginning_again_destroys_no_other_case(tmp_path, case):
    """The run stops before its first checkpoint."""
    failing = femom.load_case(tmp_path / "case.toml", ["fields.background=matched", "time.step=50", "time.end=1e6"])
    with pytest.raises(femom.Breakdown), pytest.warns(femom.FemomWarning):
        failing.simulation().run(1e4, tmp_path / "out", progress=False)
    before = {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}
    with pytest.raises(femom.InputError, match="fields.background"):
        case.run(tmp_path / "out", resume=True, progress=False)
    with pytest.raises(femom.InputError, match="no usable checkpoint"):
        case.run(tmp_path / "misspelt", resume=True, progress=False)
    assert {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()} == before

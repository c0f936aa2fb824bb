"""Scans over the keys of a case."""

import csv
import json
import os
import shutil
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from PIL import Image
from support import ROOT, command_line, python_command, warned, world

import femom
from femom.case.variations import read_assignments
from femom.cli.main import main

CASE = """
constants = {n = 1, speed = 1e-4}
mesh = {box = [6.283185307179586], cells = [6], periodic = true}
time = {end = 2}
discretization.order = 5
output = {every = 1, probes = {a = [1.0]}}
species.e = {charge = -2, mass = 3, density = "0.75*n", velocity = ["speed*sin(x)"]}
"""
CAVITY = """
constants = {n = 1}
mesh = {box = [3.141592653589793], cells = [6]}
species.e = {charge = -2, mass = 3, density = "0.75*n"}
discretization.order = 4
antennas.a.current = [0, "sin(x)"]
output.probes.a = [1.5707963267948966]
response.omega = [0.3, 0.5]
modes = {omega = 3.1, count = 1}
"""


def written(folder, text=CASE):
    if world().rank == 0:
        (folder / "case.toml").write_text(text)
    world().barrier()
    return folder / "case.toml"


def langmuir_field(n, end=2):
    """Ex at the probe, for a plasma frequency of √n."""
    return 1.5e-4 * np.sqrt(n) * np.sin(1) * np.sin(np.sqrt(n) * end)


def rows_in(folder):
    with open(folder / "scan.csv", encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.fixture
def call(capsys, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["femom"])
    written(tmp_path)
    return lambda *words: (main([str(word) for word in words]), *capsys.readouterr())


@pytest.mark.two_ranks
def test_a_scan_has_a_row_for_each_combination(shared_path):
    vary = {"constants.n": np.array([0.5, 2, 3]), "time.end": (1, 2)}
    scan = femom.scan(written(shared_path), vary, shared_path / "out", progress=False)
    assert scan["constants.n"].tolist() == [0.5, 0.5, 2, 2, 3, 3] and scan["time"].tolist() == [1, 2] * 3
    assert scan["a.Ex"] == pytest.approx(langmuir_field(scan["constants.n"], scan["time"]), rel=2e-3)
    assert [float(row["a.Ex"]) for row in rows_in(shared_path / "out")] == scan["a.Ex"].tolist()
    assert scan.results(-1)["time"].tolist() == [0, 1, 2] and scan.label(2) == "constants.n = 2.0, time.end = 1"
    dataset = femom.load_scan(shared_path / "out").to_xarray()
    assert dataset["a.Ex"].sel({"constants.n": 2, "time.end": 1}) == scan["a.Ex"][2]
    pieces = len(list((shared_path / "out" / "case_0001" / "snapshots").glob("fields_000000_*.vtu")))
    assert pieces == 1, "each case is solved by one rank"


@pytest.mark.two_ranks
def test_failures_and_warnings_of_any_rank_are_recorded_and_the_rest_go_on(shared_path):
    vary = {"species.e.velocity": [["speed*sin(x)"], ["3*sin(x)"], ["nonsense"], ["speed*sin(x + y)"]]}
    case = femom.load_case(written(shared_path), ["species.e.limiter=false", "fields.model=electrostatic"])
    with warned("3.sin.* broke down: .*wave breaking", "nonsense.* failed", "with .*3.sin.*forecast", "with .*x \\+ y"):
        scan = femom.scan(case, vary, shared_path / "out", progress=False)
    assert scan["status"].tolist() == ["finished", "broke down", "failed", "finished"]
    assert scan["a.Ex"][[0, 3]] == pytest.approx(langmuir_field(1), rel=2e-3) and np.isnan(scan["a.Ex"][2])
    assert "nonsense" in scan.record["cases"][2]["message"] and scan["time"][1] < 2


@pytest.mark.two_ranks
def test_responses_and_modes_are_scanned(shared_path):
    """A current sin x drives E = iω sin x/(ω² − 1 − n), and the third mode has ω² = 9 + n."""
    case, n = written(shared_path, CAVITY), np.array([0.5, 1.0, 1.5])
    with pytest.raises(femom.InputError, match="--study response or modes"):
        femom.scan(case, {"constants.n": n}, shared_path / "none")
    response = femom.scan(case, {"constants.n": n}, shared_path / "response", study="response", progress=False)
    assert abs(response["a.Ey"]) == pytest.approx(0.5 / (1 + n - 0.25), rel=1e-5)
    assert response.results(0)["omega"].tolist() == [0.3, 0.5]
    modes = femom.scan(case, {"constants.n": n, "modes.count": [1]}, shared_path / "modes", progress=False)
    assert modes["omega"] == pytest.approx(np.sqrt(9 + n), rel=1e-5)
    for scan, label in ((response, "omega"), (modes, "constants.n")):
        figure = scan.plot().figure
        assert world().rank or figure.axes[0].get_xlabel() == label


@pytest.mark.two_ranks(only=True)
def test_ranks_share_a_case_if_asked_or_if_there_are_few(shared_path):
    for name, values, together in (("asked", [1, 2], 2), ("few", [2], 1)):
        options = {"ranks_per_case": together, "progress": False}
        scan = femom.scan(written(shared_path), {"constants.n": values}, shared_path / name, **options)
        assert scan["a.Ex"][-1] == pytest.approx(langmuir_field(2), rel=2e-3)
        assert len(list((shared_path / name / "case_0000" / "snapshots").glob("fields_000000_*.vtu"))) == 2


@pytest.mark.long
@pytest.mark.mpi
def test_groups_of_two_ranks_share_a_scan(tmp_path):
    words = ["scan", written(tmp_path), "--vary", "constants.n=1,2,3", "--ranks-per-case", "2", "-o", tmp_path / "out"]
    assert command_line(*words, ranks=4).returncode == 0
    assert femom.load_scan(tmp_path / "out")["a.Ex"] == pytest.approx(langmuir_field(np.arange(1, 4)), rel=2e-3)


def test_the_command_writes_draws_extends_and_never_overwrites_unasked(call, tmp_path):
    scan, out = ("scan", "case.toml", "--output", "out", "--vary"), tmp_path / "out"
    status, output, _ = call(*scan, "constants.n=0.5,2,3")
    assert status == 0 and "3 of 3" in output and list(rows_in(out)[0])[:3] == ["constants.n", "status", "time"]
    assert call("plot", "out", "--names", "a.Ex", "-o", "own.png")[0] == 0
    assert all(np.asarray(Image.open(path)).std() > 5 for path in ("own.png", "out/scan.png"))
    status, _, messages = call(*scan, "constants.n=1")
    assert status == 2 and "--resume" in messages
    status, _, messages = call(*scan, "constants.n=1", "--resume", "--set", "time.end=3")
    assert status == 2 and "another case file" in messages and len(rows_in(out)) == 3

    shutil.rmtree(out / "case_0001")  # as a user may, to make room
    status, _, messages = call(*scan, "constants.n=2.0,-1,4", "--resume")
    assert status == 2 and "4 of 5" in messages and not (out / "case_0001").exists()
    assert [row["status"] for row in rows_in(out)] == ["finished"] * 3 + ["failed", "finished"]
    assert float(rows_in(out)[1]["a.Ex"]) == pytest.approx(langmuir_field(2), rel=2e-3)

    (out / "case_0002" / "notes.txt").write_text("mine")
    assert call(*scan, "constants.speed=3", "--overwrite", "--no-plot", "--set", "species.e.limiter=false")[0] == 3
    assert [row["status"] for row in rows_in(out)] == ["broke down"]
    assert sorted(path.name for path in out.glob("case_000[1-9]/*")) == ["notes.txt"]


def test_a_failed_case_is_tried_again_on_resuming(call, tmp_path):
    (tmp_path / "case.toml").write_text(CASE.replace("0.75*n", "0.75*k(x)") + 'tables.k.file = "a.csv"')
    (tmp_path / "a.csv").write_text("0,1\n7,1\n")
    scan = ("scan", "case.toml", "--output", "out", "--vary", "tables.k.file=a.csv,b.csv", "--no-plot")
    assert call(*scan)[0] == 2
    (tmp_path / "b.csv").write_text("0,2\n7,2\n")
    assert call(*scan, "--resume")[0] == 0
    assert femom.load_scan("out")["a.Ex"] == pytest.approx(langmuir_field(np.array([1, 2])), rel=2e-3)


@pytest.mark.parametrize(
    ("vary", "words"),
    [
        ("constants.nn=1,2", "Did you mean 'n'"),
        ("time.ned=1,2", "Did you mean 'end'"),
        ("constants.n", "KEY=VALUE,VALUE"),
        ("constants.n.m=1", "has no keys"),
        ("constants.n={from=1, to=2}", "needs all of from, to and count"),
        ("constants.n={from=0, to=2, count=3, log=true}", "must be positive"),
        ("constants.n={from=1, to=2, count=1e9}", "from 1 to 10000"),
    ],
)
def test_a_fault_of_the_whole_scan_gets_one_message(vary, words, call, tmp_path):
    status, _, messages = call("scan", "case.toml", "--output", "out", "--vary", vary)
    assert status == 2 and words in messages and messages.count("\n") == 1 and not (tmp_path / "out").exists()


def test_values_are_read_as_users_type_them():
    typed = ["a = 1, 2e3 ,", "b=[8, 4],[16,8]", "c=rk4,max(x, 0),'p,q'", "d={from=1, to=2, count=3}", "e=true,false"]
    assert read_assignments(typed) == {
        "a": [1, 2e3],
        "b": [[8, 4], [16, 8]],
        "c": ["rk4", "max(x, 0)", "p,q"],
        "d": {"from": 1, "to": 2, "count": 3},
        "e": [True, False],
    }


@pytest.mark.parametrize("stop", [signal.SIGTERM, pytest.param(signal.SIGKILL, marks=pytest.mark.long)])
def test_a_stopped_scan_resumes(stop, call, tmp_path):
    words = ["scan", "case.toml", "--vary", "time.end=1,300,2", "--output", "out", "--no-plot"]
    job = subprocess.Popen(python_command("-m", "femom", *words), env=dict(os.environ), stderr=subprocess.PIPE)
    while not (tmp_path / "out" / "case_0001" / "run.json").exists() and job.poll() is None:
        time.sleep(0.005)
    job.send_signal(stop)
    messages = job.communicate(timeout=100)[1].decode()
    assert stop == signal.SIGKILL or (job.returncode == 143 and "after 1 of 3 cases" in messages)
    first = (tmp_path / "out" / "case_0000" / "run.json").stat().st_mtime_ns
    assert call(*words, "--resume")[0] == 0
    assert (tmp_path / "out" / "case_0000" / "run.json").stat().st_mtime_ns == first
    scan = femom.load_scan("out")
    assert scan["a.Ex"] == pytest.approx(langmuir_field(1, np.array([1, 300, 2])), rel=5e-3)
    assert scan.results(1)["time"].tolist() == list(range(301))


def test_a_stored_scan_opens_and_a_newer_one_is_refused(tmp_path):
    scan = femom.load_scan(ROOT / "tests" / "stored" / "scan_1")
    assert scan["a.Ex"][:2] == pytest.approx(langmuir_field(np.array([0.5, 2])), rel=2e-3)
    assert scan["status"].tolist() == ["finished", "finished", "failed"]
    (tmp_path / "scan.json").write_text(json.dumps(scan.record | {"format": 2}))
    with pytest.raises(femom.InputError, match="Upgrade"):
        femom.load_scan(tmp_path)

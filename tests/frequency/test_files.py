"""Responses and modes from case files: their commands, folders and pictures."""

import json
import os
import resource
import signal
import subprocess
import time

import numpy as np
import pytest
from support import command_line, python_command, world

import femom
from femom.cli.main import main

CASE = """
[mesh]
box = [3, 1]
cells = [9, 3]
regions.glass = { x = [1, 2] }
[materials.glass]
permittivity = 3
conductivity = 0.2
[boundaries.left]
port = "wave"
[boundaries.right]
port = "wave"
[output]
probes.a = [1.4, 0.3]
[response]
omega = [0.7, 1.1]
[modes]
omega = 2.2
count = 2
"""


@pytest.fixture
def case(shared_path):
    if world().rank == 0:
        (shared_path / "case.toml").write_text(CASE)
    world().barrier()
    return shared_path / "case.toml"


def test_the_commands_write_tables_fields_and_pictures(case, tmp_path, capsys):
    folder = tmp_path / "out"
    for command in ("response", "modes"):
        assert main([command, str(case), "--output", str(folder), "--quiet"]) == 0
        assert main([command, str(case), "--output", str(folder)]) == 2 and "--overwrite" in capsys.readouterr().err
    (folder / "response_notes.txt").write_text("mine")
    assert main(["response", str(case), "-o", str(folder), "--overwrite", "--set", "response.omega=0.7"]) == 0
    assert main(["check", str(case)]) == 0 and main(["plot", str(folder), "--names", "Ey"]) == 0
    names = {"response.png", "response.s2p", "modes.png", "modes.pvd", "response_notes.txt"}
    assert names <= {file.name for file in folder.iterdir()}
    response, modes = (femom.load_spectrum(folder / f"{kind}.csv") for kind in ("response", "modes"))
    promised = {"frequency", "a.Ex.re", "S.right.left.im", "Z.left.re", "absorbed.glass", "power_residual"}
    assert promised <= response.columns.keys() and len(response["omega"]) == len(response.series) == 1
    assert {"omega", "frequency", "growth_rate", "Q"} <= modes.columns.keys()
    assert abs(modes.snapshot(1)["E"]).max() == pytest.approx(1)
    with pytest.raises(femom.InputError, match="both a response and modes"):
        femom.load_spectrum(folder)


@pytest.mark.two_ranks
def test_the_map_of_the_power_adds_up_to_its_column(case, shared_path):
    response = femom.load_case(case, ["response.omega=0.7", "discretization.order=5"]).response(shared_path)
    snapshot = response.snapshot()
    corners = snapshot.points[snapshot.cells, :2]
    areas = abs(np.linalg.det(corners[:, 1:] - corners[:, :1])) / 2
    assert areas @ snapshot["absorbed"][snapshot.cells].mean(axis=1) == pytest.approx(
        response["absorbed.glass"][0], rel=1e-3
    )
    assert snapshot["absorbed.glass"].max() == pytest.approx(
        0.1 * abs(snapshot["Ey"][snapshot["absorbed"] > 0]).max() ** 2
    )


@pytest.mark.parametrize("ranks", [1, pytest.param(2, marks=[pytest.mark.mpi, pytest.mark.long])])
def test_a_stopped_sweep_keeps_its_rows_and_resumes(ranks, case, tmp_path):
    sweep = ["response.omega={from=0.5, to=2, count=400}", "response.tolerance=0", "mesh.cells=[3, 1]"]
    words = [
        "response",
        case,
        "-o",
        tmp_path / "out",
        "--no-plot",
        *(word for each in sweep for word in ("--set", each)),
    ]
    job = subprocess.Popen(
        python_command("-m", "femom", *words, ranks=ranks), env=dict(os.environ), stderr=subprocess.PIPE, text=True
    )
    while not (tmp_path / "out" / "response.csv").exists() and job.poll() is None:
        time.sleep(0.01)
    job.send_signal(signal.SIGUSR1)
    assert "go on with --resume" in job.communicate()[1]
    part = femom.load_spectrum(tmp_path / "out")
    assert part.record["status"] == "interrupted" and 0 < len(part["omega"]) < 400
    with pytest.raises(femom.InputError, match="made with another materials.glass.permittivity"):
        femom.load_case(case, [*sweep, "materials.glass.permittivity=4"]).response(tmp_path / "out", resume=True)
    whole = femom.load_case(case, [*sweep, "response.tolerance=1e-8"]).response(tmp_path / "out", resume=True)
    assert whole["omega"] == pytest.approx(np.linspace(0.5, 2, 400)) and whole.record["status"] == "finished"
    assert np.array_equal(whole["a.Ey"][: len(part["omega"])], part["a.Ey"])


def test_a_range_may_have_equal_ratios(case):
    response = femom.load_case(case, ["response.omega={from=0.25, to=1, count=3, log=true}"]).response()
    assert response["omega"] == pytest.approx([0.25, 0.5, 1])


def test_a_later_format_is_refused(case, tmp_path):
    femom.load_case(case).response(tmp_path, progress=False)
    record = json.loads((tmp_path / "response.json").read_text())
    (tmp_path / "response.json").write_text(json.dumps(record | {"format": 99}))
    with pytest.raises(femom.InputError, match="Upgrade femom"):
        femom.load_spectrum(tmp_path)


@pytest.mark.long
def test_factors_that_will_not_fit_are_refused_with_a_size_that_would(case, tmp_path):
    def limit():
        resource.setrlimit(resource.RLIMIT_DATA, (1_500_000_000, -1))

    cube = "mesh.box=[3, 1, 1]", "mesh.cells=[21, 21, 21]", "discretization.order=2", "output.probes={}"
    done = command_line(
        "response", case, "-o", tmp_path, *(w for each in cube for w in ("--set", each)), preexec_fn=limit
    )
    assert done.returncode == 2 and "of the cells, would fit" in done.stderr


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ("response.omega={from=1, to=2}", "needs all of from, to and count"),
        ("response.omega={from=1, to=2, count=1e9}", "count is 1000000000"),
        ("response.omega=[1, -1]", "omega is -1, but must be positive"),
        ("response.frequncy=1", "Did you mean 'frequency'"),
        ("modes.omega=0", "where all static fields are"),
        ("modes.count=0", "modes.count is 0"),
    ],
)
def test_a_bad_key_is_named(setting, words, case):
    with pytest.raises(femom.InputError, match=words):
        femom.load_case(case, [setting])

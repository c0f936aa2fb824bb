"""femom in a Jupyter kernel, and what a notebook needs of it."""

import base64
import io
import pickle
from pathlib import Path

import nbformat
import numpy as np
import pytest
from nbclient import NotebookClient
from PIL import Image
from support import ROOT, assert_same_columns, electrons, ring, run, world
from test_manual import blocks

import femom

WHITE, RED = [255, 255, 255], [255, 0, 0]


def executed(cells, folder, monkeypatch):
    """Return the outputs of each cell."""
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(cell.strip()) for cell in cells])
    NotebookClient(notebook, timeout=600, kernel_name="python3", resources={"metadata": {"path": folder}}).execute()
    return [cell.outputs for cell in notebook.cells]


def picture_in(outputs):
    (content,) = (output.data["image/png"] for output in outputs if "image/png" in output.get("data", {}))
    return np.asarray(Image.open(io.BytesIO(base64.b64decode(content))).convert("RGB"))


def test_the_tutorial_runs_in_a_kernel_and_shows_its_pictures(tmp_path, monkeypatch):
    (tmp_path / "meshes").symlink_to(ROOT / "meshes")
    cells = blocks("tutorial.md")
    further = [
        "picture = results.plot(kind='budget'); picture",
        "picture.figure.set_facecolor('red'); picture",
        "picture.figure",
        "results.plot(kind='animation')",
    ]
    *pages, plain, changed, figure, animation = executed(cells + further, tmp_path, monkeypatch)
    assert not [output for outputs in pages for output in outputs if output.get("name") == "stderr"]
    (running,) = (outputs for cell, outputs in zip(cells, pages) if "simulation.run(" in cell)
    assert [output.data["text/plain"][:4] for output in running] == ["100%"], "progress is one line that is replaced"
    assert sum("image/png" in output.get("data", {}) for outputs in pages for output in outputs) == 2
    assert [picture_in(outputs)[0, 0].tolist() for outputs in (plain, changed, figure)] == [WHITE, RED, RED]
    assert "data:image/gif;base64,R0lG" in animation[0].data["text/html"]


def test_a_picture_is_still_its_path(tmp_path):
    picture = run(femom.Simulation(ring(), [electrons()]), 0.1, 2, tmp_path).plot()
    assert isinstance(picture, Path) and picture == tmp_path / "summary.png" and picture.is_file()
    assert picture.with_suffix(".pdf").figure is None and pickle.loads(pickle.dumps(picture)) == picture
    assert picture.figure.axes[-1].get_title() == "relative errors"


@pytest.mark.two_ranks
def test_an_animation_has_a_frame_for_each_snapshot_with_the_phase_space(shared_path):
    beam = electrons(kind=femom.Particles, count=200, velocity=["0.2*sin(x)"])
    results = run(femom.Simulation(ring(32), [beam], femom.Electrostatic()), 3, 3, shared_path, snapshots_every=1)
    path = results.plot(kind="animation", names=["e"])
    world().barrier()
    film, heights = Image.open(path), []
    for frame in range(film.n_frames):
        film.seek(frame)
        red, _, blue = np.moveaxis(np.asarray(film.convert("RGB"), dtype=int), -1, 0)
        heights.append(np.ptp(np.flatnonzero((blue > red + 40).any(axis=1))))
    assert np.divide(heights, heights[0]) == pytest.approx(abs(np.cos(np.arange(4))), abs=0.1)  # v = v0 cos t


@pytest.mark.two_ranks
@pytest.mark.parametrize("kind", ["fluid", "particles", "window"])
def test_a_reset_simulation_repeats_its_run(kind, shared_path):
    keys = (
        {"kind": femom.Particles, "count": 300, "thermal_speed": 0.1, "loading": "random"}
        if kind == "particles"
        else {}
    )
    mesh, window = (femom.box_mesh([6.0], [8]), {"velocity": [1]}) if kind == "window" else (ring(), None)
    simulation = femom.Simulation(mesh, [electrons(velocity=["0.01*sin(x)"], **keys)], window=window)
    first = run(simulation, 2, 4, shared_path, probes={"a": [1.0]})
    with pytest.raises(femom.InputError, match="reset"):
        run(simulation, 2, 4, shared_path, overwrite=True)
    simulation.reset()
    assert simulation.time == 0 and femom.load_results(shared_path).record["status"] == "finished"
    world().barrier()
    assert_same_columns(first, run(simulation, 2, 4, shared_path, probes={"a": [1.0]}, overwrite=True), 1e-12)


def test_a_callback_cannot_reset_its_run():
    with pytest.raises(femom.InputError, match="cannot reset"):
        run(femom.Simulation(ring(), [electrons()]), 1, callbacks=[femom.Simulation.reset])

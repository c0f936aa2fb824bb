"""femom where the gmsh package cannot be imported, as on ARM Linux."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import meshio
import numpy as np
import pytest
from mesh_support import COMM, OCC, area, meshed, msh_text, needs_gmsh, refusal, volume, written
from support import ROOT

from femom.mesh import load_mesh

SQUARE = OCC + 'Rectangle(1) = {0, 0, 0, 3, 2}; Physical Curve("floor") = {1};'
CORNERS = [(0, 0), (3, 0), (3, 2), (0, 2)]


def hide_gmsh(folder, monkeypatch, error="ModuleNotFoundError()"):
    """In the processes that start from now on, importing gmsh fails, and so does the launcher that comes with it."""
    written(folder / "gmsh.py", f"raise {error}")
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join([str(folder), str(ROOT)]))
    kept = [each for each in os.get_exec_path() if not shutil.which("gmsh", path=each) or each == scripts_folder()]
    monkeypatch.setenv("PATH", os.pathsep.join(kept))


def scripts_folder():
    return str(Path(sys.executable).parent)


def test_boxes_and_files_load(tmp_path):
    written(tmp_path / "a.msh", msh_text(CORNERS, [(2, 1, 2, 3), (2, 1, 3, 4)]))
    meshio.write(tmp_path / "a.vtu", meshio.Mesh(np.pad(CORNERS, ((0, 0), (0, 1))), [("quad", [[0, 1, 2, 3]])]))
    written(tmp_path / "gmsh.py", "raise ModuleNotFoundError('gmsh')")
    script = """if True:
        import femom
        meshes = femom.load_mesh("a.msh"), femom.load_mesh("a.vtu"), femom.box_mesh([3, 2], [2, 2])
        print([mesh.cell_count for mesh in meshes], femom.Simulation.__name__)
    """
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join([str(tmp_path), str(ROOT)])}
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.stdout.strip() == "[2, 1, 8] Simulation", done.stderr


@pytest.mark.two_ranks(slow=True)
@pytest.mark.parametrize("error", ["ModuleNotFoundError('no gmsh')", "OSError('no libGLU')"])
def test_what_needs_gmsh_says_so(shared_path, monkeypatch, error):
    hide_gmsh(shared_path, monkeypatch, error)
    old = msh_text(CORNERS, [(2, 1, 2, 3)]).replace("2.2 0 8", "4 0 8")
    for path in written(shared_path / "a.geo", SQUARE), written(shared_path / "old.msh", old):
        message = refusal(load_mesh, path)
        assert "needs Gmsh" in message and "apt install gmsh" in message and error.split("'")[1] in message


@pytest.mark.two_ranks(slow=True)
def test_the_gmsh_program_stands_in_for_the_package(shared_path, monkeypatch):
    needs_gmsh()
    old = meshed(shared_path / "old.msh", SQUARE + "Physical Surface(1) = {1};", MshFileVersion=4.0)
    # Gmsh's own command line, started in a way that the hidden package does not affect.
    code = "import sys, gmsh; gmsh.initialize(sys.argv, run=True); gmsh.finalize()"
    if COMM.rank == 0:
        (shared_path / "gmsh").write_text(f"#!/bin/sh\nexec '{sys.executable}' -I -c '{code}' \"$@\"\n")
        (shared_path / "gmsh").chmod(0o755)
    hide_gmsh(shared_path, monkeypatch)
    monkeypatch.setenv("PATH", str(shared_path), prepend=os.pathsep)

    once = load_mesh(written(shared_path / "once.geo", SQUARE + "Mesh.Format = 16;"))
    refined = load_mesh(written(shared_path / "refined.geo", SQUARE + "Mesh 2; RefineMesh;"))
    assert refined.cell_count == 4 * once.cell_count
    for mesh in once, refined, load_mesh(old):
        assert [volume(mesh), area(mesh, "floor")] == pytest.approx([6, 3])
    solid = load_mesh(written(shared_path / "solid.geo", OCC + "Box(1) = {0, 0, 0, 3, 2, 1}; MeshSize{:} = 2;"))
    assert volume(solid) == pytest.approx(6)
    assert "'bad.geo', line 2" in refusal(load_mesh, written(shared_path / "bad.geo", "a = 1;\nLine(1) = {1, ;"))

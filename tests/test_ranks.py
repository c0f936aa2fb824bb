"""What a run on several ranks must not do: hang, or bring everything to one of them."""

import gc
import json
import os
import re
import subprocess
import sys

import numpy as np
import pytest
from support import electrons, python_command, run, torus, world

import femom

pytestmark = pytest.mark.mpi


def on_ranks(ranks, *words, **environment):
    done = subprocess.run(
        python_command(*words, ranks=ranks), env={**os.environ, **environment}, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_ranks_exit_when_only_one_has_a_petsc_object_left():
    script = """if True:
        import gc, femom
        from firedrake.petsc import PETSc
        rank = femom.box_mesh([1.0], [8]).comm.rank
        vector = PETSc.Vec().create()
        if rank == 1:
            vector.destroy()
        del vector
        for _ in range(4):
            gc.collect()
            PETSc.garbage_cleanup(PETSc.COMM_WORLD)
        print("done")
    """
    assert on_ranks(2, "-c", script).count("done") == 2


def short_run(kind, cells, steps):
    """What each rank holds after so many steps, with a row of diagnostics for each."""
    from firedrake.petsc import PETSc

    from femom.mesh.cells import Cells

    keys = {"fluid": {"degree": 2}, "particles": {"kind": femom.Particles, "count": 4 * cells**2}}[kind]
    species = electrons(velocity=["0.3 + 0.1*sin(x)", 0.2], **keys)
    simulation = femom.Simulation(torus(cells), [species], order=2, step=0.1 / cells, solver="iterative")
    PETSc.Log.begin()
    with PETSc.Log.Event("run"):
        run(simulation, 0.1 / cells * steps, steps, probes={"a": [1, 1]})
    unknowns = simulation.unknowns
    gc.collect()
    held = [len(each) for each in gc.get_objects() if isinstance(each, Cells)]
    held.append(simulation.mesh.firedrake.topology_dm.getHeightStratum(0)[1])
    return world().gather(
        {
            "share of cells": max(held) / simulation.mesh.cell_count,
            "share of the state": simulation._study.integrator.system.count / unknowns,
            "PETSc's traffic": PETSc.Log.Event("run").getPerfInfo()["messageLength"],
        }
    )


def traffic_of_a_step(kind, cells, folder):
    """The bytes that each of four ranks sends and receives.

    Open MPI counts all but those of persistent requests, which only PETSc makes, and counts itself.
    """
    traffic = np.zeros(4)
    for steps, weight in ((2, -1 / 6), (8, 1 / 6)):
        output = on_ranks(
            4,
            *(__file__, kind, cells, steps),
            OMPI_MCA_pml_monitoring_enable="1",
            OMPI_MCA_pml_monitoring_enable_output="3",
            OMPI_MCA_pml_monitoring_filename=str(folder / "bytes"),
        )
        for rank, held in enumerate(json.loads(output.splitlines()[-1])):
            assert held["share of cells"] < 0.3 and held["share of the state"] < 0.3
            traffic[rank] += weight * held["PETSc's traffic"]
            counts = re.findall(r"^E\t(\d)\t(\d)\t(\d+) bytes", (folder / f"bytes.{rank}.prof").read_text(), re.M)
            assert counts
            for sender, receiver, size in np.array(counts, dtype=int):
                traffic[[sender, receiver]] += weight * size
    return traffic


@pytest.mark.long
def test_no_step_gathers_a_fluid(tmp_path):
    """One gather would bring three ranks' shares. The halos of four stages, in and out, are a floor for the count."""
    cell_bytes, traffic = 8 * 6 * 13, traffic_of_a_step("fluid", 128, tmp_path)
    assert 8 * 200 * cell_bytes < traffic.min() and traffic.max() < 2 * 128**2 / 4 * cell_bytes


@pytest.mark.long
def test_the_traffic_of_particles_grows_with_the_ranks_borders(tmp_path):
    """Cells a third as wide make borders three times as long, and the grid and the particles nine times as many."""
    coarse, fine = (traffic_of_a_step("particles", cells, tmp_path) for cells in (64, 192))
    assert 2 < fine.max() / coarse.max() < 4


if __name__ == "__main__":
    if held := short_run(sys.argv.pop(1), int(sys.argv.pop(1)), int(sys.argv.pop(1))):
        print(json.dumps(held))

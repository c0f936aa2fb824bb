"""Refining a mesh after it is distributed."""

import gc
import tracemalloc

import firedrake as fd
import numpy as np
import pytest
from mesh_support import COMM, area, corners_by_id, meshed, refusal, volume, written
from mpi4py import MPI
from support import assert_invariants, assert_same_columns

import femom
from femom.mesh import box_mesh, load_mesh
from femom.studies.transient import Transient

pytestmark = pytest.mark.two_ranks

GROUPS = {"regions": {"glass": "x > 2"}, "boundaries": {"grid": {"x": 1.0}}}
BOXES = {
    "thin tetrahedra": dict(lengths=[3.0, 2.0, 5.0], cells=[3, 2, 2], periodic=[False, True, True], **GROUPS),
    "interval": dict(lengths=[3.0], cells=[6], **GROUPS),
    "ring": dict(lengths=[3.0], cells=[2], periodic=True),
    "triangles": dict(lengths=[3.0, 2.0], cells=[12, 9], **GROUPS),
    "thin torus": dict(lengths=[3.0, 2.0], cells=[2, 2], periodic=True),
    "quadrilaterals": dict(lengths=[3.0, 2.0], cells=[6, 2], periodic=[False, True], quadrilateral=True, **GROUPS),
}


def sorted_corners(mesh):
    rows = np.array([sorted(map(tuple, cell)) for cell in corners_by_id(mesh).round(9)]).reshape(mesh.cell_count, -1)
    return rows[np.lexsort(rows.T)]


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.long] * bool(k)) for k, name in enumerate(BOXES)]
)
def test_a_split_box_is_the_box_with_more_cells(name):
    box, times = BOXES[name], 1 if "tetrahedra" in name else 2
    mesh = box_mesh(**box, refine=times)
    built = box_mesh(**box | {"cells": [each * 2**times for each in box["cells"]]}, comm=MPI.COMM_SELF)
    assert np.array_equal(sorted_corners(mesh), sorted_corners(built))
    assert mesh.describe() == built.describe()
    assert np.allclose(
        corners_by_id(mesh), corners_by_id(box_mesh(**box, refine=times, comm=MPI.COMM_SELF)), atol=1e-13
    )
    # Ranks that were not joined would have more vertices, and walls between them.
    assert fd.FunctionSpace(mesh.firedrake, "CG", 3).dim() == fd.FunctionSpace(built.firedrake, "CG", 3).dim()
    for side in built.markers:
        assert area(mesh, side) == pytest.approx(area(built, side), rel=1e-12)
    if "regions" in box:
        x, unit = fd.SpatialCoordinate(mesh.unscaled)[0], np.prod(box["lengths"][1:])
        assert fd.assemble(x * fd.dx(mesh.region("glass").markers)) == pytest.approx(2.5 * unit)
        assert fd.assemble(fd.avg(x) * fd.dS(mesh.boundary("grid").interior_markers)) == pytest.approx(unit)


@pytest.mark.long
def test_curved_cells_keep_their_shape_and_stay_conforming(shared_path):
    script = 'SetFactory("OpenCASCADE"); Sphere(1) = {0, 0, 0, 2}; Mesh.MeshSizeMin = 1.2; Mesh.ElementOrder = 2;'
    path = meshed(shared_path / "ball.msh", script)
    coarse, mesh = load_mesh(path), load_mesh(path, refine=1)
    assert mesh.curved and volume(mesh) == pytest.approx(volume(coarse), rel=1e-12)
    parents = corners_by_id(coarse)
    assert np.allclose(corners_by_id(mesh).reshape(-1, 8, 4, 3)[:, range(4), range(4)], parents, atol=1e-13)
    field = fd.Function(fd.FunctionSpace(mesh.firedrake, "CG", 3))
    field.dat.data[:] = np.random.default_rng(COMM.rank).normal(size=field.dat.data.shape)
    assert fd.assemble(fd.jump(field) ** 2 * fd.dS(degree=4)) < 1e-20


CASE = """
mesh = {box = [3.0, 2.0], cells = [3, 2], periodic = [false, true], jitter = 0.2, refine = 1}
time = {end = 0.2, step = 0.01}
discretization.order = 2
output = {every = 0.1, probes.a = [1.1, 0.7]}
species.e = {charge = -2, mass = 3, density = 0.75, velocity = ["0.2*sin(pi*x/3)*cos(pi*y)", "0.1*sin(pi*y)"]}
"""


def test_a_refined_case_resumes_on_other_ranks(shared_path):
    path = written(shared_path / "case.toml", CASE)
    whole = femom.load_case(path).run(progress=False)
    assert whole.record["case"]["mesh"]["cells"] == 48
    assert_invariants(whole)
    if COMM.rank == 0:
        mesh = box_mesh([3.0, 2.0], [3, 2], [False, True], jitter=0.2, refine=1, comm=MPI.COMM_SELF)
        case = femom.load_case(path)
        alone = femom.Simulation._of(Transient(case._problem, mesh))
        alone.run(0.1, shared_path / "out", every=0.1, probes={"a": [1.1, 0.7]}, progress=False)
    COMM.barrier()
    assert_same_columns(whole, femom.load_case(path).run(shared_path / "out", resume=True, progress=False), 1e-10)


def test_too_many_refinements_are_refused():
    assert "whole number" in refusal(box_mesh, [1, 1], [4, 4], refine=-1)
    assert "Refine it less" in refusal(box_mesh, [1, 1], [4, 4], refine=15)


@pytest.mark.long
def test_each_rank_allocates_only_its_share():
    """NumPy's peak while the mesh is made, against that on one rank."""

    def peak(comm):
        gc.collect()
        tracemalloc.start()
        mesh = box_mesh([1, 1], [16, 16], periodic=True, refine=3, comm=comm)
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert mesh.firedrake.topology_dm.getHeightStratum(0)[1] < 1.1 * mesh.cell_count / comm.size
        return most

    box_mesh([1, 1], [4, 4], periodic=True, refine=1)  # fills the libraries' caches
    assert peak(COMM) < 1.2 * peak(MPI.COMM_SELF) / COMM.size

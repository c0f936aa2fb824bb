"""Boxes, wrapped meshes, refinement and point location."""

import firedrake as fd
import numpy as np
import pytest
from mesh_support import COMM, area, corners, corners_by_id, meshed, positions, reference_cell, refusal, volume
from mpi4py import MPI

from femom.mesh import as_mesh, box_mesh, draw_boundaries, load_mesh

pytestmark = pytest.mark.two_ranks

BOXES = {
    "interval": dict(lengths=[3e-6], cells=[5]),
    "ring": dict(lengths=[3.0], cells=[2], periodic=True),
    "triangles": dict(lengths=[3.0, 2.0], cells=[12, 9]),
    "torus": dict(lengths=[3.0, 2.0], cells=[4, 3], periodic=True),
    "thin torus": dict(lengths=[3.0, 2.0], cells=[2, 2], periodic=True),
    "quadrilaterals": dict(lengths=[3.0, 2.0], cells=[4, 3], periodic=[True, False], quadrilateral=True),
    "thin quadrilaterals": dict(lengths=[3.0, 2.0], cells=[5, 2], periodic=True, quadrilateral=True),
    "tetrahedra": dict(lengths=[3.0, 2.0, 5.0], cells=[3, 2, 4]),
    "thin tetrahedra": dict(lengths=[3.0, 2.0, 5.0], cells=[3, 2, 2], periodic=[False, True, True]),
}
SIDES = ["left", "right", "bottom", "top", "back", "front"]
DISC = 'SetFactory("OpenCASCADE"); Disk(1) = {0, 0, 0, 2}; MeshSize{:} = 1; Mesh.ElementOrder = 2;'
BALL = 'SetFactory("OpenCASCADE"); Sphere(1) = {0, 0, 0, 2}; Mesh.MeshSizeMin = 1.2; Mesh.ElementOrder = 2;'


@pytest.mark.parametrize("name", BOXES)
def test_box_has_its_volume_sides_and_periods(name):
    box = BOXES[name]
    lengths = np.array(box["lengths"])
    periodic = np.broadcast_to(box.get("periodic", False), len(lengths))
    coarse = box_mesh(**box, jitter=0.3)
    for mesh in coarse, coarse.refined():
        assert volume(mesh) == pytest.approx(lengths.prod(), rel=1e-12)
        assert np.array_equal(mesh.periods, np.diag(lengths)[periodic])
        assert np.array_equal([mesh.lower, mesh.upper], [0 * lengths, lengths])
        assert mesh.markers == tuple(side + 1 for side in range(2 * len(lengths)) if not periodic[side // 2])
        for marker in mesh.markers:
            assert mesh.boundary(marker) == mesh.boundary(str(marker)) == mesh.boundary(SIDES[marker - 1])
            assert area(mesh, marker) == pytest.approx(lengths.prod() / lengths[(marker - 1) // 2], rel=1e-12)
    assert mesh.cell_count == coarse.cell_count * 2 ** len(lengths)


@pytest.mark.parametrize("name", ["thin torus", "thin quadrilaterals", "thin tetrahedra"])
def test_edge_elements_are_conforming_across_seams(name):
    mesh = box_mesh(**BOXES[name], jitter=0.2).firedrake
    field = fd.Function(fd.FunctionSpace(mesh, "N1curl" if mesh.ufl_cell().is_simplex else "RTCE", 2))
    field.dat.data[:] = np.random.default_rng(COMM.rank).normal(size=field.dat.data.shape)
    jump, normal = fd.jump(field), fd.FacetNormal(mesh)("+")
    tangential = jump - fd.dot(jump, normal) * normal
    assert fd.assemble(tangential**2 * fd.dS(degree=4)) < 1e-22 * fd.assemble(jump**2 * fd.dS(degree=4))


@pytest.mark.parametrize("name", ["torus", "interval", "thin tetrahedra"])
def test_a_box_starts_at_its_origin_and_stays_there_when_refined(name):
    lengths = np.array(BOXES[name]["lengths"])
    origin = lengths * [-0.5, 7, 0.25][: len(lengths)]
    moved, unmoved = box_mesh(**BOXES[name], jitter=0.2, origin=origin), box_mesh(**BOXES[name], jitter=0.2)
    for mesh, reference in (moved, unmoved), (moved.refined(), unmoved.refined()):
        assert np.array([mesh.lower, mesh.upper]) == pytest.approx(np.array([origin, origin + lengths]), rel=1e-14)
        assert np.allclose(corners_by_id(mesh) - origin, corners_by_id(reference), rtol=0, atol=1e-13 * lengths.max())
        assert mesh.boundaries == reference.boundaries
        assert np.array_equal(mesh.periods, reference.periods)


def test_markers_work_in_forms_and_boundary_conditions():
    mesh = box_mesh([3, 2], [12, 9], periodic=[True, False], jitter=0.3)
    y = fd.SpatialCoordinate(mesh.firedrake)[1] * mesh.length_unit
    assert fd.assemble(y * fd.ds(mesh.boundary("top").markers)) * mesh.length_unit == pytest.approx(6)
    space = fd.FunctionSpace(mesh.firedrake, "CG", 2)
    assert COMM.allreduce((fd.DirichletBC(space, 0, 4).nodes < space.dof_dset.size).sum()) == 24


@pytest.mark.parametrize("name", BOXES)
def test_cell_ids_and_vertex_order_ignore_the_rank_count(name):
    serial = box_mesh(**BOXES[name], jitter=0.2, comm=MPI.COMM_SELF)
    parallel = box_mesh(**BOXES[name], jitter=0.2)
    assert np.array_equal(np.sort(np.concatenate(COMM.allgather(parallel.cell_ids))), range(serial.cell_count))
    assert np.allclose(corners_by_id(parallel), corners_by_id(serial), rtol=0, atol=1e-14 * serial.length_unit)
    if serial.cell_type != "interval":
        assert not np.allclose(corners_by_id(serial), corners_by_id(box_mesh(**BOXES[name], comm=MPI.COMM_SELF)))


def curved_rectangle(comm):
    flat = fd.RectangleMesh(4, 3, 3, 2, quadrilateral=True, comm=comm)
    x, y = fd.SpatialCoordinate(flat)
    bent = fd.Function(fd.VectorFunctionSpace(flat, "CG", 2)).interpolate(fd.as_vector([x, y + x**2 / 4]))
    return fd.Mesh(bent)


@pytest.mark.parametrize(
    "make, size, periods, sides",
    [
        (lambda comm: fd.PeriodicIntervalMesh(5, 3, comm=comm), 3, [[3]], {}),
        (lambda comm: fd.PeriodicRectangleMesh(4, 3, 3, 2, comm=comm), 6, [[3, 0], [0, 2]], {}),
        (lambda comm: fd.BoxMesh(2, 2, 2, 3, 2, 5, comm=comm), 30, np.zeros((0, 3)), {1: 10, 4: 15, 6: 6}),
        (curved_rectangle, 6, np.zeros((0, 2)), {1: 2, 2: 2}),
    ],
    ids=["ring", "torus", "box", "curved"],
)
def test_firedrake_meshes_are_copied(make, size, periods, sides):
    original = make(COMM)
    before = original.coordinates.dat.data_ro.copy()
    mesh = as_mesh(original)
    assert as_mesh(mesh) is mesh
    assert np.array_equal(original.coordinates.dat.data_ro, before)
    assert np.allclose(corners_by_id(mesh), corners_by_id(as_mesh(make(MPI.COMM_SELF))), rtol=0, atol=1e-13)
    for level in mesh, mesh.refined():
        assert volume(level) == pytest.approx(size, rel=1e-12)
        assert level.periods == pytest.approx(np.array(periods))
        assert bool(level.markers) == bool(sides)
        assert {side: area(level, side) for side in sides} == pytest.approx(sides)


def check_location(mesh):
    """Points made by Firedrake's coordinates in known cells: inside them, at vertices and on edges."""
    vertices = np.array(reference_cell(mesh).get_vertices())
    inner = np.random.default_rng(1).dirichlet(np.ones(len(vertices)), 3) @ vertices
    samples = np.vstack([inner, vertices, vertices[:2].mean(axis=0)])
    cells = np.repeat(np.arange(len(mesh.cell_ids)), len(samples))
    points = np.vstack(COMM.allgather(positions(mesh, cells, np.tile(samples, (len(mesh.cell_ids), 1)))))
    sources = np.concatenate(COMM.allgather(mesh.cell_ids[cells]))

    found, reference = mesh.locate(points)
    mine = found >= 0
    assert (COMM.allreduce(mine.astype(int)) == 1).all()
    assert np.abs(positions(mesh, found[mine], reference[mine]) - points[mine]).max() < 1e-11 * mesh.length_unit
    claimed = COMM.allreduce(np.where(mine, mesh.cell_ids[found], 0))
    assert (claimed <= sources).all()
    assert (claimed == sources).reshape(-1, len(samples))[:, : len(inner)].all()
    outside = [mesh.upper + 1e-6 * mesh.length_unit, np.full(mesh.dimension, np.nan)]
    assert (mesh.locate(outside)[0] == -1).all()


@pytest.mark.parametrize("name", BOXES)
def test_locate_in_boxes(name):
    check_location(box_mesh(**BOXES[name], jitter=0.3))


@pytest.mark.parametrize("script", [DISC, DISC + "Recombine Surface{1};", BALL], ids=["disc", "quadrilaterals", "ball"])
def test_locate_in_curved_cells(shared_path, script):
    mesh = load_mesh(meshed(shared_path / "round.msh", script))
    check_location(mesh)
    directions = np.random.default_rng(2).normal(size=(200, mesh.dimension))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    # Straight cells would miss most of the inner shell.
    assert COMM.allreduce((mesh.locate(1.98 * directions)[0] >= 0).sum()) == 200
    assert (mesh.locate(2.02 * directions)[0] == -1).all()
    finer = mesh.refined()
    assert not finer.affine
    assert volume(finer) == pytest.approx(volume(mesh), rel=1e-12)
    assert finer.boundary("untagged").facet_count == mesh.boundary("untagged").facet_count * 2 ** (mesh.dimension - 1)


def test_facet_markers_follow_fiat():
    mesh = box_mesh([1, 1, 1], [2, 2, 2])
    for facet, vertices in reference_cell(mesh).get_topology()[2].items():
        heights = corners(mesh)[:, vertices, 1]
        assert np.array_equal(mesh.facet_markers[:, facet] == 4, np.isclose(heights, 1).all(axis=1))


@pytest.mark.parametrize(
    "arguments, cause",
    [
        (dict(lengths=[1, -1], cells=[2, 2]), "positive lengths"),
        (dict(lengths=[1, 1], cells=[2]), "each of the box's 2 axes"),
        (dict(lengths=[1], cells=[2.5]), "whole number"),
        (dict(lengths=[1, 1], cells=[4, 1], periodic=True), "at least 2 cells"),
        (dict(lengths=[1, 1], cells=[4, 4], periodic="x"), "true or false"),
        (dict(lengths=[1, 1, 1], cells=[2, 2, 2], quadrilateral=True), "hexahedra"),
        (dict(lengths=[1, 1], cells=[4, 4], origin=[0]), "each of the box's 2 axes"),
        (dict(lengths=[1], cells=[4], origin=[np.nan]), "finite number"),
        (dict(lengths=[1e-9], cells=[4], origin=1e6), "round-off"),
        (dict(lengths=[1], cells=[4], jitter=0.5), "from 0 to 0.3"),
        (dict(lengths=[1, 1, 1], cells=[10**4] * 3), "fewer cells"),
    ],
)
def test_bad_boxes_are_refused(arguments, cause):
    assert cause in refusal(box_mesh, **arguments)


def test_other_bad_requests_are_refused():
    mesh = box_mesh([1, 1], [3, 3], periodic=[True, False])
    assert "Did you mean 'top'? The boundaries are: bottom (3), top (4)" in refusal(mesh.boundary, "Top")
    assert "periodic seam" in refusal(mesh.boundary, 1)
    assert "2 coordinate" in refusal(mesh.locate, [[1, 2, 3]])
    assert "not a mesh" in refusal(as_mesh, "cavity.msh")
    assert "hexahedra" in refusal(as_mesh, fd.UnitCubeMesh(2, 2, 2, hexahedral=True))
    assert "manifold" in refusal(as_mesh, fd.UnitIcosahedralSphereMesh(0))
    assert "3 cells" in refusal(as_mesh, fd.PeriodicUnitSquareMesh(4, 2, quadrilateral=True))
    if COMM.size > 1:
        assert "fewer ranks" in refusal(box_mesh, [1], [1])


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_drawing_shows_every_boundary(shared_path, dimension):
    from matplotlib import colormaps
    from matplotlib.image import imread

    draw_boundaries(box_mesh([1] * dimension, [2] * dimension), shared_path / "sides.png")
    pixels = imread(shared_path / "sides.png")[..., :3]
    plot = pixels[:, : pixels.shape[1] * 4 // 5].reshape(-1, 3)[::3]  # without the legend
    for colour in colormaps["tab10"].colors[: 2 * dimension]:
        assert (np.abs(plot - colour).max(axis=1) < 0.2).sum() > 20


def test_netgen_meshes_keep_names_curvature_and_periods():
    occ = pytest.importorskip("netgen.occ")
    pipe = occ.Cylinder((0, 0, 0), occ.Z, r=1, h=3)
    pipe.faces.name = "wall"
    pipe.faces.Min(occ.Z).name = "inlet"
    pipe.faces.Min(occ.Z).Identify(pipe.faces.Max(occ.Z), "ends")
    source = occ.OCCGeometry(pipe).GenerateMesh(maxh=0.6)
    source.Curve(2)
    mesh = as_mesh(source)
    assert volume(mesh) == pytest.approx(3 * np.pi, rel=1e-3)
    assert mesh.periods == pytest.approx(np.array([[0, 0, 3]]))
    assert [boundary.name for boundary in mesh.boundaries] == ["wall"]

    face = occ.Rectangle(3, 2).Face()
    face.edges.Min(occ.Y).name = "floor"
    face.edges.Max(occ.X).name = "end"
    mesh = as_mesh(occ.OCCGeometry(face, dim=2).GenerateMesh(maxh=0.7))
    assert [volume(mesh), area(mesh, "floor"), area(mesh, "end")] == pytest.approx([6, 3, 2])

"""Hexahedra, prisms, pyramids, mixed cells, and geometry of high order."""

import firedrake as fd
import numpy as np
import pytest
from mesh_support import (
    COMM,
    OCC,
    area,
    gmsh_session,
    meshed,
    msh_text,
    needs_gmsh,
    quietly,
    refusal,
    volume,
    written,
)

from femom.mesh import as_mesh, load_mesh
from femom.mesh.node_orders import GMSH, VTK, second_order_weights
from femom.mesh.polytopes import POLYTOPES

RECTANGLE = OCC + "Rectangle(1) = {0, 0, 0, 3, 2}; MeshSize{:} = 0.8;"
EXTRUDE = "out[] = Extrude{0, 0, 1}{Surface{1}; Layers{2}; Recombine;};"
TAGS = 'Physical Surface("floor") = {1}; Physical Surface("front") = {out[2]}; Physical Volume(1) = {1};'
PARTLY = "Recombine Surface{1}; Mesh.RecombinationAlgorithm = 0;"
BLOCKS = {
    "hexahedra": RECTANGLE + "Recombine Surface{1}; Mesh.RecombinationAlgorithm = 3;" + EXTRUDE + TAGS,
    "prisms": RECTANGLE + EXTRUDE + TAGS,
    "hexahedra and prisms": RECTANGLE + PARTLY + EXTRUDE + TAGS,
    "pyramids": RECTANGLE + "out[] = Extrude{0, 0, 1}{Surface{1};}; Recombine Surface{1, out[2]};" + TAGS,
    "hexahedra from tetrahedra": RECTANGLE
    + "out[] = Extrude{0, 0, 1}{Surface{1};}; Mesh.SubdivisionAlgorithm = 2;"
    + TAGS,
}
DISC = OCC + "Disk(1) = {0, 0, 0, 1}; Mesh.MeshSizeMax = 0.45;"


def assert_conforming(mesh):
    """The two sides of each interior facet agree on where its quadrature points are."""
    x = fd.SpatialCoordinate(mesh.firedrake)
    assert fd.assemble(fd.jump(x) ** 2 * fd.dS(degree=4)) < 1e-26


@pytest.mark.two_ranks
@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("name", BLOCKS)
def test_a_block_keeps_its_volume_and_groups(shared_path, name, order):
    mesh = quietly(load_mesh, meshed(shared_path / "block.msh", BLOCKS[name], ElementOrder=order))
    assert mesh.cell_type == "tetrahedron" and mesh.affine
    assert volume(mesh) == pytest.approx(6, rel=1e-12)
    # A face that its two cells cut differently would add to the untagged area.
    assert [area(mesh, key) for key in ("floor", "front", "untagged")] == pytest.approx([6, 3, 13], rel=1e-12)
    (line,) = [line for line in mesh.describe().splitlines() if line.startswith("split:")]
    assert name.split()[0] in line and line.endswith("into tetrahedra")


@pytest.mark.two_ranks
@pytest.mark.parametrize("seed", [0, 1])
def test_periodic_hexahedra_are_cut_alike_on_both_sides_whatever_their_numbering(shared_path, seed):
    script = (
        OCC
        + """Box(1) = {0, 0, 0, 3, 2, 1}; Transfinite Curve{:} = 3; Transfinite Surface{:};
        Transfinite Volume{1}; Recombine Surface{:};
        Periodic Surface{2} = {1} Translate{3, 0, 0}; Periodic Surface{4} = {3} Translate{0, 2, 0};"""
    )
    path = meshed(shared_path / "cell.msh", script, MshFileVersion=4.1)
    if COMM.rank == 0:
        with gmsh_session() as gmsh:
            gmsh.option.setNumber("Mesh.IgnorePeriodicity", 0)
            gmsh.open(str(path))
            tags = gmsh.model.mesh.getNodes()[0]
            gmsh.model.mesh.renumberNodes(tags, np.random.default_rng(seed).permutation(tags))
            gmsh.write(str(path))
    COMM.barrier()
    mesh = quietly(load_mesh, path)
    assert mesh.periods == pytest.approx(np.array([[3, 0, 0], [0, 2, 0]]))
    assert [volume(mesh), area(mesh, "untagged")] == pytest.approx([6, 12], rel=1e-12)


@pytest.mark.two_ranks
@pytest.mark.parametrize("order, incomplete", [(2, 0), (2, 1), (3, 0), (4, 0), (4, 1)])
def test_a_curved_periodic_pipe_of_hexahedra_and_prisms_stays_round(shared_path, order, incomplete):
    # Gmsh cannot make prisms above second order.
    script = DISC + (PARTLY if order == 2 else "Recombine Surface{1};") + EXTRUDE
    script += "Periodic Surface{out[0]} = {1} Translate{0, 0, 1};"
    script += f"Mesh.ElementOrder = {order}; Mesh.SecondOrderIncomplete = {incomplete};"
    needs_gmsh()
    mesh = quietly(load_mesh, written(shared_path / "pipe.geo", script))
    # With straight sides, the volume would be 3 % short.
    assert volume(mesh) == pytest.approx(np.pi, rel=2e-4)
    assert mesh.periods.ravel() == pytest.approx([0, 0, 1])
    assert area(mesh, "untagged") == pytest.approx(2 * np.pi, rel=0.03)
    assert (f"reduced from order {order} to order 2" in mesh.describe()) == (order > 2)


@pytest.mark.parametrize(
    "script, order, size, cell_type",
    [
        (DISC + PARTLY, 2, np.pi, "triangle"),
        (DISC, 3, np.pi, "triangle"),
        (DISC + "Recombine Surface{1};", 5, np.pi, "quadrilateral"),
        (OCC + "Sphere(1) = {0, 0, 0, 1}; Mesh.MeshSizeMax = 0.45;", 3, 4 * np.pi / 3, "tetrahedron"),
        (
            OCC + "Cylinder(1) = {0, 0, 0, 0, 0, 1, 1}; Mesh.MeshSizeMax = 0.45; Recombine Surface{1};",
            3,
            np.pi,
            "tetrahedron",
        ),
    ],
    ids=["mixed", "triangles", "quadrilaterals", "tetrahedra", "pyramids"],
)
def test_curved_cells_keep_their_shape_and_conform(shared_path, script, order, size, cell_type):
    mesh = quietly(load_mesh, meshed(shared_path / "round.msh", script, ElementOrder=order))
    assert mesh.cell_type == cell_type
    assert volume(mesh) == pytest.approx(size, rel=1e-3)
    assert_conforming(mesh)


@pytest.mark.two_ranks
def test_a_quadrilateral_that_is_not_convex_is_cut_through_its_reflex_corner(shared_path):
    dart = [(0, 0), (1, 0), (0.2, 0.2), (0, 1)]
    for start in 0, 1:
        points = [*dart[start:], *dart[:start], (0.5, -1)]
        triangle = (2, points.index((0, 0)) + 1, points.index((1, 0)) + 1, 5)
        text = msh_text(points, [(3, 1, 2, 3, 4), triangle])
        assert volume(load_mesh(written(shared_path / f"dart{start}.msh", text))) == pytest.approx(0.7)


@pytest.mark.parametrize("seed", range(4))
def test_collapsed_cells_stand_for_those_with_fewer_vertices(shared_path, seed):
    order = np.random.default_rng(seed).permutation(8)
    a, b, c, d, e, f, g, h = np.argsort(order) + 1
    points = np.array(POLYTOPES["hexahedron"].corners)[order]
    prisms = [(5, a, b, c, c, e, f, g, g), (5, a, a, c, d, e, e, g, h)]
    cube = quietly(load_mesh, written(shared_path / "cube.msh", msh_text(points, prisms)))
    assert [cube.cell_count, volume(cube), area(cube, "untagged")] == pytest.approx([6, 1, 6])
    square = quietly(
        load_mesh, written(shared_path / "square.msh", msh_text(points, [(3, a, b, c, c), (3, a, a, c, d)]))
    )
    assert [square.cell_count, volume(square), area(square, "untagged")] == pytest.approx([2, 1, 4])


@pytest.mark.parametrize("diagonal", [(5, 7, 6, 8), (6, 8, 5, 7)])
def test_tetrahedra_that_stand_directly_on_a_hexahedron_decide_its_diagonal(shared_path, diagonal):
    a, c, b, d = diagonal
    points = [*POLYTOPES["hexahedron"].corners, (0.5, 0.5, 2)]
    text = msh_text(points, [(5, *range(1, 9)), (4, a, b, c, 9), (4, a, c, d, 9)])
    mesh = quietly(load_mesh, written(shared_path / "house.msh", text))
    assert [volume(mesh), area(mesh, "untagged")] == pytest.approx([4 / 3, 5 + 5**0.5])


def test_a_twisted_hexahedron_is_refused(shared_path):
    text = msh_text(POLYTOPES["hexahedron"].corners, [(5, 1, 2, 3, 4, 5, 6, 8, 7)])
    assert "near" in refusal(load_mesh, written(shared_path / "twisted.msh", text))


def assert_reproduces_a_polynomial(node_order, cell_type, order, reference):
    """Given the nodes' reference coordinates, the second-order nodes lie on a map of the cell's own order."""
    polytope = POLYTOPES[cell_type]

    def bend(points):
        return (0.3 + points @ [0.5, -0.2, 0.35][: points.shape[1]]) ** order

    targets = polytope.straight_weights @ reference[: polytope.vertex_count]
    found = second_order_weights(node_order, cell_type, order, len(reference)) @ bend(reference)
    on_surface = [len(entity) < 8 or order == 2 for entity in polytope.node_entities]
    assert found[on_surface] == pytest.approx(bend(targets)[on_surface], abs=1e-12)


@pytest.mark.parametrize("family", ["Line", "Triangle", "Quadrangle", "Tetrahedron", "Pyramid", "Prism", "Hexahedron"])
def test_the_order_of_nodes_is_gmshs_own(family):
    needs_gmsh()
    cell_type = {"Line": "interval", "Quadrangle": "quadrilateral"}.get(family, family.lower())
    with gmsh_session() as gmsh:
        # Gmsh does not list the nodes of prisms above second order.
        for order in range(2, 3 if family == "Prism" else 7):
            *_, count, places, _ = gmsh.model.mesh.getElementProperties(gmsh.model.mesh.getElementType(family, order))
            assert_reproduces_a_polynomial(GMSH, cell_type, order, places.reshape(count, -1))


@pytest.mark.parametrize("family", ["Triangle", "Quadrilateral", "Tetra", "Wedge", "Hexahedron"])
def test_the_order_of_nodes_is_vtks_own(family):
    cells = pytest.importorskip("vtkmodules.vtkCommonDataModel")
    cell_type = {"Tetra": "tetrahedron", "Wedge": "prism"}.get(family, family.lower())
    for order in 2, 3, 4:
        cell, count = getattr(cells, f"vtkLagrange{family}")(), POLYTOPES[cell_type].node_count(order)
        cell.GetPointIds().SetNumberOfIds(count)
        cell.GetPoints().SetNumberOfPoints(count)
        if hasattr(cell, "SetUniformOrderFromNumPoints"):
            cell.SetUniformOrderFromNumPoints(count)
        cell.Initialize()
        assert_reproduces_a_polynomial(VTK, cell_type, order, np.reshape(cell.GetParametricCoords(), (count, 3)))


@pytest.mark.two_ranks
def test_a_firedrake_mesh_of_third_order_is_copied_cell_for_cell():
    flat = fd.UnitSquareMesh(6, 6)
    x, y = fd.SpatialCoordinate(flat)
    source = fd.Mesh(fd.Function(fd.VectorFunctionSpace(flat, "CG", 3)).interpolate(fd.as_vector([x, y * (1 + x**2)])))
    mesh = quietly(as_mesh, source)
    assert (mesh.cell_count, mesh.curved, mesh.unscaled is source) == (72, True, True)
    assert "reduced from order 3 to order 2" in mesh.describe()
    assert volume(mesh) == pytest.approx(4 / 3, rel=1e-12)
    assert_conforming(mesh)


@pytest.mark.parametrize("kind", ["triangles", "mixed", "prisms"])
def test_netgen_meshes_of_third_order_and_of_mixed_cells(kind):
    occ = pytest.importorskip("netgen.occ")
    if kind == "prisms":
        pipe = occ.Cylinder((0, 0, 0), occ.Z, r=1, h=1)
        pipe.faces.Min(occ.Z).Identify(pipe.faces.Max(occ.Z), "ends", occ.IdentificationType.CLOSESURFACES)
        source = occ.OCCGeometry(pipe).GenerateMesh(maxh=0.4)
    else:
        disc = occ.WorkPlane().Circle(1).Face()
        source = occ.OCCGeometry(disc, dim=2).GenerateMesh(maxh=0.3, quad_dominated=kind == "mixed")
    source.Curve(3)
    mesh = quietly(as_mesh, source)
    assert volume(mesh) == pytest.approx(np.pi, rel=2e-4)
    assert "reduced from order 3" in mesh.describe()
    assert ("split" in mesh.describe()) == (kind != "triangles")
    assert not len(mesh.periods)

"""Parts that are unglued or that overlap, and groups that are partly interior."""

import firedrake as fd
import numpy as np
import pytest
from mesh_support import COMM, OCC, area, meshed, msh_text, quietly, refusal, volume, with_warnings, written

from femom.mesh import as_mesh, load_mesh

pytestmark = pytest.mark.two_ranks

SIZE = "Mesh.MeshSizeMax = 0.3;"
SQUARES = OCC + "Rectangle(1) = {0, 0, 0, 1, 1}; Rectangle(2) = {1, 0, 0, 1, 1};" + SIZE
CUBES = OCC + "Box(1) = {0, 0, 0, 1, 1, 1}; Box(2) = {1, 0, 0, 1, 1, 1}; Mesh.MeshSizeMax = 0.5;"
BRICKS = "Transfinite Curve{:} = 3; Transfinite Surface{:}; Transfinite Volume{:}; Recombine Surface{:};"
SQUARE = OCC + "Rectangle(1) = {0, 0, 0, 1, 1};" + SIZE
CUBE = OCC + "Box(1) = {0, 0, 0, 1, 1, 1}; Mesh.MeshSizeMax = 0.5;"
HOLE = SQUARE + "Disk(2) = {0.5, 0.5, 0, 0.3}; BooleanDifference{Surface{1}; Delete;}{Surface{2}; Delete;}"
PLUG = HOLE + "Disk(3) = {0.5, 0.5, 0, 0.3}; rim[] = Boundary{Surface{3};}; Transfinite Curve{rim[0]} = 24;"
SPHERE = "Sphere(2) = {0.5, 0.5, 0.5, 0.3};"


def segments(start, end):
    """The interval from 0 to 1, and another."""
    return (
        f"""Point(1) = {{0, 0, 0}}; Point(2) = {{1, 0, 0}}; Line(1) = {{1, 2}}; Geometry.AutoCoherence = 0;
        Point(3) = {{{start}, 0, 0}}; Point(4) = {{{end}, 0, 0}}; Line(2) = {{3, 4}};"""
        + SIZE
    )


def loaded(folder, script):
    return with_warnings(load_mesh, meshed(folder / "parts.msh", script))


@pytest.mark.parametrize(
    "script, size, outer_area",
    [
        (SQUARES, 2, 6),
        (segments(1, 2), 2, 2),
        (SQUARES + "Transfinite Curve{:} = 5; Recombine Surface{2}; Mesh.ElementOrder = 2;", 2, 6),
        (SQUARES + "Rectangle(3) = {0, 1, 0, 1, 1}; Rectangle(4) = {1, 1, 0, 1, 1};", 4, 8),
        (SQUARES + "Periodic Curve{6} = {4} Translate{2, 0, 0};", 2, 4),
        (CUBES + BRICKS, 2, 10),
    ],
    ids=["squares", "segments", "mixed", "four squares", "periodic", "hexahedra"],
)
def test_separate_parts_with_matching_sides_are_glued(shared_path, script, size, outer_area):
    mesh, (warning,) = loaded(shared_path, script)
    assert "has joined them" in warning and "Coherence" in warning and "glued: " in mesh.describe()
    assert [volume(mesh), area(mesh, "untagged")] == pytest.approx([size, outer_area])
    assert area(quietly(mesh.refined), "untagged") == pytest.approx(outer_area)


@pytest.mark.parametrize(
    "script, place, wall_area",
    [
        (SQUARES + "Transfinite Curve{2} = 8;", "(1, ", 8),
        (SQUARES + "Transfinite Curve{2} = 3; Transfinite Curve{8} = 5;", "(1, ", 8),
        (SQUARE + "Rectangle(2) = {1, 0.41, 0, 0.1, 0.03};", "(1, 0.4", 4.26),
        (CUBES + "MeshSize{PointsOf{Volume{2};}} = 0.3;", "(1, ", 12),
        (PLUG, "(", None),
        (PLUG + "Mesh.ElementOrder = 2;", "(", None),
        (
            CUBE
            + SPHERE
            + "BooleanDifference{Volume{1}; Delete;}{Volume{2};} Rotate{{1, 2, 3}, {0.5, 0.5, 0.5}, 1}{Volume{2};}",
            "(",
            None,
        ),
    ],
    ids=["unmatched", "hanging nodes", "small part", "cubes", "round", "curved", "ball"],
)
def test_sides_that_do_not_match_stay_walls_with_a_warning(shared_path, script, place, wall_area):
    mesh, (warning,) = loaded(shared_path, script)
    assert f"not glued near {place}" in warning and "BooleanFragments" in warning
    assert "unglued: " in mesh.describe()
    assert wall_area is None or area(mesh, "untagged") == pytest.approx(wall_area)
    quietly(mesh.refined)


def test_a_tagged_interface_stays_a_baffle(shared_path):
    script = SQUARES + 'Physical Curve("baffle") = {2, 8}; Physical Surface(1) = {1, 2};'
    mesh, (warning,) = loaded(shared_path, script)
    assert "thin baffle" in warning
    assert area(mesh, "baffle") == pytest.approx(2)


def test_a_slit_stays_open(shared_path):
    points = [(0, 0), (1, 0), (1, 1), (-1, 1), (-1, -1), (1, -1), (1, 0)]
    fan = [(2, 1, index, index + 1) for index in range(2, 7)]
    mesh, (warning,) = with_warnings(load_mesh, written(shared_path / "slit.msh", msh_text(points, fan)))
    assert "slit" in warning
    assert area(mesh, "untagged") == pytest.approx(10)


def test_nodes_that_coincide_at_a_corner_are_reported(shared_path):
    _, (warning,) = loaded(shared_path, SQUARE + "Rectangle(2) = {1, 1, 0, 1, 1};")
    assert "not glued at (1, 1)" in warning


@pytest.mark.parametrize(
    "script",
    [
        SQUARE + "Disk(2) = {0.5, 0.5, 0, 0.3};",
        SQUARE + "Disk(2) = {0.43, 0.52, 0, 0.001};",
        SQUARE + "Rectangle(2) = {0, 0, 0, 1, 1};",
        SQUARE + "Rectangle(2) = {0.995, 0, 0, 1, 1};",
        SQUARE + "Rectangle(2) = {0.99, 0.99, 0, 1, 1};",
        SQUARE + "Disk(2) = {1.25, 0.5, 0, 0.3}; Mesh.ElementOrder = 2; Recombine Surface{:};",
        OCC + "Rectangle(1) = {0, 0.31, 0, 1, 0.1}; Rectangle(2) = {0.31, 0, 0, 0.1, 1};" + SIZE,
        segments(0.9, 2),
        segments(0, 1),
        CUBE + SPHERE,
        CUBE + "Box(2) = {0.9, 0.9, 0.9, 1, 1, 1};",
        CUBE + "Box(2) = {0, 0, 0, 1, 1, 1};" + BRICKS,
    ],
    ids="disc speck twice sliver corner curved cross segments same-segment ball cubes hexahedra".split(),
)
def test_overlapping_parts_are_refused(shared_path, script):
    message = refusal(load_mesh, meshed(shared_path / "parts.msh", script))
    assert "overlap near (" in message and "BooleanDifference" in message


@pytest.mark.parametrize(
    "script",
    [
        SQUARES + "Coherence;",
        SQUARE + "Rectangle(2) = {1.0001, 0, 0, 1, 1};",
        segments(1.001, 2),
        HOLE + "Disk(3) = {0.5, 0.5, 0, 0.299}; Mesh.ElementOrder = 2; Mesh.MeshSizeMax = 0.1;",
        SQUARES + "Coherence; Dilate{{0, 0, 0}, {1, 1e-4, 1}}{Surface{:};}",
        CUBE + SPHERE + "Coherence;",
    ],
    ids=["glued", "narrow gap", "segments", "narrow ring", "thin cells", "ball"],
)
def test_clean_meshes_get_no_warning(shared_path, script):
    mesh, warnings = loaded(shared_path, script)
    assert warnings == [] and "glued" not in mesh.describe()


def test_a_firedrake_mesh_that_is_rolled_up_touches_or_overlaps_itself():
    def ring(turns):
        mesh = fd.RectangleMesh(24, 2, 2 * np.pi * turns, 1)
        angle, height = mesh.coordinates.dat.data_ro.T.copy()
        mesh.coordinates.dat.data[:] = ((1 + height) * [np.cos(angle), np.sin(angle)]).T
        return mesh

    assert quietly(as_mesh, ring(0.99)).cell_count == 96
    mesh, (warning,) = with_warnings(as_mesh, ring(1))
    assert "4 exterior facets coincide" in warning and mesh.boundary(1).facet_count == 2
    assert "overlap" in refusal(as_mesh, ring(1.05))


ELECTRODE = """Transfinite Curve{:} = 5; Physical Surface(1) = {1, 2};
    middle[] = Curve In BoundingBox{0.9, -1, -1, 1.1, 2, 1}; right[] = Curve In BoundingBox{1.9, -1, -1, 3, 2, 1};
    left[] = Curve In BoundingBox{-1, -1, -1, 0.1, 2, 1}; Physical Curve("cathode") = {left[]};"""


def test_the_interior_facets_of_a_boundary_are_counted(shared_path):
    script = SQUARES + "Coherence;" + ELECTRODE + 'Physical Curve("anode") = {middle[], right[]};'
    mesh = quietly(load_mesh, meshed(shared_path / "gap.msh", script))
    assert "4 facets, and 4 inside the mesh" in mesh.describe()
    for level, count in (mesh, 4), (mesh.refined(), 8):
        counts = [(b.facet_count, b.interior_facet_count) for b in map(level.boundary, ("anode", "cathode"))]
        assert counts == [(count, count), (count, 0)]
    if COMM.size == 1:
        assert as_mesh(fd.Mesh(str(shared_path / "gap.msh"))).boundary(3).interior_facet_count == 4


def test_a_curve_that_is_not_embedded_counts_as_interior_and_a_seam_does_not(shared_path):
    script = (
        SQUARE
        + """Point(11) = {0.2, 0.5, 0}; Point(12) = {0.8, 0.5, 0}; Line(11) = {11, 12};
        Transfinite Curve{11} = 4; Periodic Curve{2} = {4} Translate{1, 0, 0};
        Physical Curve("anode") = {1, 11}; Physical Curve("sides") = {2, 3, 4}; Physical Surface(1) = {1};"""
    )
    mesh = load_mesh(meshed(shared_path / "wire.msh", script))
    assert [mesh.boundary(name).interior_facet_count for name in ("anode", "sides")] == [3, 0]

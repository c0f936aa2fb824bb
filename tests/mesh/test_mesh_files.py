"""Mesh files: made by Gmsh at test time, written out here, and public ones."""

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
    public,
    quietly,
    refusal,
    volume,
    written,
)

from femom.mesh import load_mesh

SQUARE = """
Point(1) = {0, 0, 0, 0.7}; Point(2) = {3, 0, 0, 0.7}; Point(3) = {3, 2, 0, 0.7}; Point(4) = {0, 2, 0, 0.7};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {4, 3}; Line(4) = {1, 4};
Curve Loop(1) = {1, 2, -3, -4}; Plane Surface(1) = {1};
"""
CHANNEL = (
    SQUARE
    + """
Periodic Curve{2} = {4} Translate{3, 0, 0};
Point(5) = {1, 1, 0}; Point(6) = {2, 1, 0}; Line(5) = {5, 6}; Curve{5} In Surface{1};
Physical Curve("floor", 1) = {1}; Physical Curve("both walls", 2) = {1, 3};
Physical Curve("seam", 3) = {2, 4}; Physical Curve("wire", 4) = {5};
Physical Surface("plasma", 1) = {1}; Physical Surface("again", 2) = {1};
"""
)
CYLINDER = (
    OCC
    + """
Cylinder(1) = {0, 0, 0, 0, 0, 3, 1}; MeshSize{:} = 0.7; Mesh.ElementOrder = 2;
Physical Surface("lid", 5) = {2}; Physical Volume(1) = {1};
"""
)
SECTOR = """
Point(1) = {0, 0, 0}; Point(2) = {1, 0, 0}; Point(3) = {2, 0, 0}; Point(4) = {0, 2, 0}; Point(5) = {0, 1, 0};
Line(1) = {2, 3}; Circle(2) = {3, 1, 4}; Line(3) = {5, 4}; Circle(4) = {2, 1, 5};
Curve Loop(1) = {1, 2, -3, -4}; Plane Surface(1) = {1}; Periodic Curve{3} = {1} Rotate{{0, 0, 1}, {0, 0, 0}, Pi/2};
"""


def check_channel(mesh, scale=1):
    assert mesh.affine and mesh.cell_type == "triangle"
    assert volume(mesh) == pytest.approx(6 * scale**2, rel=1e-12)
    assert mesh.periods == pytest.approx(np.array([[3 * scale, 0]]), rel=1e-12)
    assert [(b.name, b.number) for b in mesh.boundaries] == [("floor", 1), ("both walls", 2)]
    assert [area(mesh, "floor"), area(mesh, 2)] == pytest.approx([3 * scale, 6 * scale], rel=1e-12)
    assert "periodic seam" in refusal(mesh.boundary, "seam")
    assert mesh.boundary(4) in mesh.interior_boundaries and mesh.boundary(4).markers == ()
    assert "floor (1), both walls (2)" in refusal(mesh.boundary, "plasma")


@pytest.mark.parametrize(
    "options",
    [
        *(dict(MshFileVersion=version, Binary=binary) for version in (2.2, 4.1) for binary in (0, 1)),
        dict(ElementOrder=2),
        dict(SaveParametric=1),
        *(dict(SaveParametric=1, MshFileVersion=2.2, Binary=binary) for binary in (0, 1)),
        dict(MshFileVersion=4.0),
        dict(partitions=2),
        dict(partitions=3, Binary=1, PartitionCreateGhostCells=1),
        dict(ElementOrder=4),
    ],
    ids=str,
)
def test_every_variant_gives_the_same_channel(shared_path, options):
    path = meshed(shared_path / "channel.msh", CHANNEL, **options)
    check_channel(quietly(load_mesh, path))
    if not options.get("Binary") and "MshFileVersion" in options:
        windows = written(shared_path / "CRLF.MSH", b"\xef\xbb\xbf" + path.read_bytes().replace(b"\n", b"\r\n"))
        check_channel(load_mesh(windows, scale=1e-6).refined(), scale=1e-6)


@pytest.mark.parametrize("binary", [0, 1])
def test_periodicity_survives_conversion_by_gmsh(shared_path, binary):
    old = meshed(shared_path / "old.msh", CHANNEL, MshFileVersion=2.2)
    if COMM.rank == 0:
        with gmsh_session() as gmsh:
            gmsh.open(str(old))
            gmsh.option.setNumber("Mesh.Binary", binary)
            gmsh.write(str(shared_path / "new.msh"))
    assert load_mesh(shared_path / "new.msh").periods == pytest.approx(np.array([[3, 0]]))


@pytest.mark.two_ranks
def test_script_is_meshed_with_its_includes_and_writes_nothing(shared_path):
    needs_gmsh()
    written(shared_path / "part.geo", CHANNEL.replace("Physical Surface", "// Physical Surface"))
    script = f'Include "part.geo"; // SystemCall in a comment\nMesh 2; Save "{shared_path}/saved.msh"; Exit;'
    mesh = load_mesh(written(shared_path / "main.geo", script))
    check_channel(mesh)
    assert "periods: (3, 0)" in mesh.describe()
    assert sorted(path.name for path in shared_path.iterdir()) == ["main.geo", "part.geo"]


@pytest.mark.parametrize(
    "script, cause",
    [
        ('SystemCall "true";', "SystemCall"),
        ('s = "//"; NonBlockingSystemCall "true";', "NonBlockingSystemCall"),
        ('Include "other.geo";', "'other.geo' uses System"),
        ('Include StrCat("other", ".geo");', "computes the file name"),
        ('Include "bad.geo";', "includes itself"),
        ("Point(1) = {0, 0, 0};\nLine(1) = {1, ;", "line 2"),
    ],
)
def test_bad_scripts_are_refused(shared_path, script, cause):
    if cause == "line 2":
        needs_gmsh()
    written(shared_path / "other.geo", 'System "true";')
    assert cause in refusal(load_mesh, written(shared_path / "bad.geo", script))


@pytest.mark.two_ranks
def test_curved_cylinder_is_used_as_curved(shared_path):
    mesh = load_mesh(meshed(shared_path / "cylinder.msh", CYLINDER, Binary=1))
    assert not mesh.affine
    assert volume(mesh) == pytest.approx(3 * np.pi, rel=1e-3)
    assert [boundary.name for boundary in mesh.boundaries] == ["lid", "untagged"]
    assert np.array([mesh.lower, mesh.upper]) == pytest.approx(np.array([[-1, -1, 0], [1, 1, 3]]), abs=5e-3)


@pytest.mark.two_ranks
def test_curved_periodic_cylinder(shared_path):
    mesh = load_mesh(meshed(shared_path / "pipe.msh", CYLINDER + "Periodic Surface{2} = {3} Translate{0, 0, 3};"))
    assert volume(mesh) == pytest.approx(3 * np.pi, rel=1e-3)
    assert mesh.periods == pytest.approx(np.array([[0, 0, 3]]))
    assert "seam" in refusal(mesh.boundary, "lid")


@pytest.mark.two_ranks
def test_line_with_named_ends(shared_path):
    script = 'Point(1) = {1, 0, 0}; Point(2) = {4, 0, 0}; Line(1) = {1, 2}; Physical Point("in") = {1};'
    mesh = load_mesh(meshed(shared_path / "line.msh", script + "Physical Curve(1) = {1};"))
    assert volume(mesh) == pytest.approx(3)
    assert [(b.name, b.facet_count) for b in mesh.boundaries] == [("in", 1), ("untagged", 1)]


@pytest.mark.parametrize("suffix, floor", [("vtk", 7), ("mesh", 1)])
def test_other_formats_keep_their_tags(shared_path, suffix, floor):
    script = SQUARE + "Physical Curve(7) = {1}; Physical Surface(1) = {1};"
    mesh = load_mesh(meshed(shared_path / f"square.{suffix}", script))
    assert volume(mesh) == pytest.approx(6)
    assert [area(mesh, floor), area(mesh, "untagged")] == pytest.approx([3, 7])


@pytest.mark.parametrize(
    "script, options, cause",
    [
        (SECTOR, {}, "rotational periodicity"),
        (SQUARE + "Physical Curve(1) = {1};", {}, "Physical Surface"),
        (SQUARE + "Physical Curve(1) = {1:4};", dict(MshFileVersion=2.2), "Physical Surface"),
        (OCC + "Box(1) = {0, 0, 0, 1, 1, 1}; Physical Surface(1) = {1:6};", {}, "Physical Volume"),
        (OCC + "Sphere(1) = {0, 0, 0, 1}; Delete{Volume{1};}", {}, "not planar"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 30 else "",
)
def test_unsupported_meshes_are_refused_by_name(shared_path, script, options, cause):
    assert cause in refusal(load_mesh, meshed(shared_path / "a.msh", script, **options))


@pytest.mark.parametrize(
    "points, elements, cause",
    [
        ([(0, 0), (1, 0), (0, 1), (2, 0)], [(2, 1, 2, 3), (2, 1, 2, 4)], "degenerate"),
        ([(0, 0), (1, 0), (0, 1), (0.2, 0.2)], [(2, 1, 2, 3), (2, 2, 4, 3)], "inverted"),
        ([(0, 0), (1, 0), (0.2, 0.2), (0, 1), (0, -1), (1, -1)], [(3, 1, 2, 3, 4), (3, 5, 6, 2, 1)], "not convex"),
        ([(0, 0), (1, 0), (0, 1)], [(2, 1, 2, 4)], "not in $Nodes"),
        ([(0, 0), (1, 0), (0, "nan")], [(2, 1, 2, 3)], "not finite"),
        ([], [], "no cells"),
    ],
)
@pytest.mark.two_ranks
def test_broken_cells_are_refused(shared_path, points, elements, cause):
    assert cause in refusal(load_mesh, written(shared_path / "a.msh", msh_text(points, elements)))


@pytest.mark.parametrize("version, binary", [(2.2, 0), (2.2, 1), (4.1, 0), (4.1, 1)])
def test_truncated_files_are_refused(shared_path, version, binary):
    data = meshed(shared_path / "a.msh", CHANNEL, MshFileVersion=version, Binary=binary).read_bytes()
    for size in range(20, len(data) - 2, 197):
        message = refusal(load_mesh, written(shared_path / "cut.msh", data[:size]))
        assert "truncated" in message or "no cells" in message
    end = data.index(b"$EndElements")
    assert "$Elements" in refusal(load_mesh, written(shared_path / "cut.msh", data[: end - 40] + data[end:]))


@pytest.mark.two_ranks
def test_other_files_are_refused(shared_path):
    assert "does not exist" in refusal(load_mesh, shared_path / "absent.msh")
    assert "not a Gmsh mesh" in refusal(load_mesh, written(shared_path / "a.msh", SQUARE))
    assert "meshio cannot read" in refusal(load_mesh, written(shared_path / "a.vtu", "nonsense"))
    assert "suffix" in refusal(load_mesh, written(shared_path / "a.txt", "nonsense"))
    assert "positive" in refusal(load_mesh, shared_path / "a.msh", scale=0)


@pytest.mark.parametrize(
    "name, size, periods, areas",
    [
        ("palace_cylinder_tet", np.pi * 2.74**2 * 5.48, [], {}),
        ("palace_cylinder_hex", np.pi * 2.74**2 * 5.48, [], {}),
        ("skfem_mixedtriquad", None, [], {}),
        ("skfem_box", 1, [], {"front": 1, "back": 1, "top": 1, "untagged": 3}),
        ("skfem_quadratic_tri", np.pi / 4, [], {}),
        ("skfem_internal", 1, [], {"top": 1, "bottom": 1, "left": 1, "right": 1}),
        ("skfem_tagged_gmsh4", None, [], {}),
        ("petsc_gmsh-3d-binary-64", 1, [[1, 0, 0]], {"boundary": 4}),
        ("petsc_square_bin_physnames", 1, [], {"bottom": 1, "rightside": 1, "top": 1, "leftside": 1}),
        ("firedrake_p2d_xy", 0.3, [[0.6, 0], [0, 0.5]], {}),
        ("mfem_periodic-square", 1, [[1, 0], [0, 1]], {}),
    ],
)
@pytest.mark.two_ranks
def test_public_files(name, size, periods, areas):
    mesh = quietly(load_mesh, public(f"{name}.msh"))
    assert size is None or volume(mesh) == pytest.approx(size, rel=1e-3 if mesh.curved else 1e-10)
    assert mesh.periods.ravel() == pytest.approx(np.ravel(periods))
    assert {key: area(mesh, key) for key in areas} == pytest.approx(areas)
    exterior = COMM.allreduce(mesh.firedrake.exterior_facets.set.size)
    assert COMM.allreduce((mesh.facet_markers >= 0).sum()) == exterior
    assert (exterior == 0) == (len(periods) == mesh.dimension)


def test_a_public_file_with_rotational_periodicity_is_refused():
    assert "rotational" in refusal(load_mesh, public("mfem_periodic-annulus-sector.msh"))

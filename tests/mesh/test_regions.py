"""Regions, and the groups of facets that lie inside a mesh."""

import firedrake as fd
import meshio
import numpy as np
import pytest
from mesh_support import COMM, corners, meshed, refusal

import femom
from femom.case.case import make_case
from femom.coupling.sides import find_sides
from femom.mesh import as_mesh, box_mesh, load_mesh
from femom.problem.materials import Material
from femom.problem.problem import make_problem
from femom.problem.settings import Settings

# Three blocks along x, which end at 1, 3 and 4. The plane x = 1 is in no group.
BLOCKS = """SetFactory("OpenCASCADE");
    Rectangle(1) = {0, 0, 0, 1, 2}; Rectangle(2) = {1, 0, 0, 2, 2}; Rectangle(3) = {3, 0, 0, 1, 2}; Coherence;
    Transfinite Curve{:} = 3; Transfinite Surface{:}; Recombine Surface{2};
    Physical Surface("glass", 5) = {1}; Physical Surface("gas", 2) = {2, 3}; Physical Surface("end", 9) = {3};
    Physical Curve("grid", 2) = Curve In BoundingBox{2.9, -1, -1, 3.1, 3, 1};
    Physical Curve("left", 1) = Curve In BoundingBox{-1, -1, -1, 0.1, 3, 1};"""


def measure(mesh, region):
    """The size of a region by Firedrake's `dx`, which must be that of the cells that femom marks."""
    markers = mesh.region(region).markers
    assert COMM.allreduce(int(np.isin(mesh.cell_markers, markers).sum())) == mesh.region(region).cell_count
    return fd.assemble(fd.Constant(1) * fd.dx(markers, domain=mesh.unscaled))


def check_plane(mesh, key, x, size):
    """Both Firedrake's `dS` and femom's own markers select a plane across x."""
    markers = mesh.boundary(key).interior_markers
    assert not set(markers) & set(mesh.markers)
    assert fd.assemble(fd.Constant(1) * fd.dS(markers, domain=mesh.unscaled)) == pytest.approx(size)
    cells, facets = np.nonzero(np.isin(mesh.interior_facet_markers, markers))
    assert COMM.allreduce(len(cells)) == 2 * mesh.boundary(key).interior_facet_count
    vertices = mesh.firedrake.coordinates.function_space().finat_element.cell.get_topology()[mesh.dimension - 1]
    assert all(corners(mesh)[cell, vertices[facet], 0] == pytest.approx(x) for cell, facet in zip(cells, facets))


@pytest.mark.two_ranks
def test_regions_survive_splitting_and_refinement(shared_path):
    coarse = load_mesh(meshed(shared_path / "blocks.msh", BLOCKS), scale=3)
    assert "split: " in coarse.describe() and "regions:\n  gas (2): 16 cells" in coarse.describe()
    assert "interior boundaries:\n  grid (2): 2 facets" in coarse.describe()
    for mesh in coarse, coarse.refined():
        assert [measure(mesh, key) for key in ("glass", 2, "9")] == pytest.approx([18, 54, 18])
        check_plane(mesh, "grid", 9, 6)
        check_plane(mesh, "glass", 3, 6)
        assert mesh.interior_markers[mesh.boundary("glass").interior_markers[0]] == (2, 5)
    message = refusal(coarse.region, "glas")
    assert "Did you mean 'glass'" in message and "gas (2), glass (5), end (9)" in message


@pytest.mark.two_ranks
def test_a_firedrake_mesh_keeps_its_cell_sets():
    plain = fd.RectangleMesh(4, 2, 4, 1)
    marked = fd.Function(fd.FunctionSpace(plain, "DG", 0))
    marked.interpolate(fd.conditional(fd.SpatialCoordinate(plain)[0] < 1, 1, 0))
    mesh = as_mesh(fd.RelabeledMesh(plain, [marked], [7]))
    assert [(each.label, each.cell_count) for each in mesh.regions] == [("7", 4), ("untagged", 12)]
    assert ((corners(mesh)[..., 0].mean(axis=1) < 1) == (mesh.cell_markers == 7)).all()


@pytest.mark.parametrize("suffix", ["vtu", "xdmf", "mesh"])
def test_other_formats_have_regions(suffix, tmp_path):
    points = np.array([[0, 0, 0], [1, 0, 0], [1, 3, 0], [0, 1, 0]], dtype=float)
    data = {"medit:ref" if suffix == "mesh" else "material": [np.array([4, 6])]}
    meshio.write(tmp_path / f"m.{suffix}", meshio.Mesh(points, [("triangle", [[0, 1, 2], [0, 2, 3]])], cell_data=data))
    mesh = load_mesh(tmp_path / f"m.{suffix}")
    assert [measure(mesh, key) for key in (4, 6)] == pytest.approx([1.5, 0.5])


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_a_box_takes_regions_and_boundaries(dimension):
    drawn = {"regions": {"glass": "x > 3", "gas": {"x": [0, 1]}}, "boundaries": {"grid": {"x": 2}}}
    mesh = box_mesh([4, 2, 1][:dimension], [4, 2, 2][:dimension], jitter=0.3, **drawn)
    across = [1, 2, 2][dimension - 1]
    assert [measure(mesh, key) for key in ("glass", "gas", "untagged")] == pytest.approx([across, across, 2 * across])
    check_plane(mesh, "grid", 2, across)
    check_plane(mesh.refined(), "glass", 3, across)


def test_a_case_scales_the_ranges_of_its_box(tmp_path):
    drawn = {"regions": {"glass": "x > a"}, "boundaries": {"foot": {"y": 0, "x": [0, "a/2"]}}}
    document = {"constants": {"a": 6}, "mesh": {"box": [4, 1], "cells": [4, 1], "scale": 2, **drawn}}
    mesh = make_case(document, tmp_path / "case.toml").simulation().mesh
    assert measure(mesh, "glass") == pytest.approx(4)
    assert [mesh.boundary(key).facet_count for key in ("foot", "bottom")] == [3, 1]


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"regions": {"a": "x > 5"}}, "mesh.regions.a holds the centre of no cell"),
        ({"regions": {"a": "z > 0"}}, "cannot depend on z"),
        ({"boundaries": {"a": {"x": 0.3}}}, "0.25 in x"),
        ({"boundaries": {"a": "x"}}, "must fix one coordinate"),
        ({"boundaries": {"left": {"x": 0.5}}}, "name of a side"),
    ],
)
def test_bad_patches_are_refused(keys, words):
    assert words in refusal(box_mesh, [1, 1], [4, 4], **keys)


def test_only_a_sheet_is_metal_unless_the_user_says_so():
    patches = {"sheet": {"x": 1}, "face": {"x": 3}, "buried": {"x": 4}}
    mesh = box_mesh(5, 5, regions={"glass": "x > 3"}, boundaries=patches)

    def inside(**boundaries):
        given = {key: femom.Boundary(**keys) for key, keys in boundaries.items()}
        problem = make_problem(
            [], femom.Electrostatic(), given, Settings(), materials={"glass": Material(plasma=False)}
        )
        sides = find_sides(problem, mesh)
        return {side.key: (side.interior_markers, side.metal_markers) for side in sides if side.interior_markers}

    assert inside(default={"fields": "conductor"}) == {"default": ((8,), ())}
    assert inside(sheet={}, face={}, buried={}) == {"sheet": ((7,), (7,)), "face": ((8,), ()), "buried": ((9,), (9,))}
    assert inside(glass={}, sheet={"fields": "magnetic"}) == {"glass": ((8,), ()), "sheet": ((7,), ())}
    assert inside(glass={"fields": "conductor"}) == {"glass": ((8,), (8,))}
    assert inside(glass={}, face={"potential": 0}) == {"face": ((8,), (8,))}

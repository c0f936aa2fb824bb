"""Cavities on meshes that femom splits or glues."""

import numpy as np
import pytest
from mesh_support import OCC, meshed, with_warnings
from support import TAU, modes, nearest, public_mesh, run

import femom

BESSEL_ZERO = 2.404825557695773


def tm010(mesh, radius, order):
    """The frequency at which the TM010 field of a cylinder along z rings, over that of the ideal cylinder."""
    k = BESSEL_ZERO / radius
    fields = femom.Maxwell(E=[0, 0, f"besselj(0, {k}*sqrt(x^2 + y^2))"])
    probe = [0.15 * radius, 0.1 * radius, 0.4 * mesh.upper[2]]
    results = run(femom.Simulation(mesh, [], fields, order=order), 2 * TAU / k, 48, probes={"a": probe})
    frequencies, strengths = modes(results["time"], results["a.Ez"], 1e-3)
    return nearest(frequencies[strengths > 1e-2].real, k) / k


@pytest.mark.two_ranks(slow=True)
def test_tm010_of_the_public_cylinder_of_hexahedra():
    assert tm010(femom.load_mesh(public_mesh("palace_cylinder_hex.msh")), 2.74, 2) == pytest.approx(1, abs=1e-3)


@pytest.mark.two_ranks(slow=True)
def test_tm010_of_a_cylinder_of_hexahedra_and_prisms(shared_path):
    script = (
        OCC
        + """Disk(1) = {0, 0, 0, 1}; Mesh.MeshSizeMax = 0.4; Recombine Surface{1};
        Mesh.RecombinationAlgorithm = 0; Extrude{0, 0, 0.5}{Surface{1}; Layers{1}; Recombine;}"""
    )
    mesh = femom.load_mesh(meshed(shared_path / "pillbox.msh", script, ElementOrder=2))
    assert "hexahedra" in mesh.describe() and "prisms" in mesh.describe()
    assert tm010(mesh, 1, 2) == pytest.approx(1, abs=1e-3)


@pytest.mark.two_ranks(slow=True)
def test_unglued_squares_ring_as_one_cavity(shared_path):
    script = OCC + "Rectangle(1) = {0, 0, 0, 1, 1}; Rectangle(2) = {1, 0, 0, 1, 1}; Mesh.MeshSizeMax = 0.25;"
    mesh, _ = with_warnings(femom.load_mesh, meshed(shared_path / "squares.msh", script))
    fields = femom.Maxwell(E=[0, 0, "sin(pi*x/2)*sin(pi*y)"])
    results = run(femom.Simulation(mesh, [], fields, order=2), 1.0, probes={"a": [0.5, 0.5]})
    assert results["a.Ez"][-1] == pytest.approx(np.sin(np.pi / 4) * np.cos(5**0.5 * np.pi / 2), abs=3e-3)

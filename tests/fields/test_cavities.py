"""Resonances of meshes from files, empty and filled with plasma."""

import numpy as np
import pytest
from scipy.constants import c, e, epsilon_0, m_e
from scipy.special import jn_zeros
from support import ROOT, TAU, assert_invariants, electrons, modes, nearest, public_mesh, run

import femom

two_ranks = pytest.mark.two_ranks
PI = np.pi


def resonances(results, columns, tolerance=1e-6):
    signal = sum(results[name] for name in columns)
    frequencies, strengths = modes(results["time"], signal, tolerance)
    return frequencies[(strengths > 1e-2) & (frequencies.real > 0)].real


@two_ranks
@pytest.mark.parametrize(
    "name, order, field, probe, expected",
    [
        ("firedrake_p2d_xy.msh", 2, [0, "cos(2*pi*x/0.6)", "sin(2*pi*y/0.5)"], [0.05, 0.1], [10.471976, 12.566371]),
        (
            "skfem_box.msh",
            2,
            ["cos(pi*x)*sin(pi*y)*sin(pi*z)", "-sin(pi*x)*cos(pi*y)*sin(pi*z)", "sin(pi*x)*sin(pi*y)"],
            [0.3, 0.45, 0.4],
            [PI * 2**0.5, PI * 3**0.5],
        ),
        ("skfem_quadratic_tri.msh", 3, ["1 - 4*y^2", "4*x*y", "1 - 4*(x^2 + y^2)"], [0.1, 0.05], [3.682368, 4.809651]),
        ("skfem_internal.msh", 2, [0, "cos(pi*x)", "cos(pi*x)*cos(pi*y)"], [0.1, -0.2], [PI, PI * 2**0.5]),
        ("petsc_square_bin_physnames.msh", 2, [0, "sin(pi*x)", "sin(pi*x)*sin(pi*y)"], [0.4, 0.3], [PI, PI * 2**0.5]),
        ("mfem_periodic-square.msh", 4, [0, "sin(2*pi*x)", "cos(2*pi*y)"], [0.2, 0.1], [TAU]),
        ("petsc_gmsh-3d-binary-64.msh", 2, ["sin(pi*y)*sin(pi*z)", "sin(pi*z)"], [0.3, 0.45, 0.4], [PI, PI * 2**0.5]),
    ],
)
def test_public_meshes_have_their_frequencies_shifted_by_the_plasma(name, order, field, probe, expected):
    plasma = electrons("4")
    fields = femom.Maxwell(E=[f"1e-8*({each})" for each in field])
    simulation = femom.Simulation(femom.load_mesh(public_mesh(name)), [plasma], fields, order=order)
    results = run(simulation, 20 / expected[0], 80, probes={"a": probe})
    found = resonances(results, ["a.Ex", "a.Ey", "a.Ez"], 1e-4)
    for vacuum in expected:
        assert nearest(found, np.hypot(vacuum, 2)) == pytest.approx(np.hypot(vacuum, 2), rel=1e-3)
    assert_invariants(results)


def test_a_curve_in_two_groups_runs_and_cannot_have_two_conditions():
    mesh, fields = (
        femom.load_mesh(public_mesh("skfem_tagged_gmsh4.msh")),
        femom.Maxwell(E=[0, 0, "exp(-20*(x^2 + y^2))"]),
    )
    results = run(
        femom.Simulation(mesh, [], fields, boundaries={"tagged": femom.Boundary(fields="absorbing")}, order=2), 1.0
    )
    assert np.ptp(results["energy_residual"][1:]) < 0.01 * abs(results["energy_in.tagged.fields"][-1])
    with pytest.raises(femom.InputError, match="share facets"):
        femom.Simulation(
            mesh, [], fields, boundaries={"tagged": femom.Boundary(fields="absorbing"), "test": femom.Boundary()}
        )


@pytest.mark.parametrize("density", [0, 1e17])
@pytest.mark.two_ranks(slow=True)
def test_tm010_of_the_curved_cylinder_in_si(density):
    mesh = femom.load_mesh(public_mesh("palace_cylinder_tet.msh"), scale=0.01)
    species = [femom.Fluid("e", charge=-1.602176634e-19, mass=9.1093837139e-31, density=density)] if density else []
    fields = femom.Maxwell(E=[0, 0, "besselj(0, 87.7674*sqrt(x^2 + y^2))"])
    results = run(
        femom.Simulation(mesh, species, fields, order=3, units="si"), 6e-10, 60, probes={"a": [0.004, 0.003, 0.02]}
    )
    expected = np.hypot(TAU * 4.187683e9, 56.4146023 * np.sqrt(density))
    assert nearest(resonances(results, ["a.Ez"], 1e-3), expected) == pytest.approx(expected, rel=2e-4)
    assert_invariants(results)


@pytest.mark.parametrize("density", [0, 4e16])
@pytest.mark.two_ranks(slow=True)
def test_tm010_of_the_pillbox_in_si(density):
    k = jn_zeros(0, 1)[0] / 0.05
    species = [femom.Fluid("e", charge=-e, mass=m_e, density=density)] if density else []
    fields = femom.Maxwell(E=[0, 0, f"besselj(0, {k}*sqrt(x^2 + y^2))"])
    mesh = femom.load_mesh(ROOT / "meshes" / "pillbox.geo")
    results = run(
        femom.Simulation(mesh, species, fields, order=2, units="si"), 1e-9, 60, probes={"a": [0.008, 0.006, 0.02]}
    )
    expected = np.sqrt((c * k) ** 2 + density * e**2 / (epsilon_0 * m_e))
    assert nearest(resonances(results, ["a.Ez"], 1e-3), expected) == pytest.approx(expected, rel=1.5e-4)
    assert_invariants(results)


def test_the_l_shaped_cavity_has_its_five_modes_and_no_other():
    """Every eigenvalue of the solver's own operators, so that a spurious mode has nowhere to hide."""
    import scipy.linalg

    simulation = femom.Simulation(femom.load_mesh(ROOT / "meshes" / "l_shape.geo"), order=2)
    maxwell, length = simulation._study.context.field, simulation.mesh.length_unit
    free = np.setdiff1d(np.arange(maxwell.mass.space.halo.owned_starts[1]), maxwell.mass.fixed)  # in the plane
    mass, magnetic, curl = (
        matrix[:, :] for matrix in (maxwell.mass.matrix, maxwell.magnetic_mass.matrix, maxwell.curl.matrix)
    )
    values = (
        scipy.linalg.eigh(curl[:, free].T @ magnetic @ curl[:, free], mass[np.ix_(free, free)], eigvals_only=True)
        / length**2
    )
    assert values[(values > 1e-6) & (values < 12)] == pytest.approx(
        [1.47562182, 3.53403137, PI**2, PI**2, 11.38947940], rel=9e-4
    )


@pytest.mark.two_ranks(slow=True)
def test_the_l_shaped_cavity_rings_at_those_modes():
    fields = femom.Maxwell(B=[0, 0, "sin(x - 0.3)*cos(y + 0.6) + cos(pi*x)/3 + x*y*(x + y)"])
    simulation = femom.Simulation(femom.load_mesh(ROOT / "meshes" / "l_shape.geo"), [], fields, order=2)
    found = resonances(run(simulation, 40.0, 400, probes={"a": [-0.8, -0.9]}), ["a.Bz"], 1e-5)
    assert np.sort(found[(found > 0.1) & (found < 3.45)]) ** 2 == pytest.approx(
        [1.47562182, 3.53403137, PI**2, 11.38947940], rel=3e-3
    )

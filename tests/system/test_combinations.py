"""Features that meet only through the one system of equations."""

import numpy as np
import pytest
from firedrake import dx, inner
from support import electrons, nearest, ring, run, world

import femom

pytestmark = pytest.mark.two_ranks
OHM = femom.Term("ohm", "E", lambda state, w: -0.3 * inner(state["E"], w) * dx)


@pytest.mark.parametrize(
    "settings", [{"scheme": "imex"}, {"implicit_oscillations": True}], ids=["imex", "oscillations"]
)
def test_a_layer_absorbs_in_implicit_steps(settings):
    """A pulse at eight times the plasma frequency leaves through the layers, where walls would keep all of it."""
    pulse = "1e-4*exp(-(x - 6)^2)*cos(8*x)"
    walls = {"default": femom.Boundary(fields="pml", thickness=2.0)}
    mesh, fields = femom.box_mesh([12.0], [60]), femom.Maxwell(E=[0, 0, pulse])
    results = run(femom.Simulation(mesh, [electrons()], fields, boundaries=walls, order=3, **settings), 12, 12)
    assert results["energy"][-1] < 1e-4 * results["energy"][0]


def test_oscillations_are_implicit_in_a_layer():
    """Light cannot enter a plasma with ωp = 200, so the step is that of light and nothing grows."""
    walls = {1: femom.Boundary(fields="pml", thickness=2.0)}
    fields, mesh = femom.Maxwell(E=[0, 0, "1e-4*sin(pi*x/6)"]), femom.box_mesh([6.0], [12])
    simulation = femom.Simulation(mesh, [electrons("4e4")], fields, boundaries=walls, implicit_oscillations=True)
    results = run(simulation, 10, 2)
    assert results.record["steps"] < 200 * 10 / 5 and results["energy"].max() <= results["energy"][0] * (1 + 1e-9)


def test_dispersion_has_terms_and_materials():
    """With ε ∂t E = curl B − J − σ E, light has ε ω² + i σ ω = k²/μ + ωp²."""
    materials = {"default": femom.Material(permittivity=2, permeability=1.5, conductivity=0.2)}
    simulation = femom.Simulation(ring(), [electrons()], materials=materials, terms=[OHM])
    expected = np.roots([2, 0.5j, -(4 / 1.5 + 1)])[0]
    assert nearest(femom.dispersion(simulation, 2.0), expected) == pytest.approx(expected, rel=1e-8)


def test_a_manufactured_solution_has_terms_and_materials():
    materials = {"default": femom.Material(permittivity="2 + cos(x)", conductivity=0.2)}
    simulation = femom.Simulation(ring(), [], materials=materials, terms=[OHM], order=3)
    result = femom.converge(simulation, 0.5, manufactured={"Ey": "sin(x - t)", "Bz": "cos(2*x)*cos(t)"})
    assert min(result.orders["Ey"], result.orders["Bz"]) > 3 - 0.35


def test_a_source_goes_on_feeding_a_species_that_has_handed_over():
    fluid = electrons(velocity=["-0.8*sin(x)"], on_breakdown="particles")
    source = femom.Source("s", species=["e"], rate="0.1*e.density")
    simulation = femom.Simulation(ring(24), [fluid], femom.Prescribed(), sources=[source], momentum_dimensions=1)
    results = run(simulation, 3)
    assert results["e.count"][-1] > 0
    assert results["e.mass"] == pytest.approx(results["e.mass"][0] * np.exp(0.1 * results["time"]), rel=1e-3)


def test_petsc_tells_why_a_stage_has_converged():
    fields = femom.Maxwell(E=[0, "0.1*sin(x)"])
    simulation = femom.Simulation(ring(), [electrons()], fields, scheme="imex")
    run(simulation, 1, 1)
    ts = simulation._study.integrator.stepper.ts
    assert ts.getSNES().getConvergedReason() > 0 and ts.getSNESIterations() > 0


CASE = """
mesh = {{box = [6.0], cells = [4], periodic = true}}
discretization = {{momentum_dimensions = 1}}
fields = {{model = "prescribed"}}
time = {{end = 1, step = 0.02}}
tables.k = {{axes = [[0, 1, 2, 3, 4]], values = {values}, interpolation = "{interpolation}", outside = "{outside}"}}
species.e = {{charge = -2, mass = 3, density = {density}, velocity = [0.1]}}
{process}
"""
BIRTHS = 'sources.s = {species = ["e"], rate = "k(e.density)"}'
DRAG = 'collisions.c = {kind = "gas", species = ["e"], rate = "k(density)"}'


def tabulated(folder, process, density, values="[1, 0, 1, 4, 9]", interpolation="linear", outside="hold"):
    text = CASE.format(process=process, density=density, values=values, interpolation=interpolation, outside=outside)
    if world().rank == 0:
        (folder / "case.toml").write_text(text)
    world().barrier()
    return femom.load_case(folder / "case.toml").simulation()


def test_a_source_looks_the_state_up_in_a_table(shared_path):
    """The spline is (n − 1)², so 1/(n − 1) falls at the rate 1, and n passes a knot."""
    results = run(tabulated(shared_path, BIRTHS, 1.7, interpolation="cubic"), 1)
    assert results["e.mass"] / 18 == pytest.approx(1 + 1 / (1 / 0.7 - results["time"]), rel=1e-5)


@pytest.mark.parametrize(
    ("density", "outside", "rate"), [(2.5, "hold", 2.5), (5, "hold", 9), (5, "zero", 0), (4.2, "linear", 10)]
)
def test_a_collision_looks_the_state_up_in_a_table(shared_path, density, outside, rate):
    momentum = run(tabulated(shared_path, DRAG, density, outside=outside), 0.2)["momentum_x"]
    assert momentum[-1] / momentum[0] == pytest.approx(np.exp(-0.2 * rate), rel=1e-4)


def test_a_table_of_the_state_must_say_what_holds_beyond_it(shared_path):
    with pytest.raises(femom.InputError, match="may leave its range. Set tables.k.outside"):
        tabulated(shared_path, BIRTHS, 1, outside="error")

"""With materials too, a run computes what its forms say, in any units and with terms of the user."""

import firedrake as fd
import numpy as np
import pytest
from scipy import constants as si
from support import assembled, assert_close, electrons, ring, run

import femom
from femom import Boundary, Material, Maxwell


def device(fields, **boundaries):
    mesh = femom.box_mesh([2.0, 1.0], [4, 3], jitter=0.2, regions={"slab": {"x": [1, 2]}})
    permeability = 2 if isinstance(fields, Maxwell) else 1
    materials = {
        "slab": Material(permittivity="3 + x*y + (x > 1.25)", permeability=permeability, conductivity="0.3*y"),
        "default": Material(conductivity=0.1),
    }
    return femom.Simulation(mesh, fields=fields, materials=materials, boundaries=boundaries, order=2)


@pytest.mark.long
@pytest.mark.two_ranks
@pytest.mark.filterwarnings("ignore::femom.FemomWarning")
def test_conduction_is_tuned_and_the_weighted_masses_equal_their_forms():
    fields = Maxwell(E=["sin(y)", "cos(x)", "x"], B=["sin(y)", "x", "cos(x - y)"])
    simulation = device(fields, right=Boundary(fields="open", incoming=[0, "cos(t)", "y"]))
    run(simulation, 0.05, 1)
    assert {"E/ohmic.slab", "E/ohmic.default"} < set(simulation.forms()) and "assembled" not in simulation.describe()
    field = simulation._study.context.field
    for mass, variable in ((field.mass, field.electric), (field.magnetic_mass, field.magnetic)):
        expected = assembled(mass.form(variable.function))
        free = np.setdiff1d(np.arange(len(expected)), mass.fixed)
        assert_close(mass.times(variable.owned)[free], expected[free])


@pytest.mark.long
@pytest.mark.two_ranks
def test_the_potential_of_the_conducted_charge_obeys_its_forms():
    simulation = device(femom.Electrostatic(), left=Boundary(potential="cos(t)*y*(1 - y)"))
    run(simulation, 0.5, 1)
    loads = {label: assembled(form) for label, form in simulation.forms().items()}
    assert {"conducted/ohmic.slab", "conducted/ohmic.default"} < set(loads)
    gauss = simulation._study.context.field.gauss
    free = np.setdiff1d(np.arange(gauss.space.size), gauss.fixed)
    assert_close(loads["potential/conducted"][free], -loads["potential/laplacian"][free])


@pytest.mark.long
def test_terms_of_the_user_are_currents_in_a_material():
    terms = [femom.Term(f"on_{q}", q, lambda state, w, q=q: -0.6 * fd.inner(state[q], w) * fd.dx) for q in "EB"]
    materials = {"default": Material(permittivity=3, permeability=2)}
    simulation = femom.Simulation(ring(4), fields=Maxwell(E=[0, 1], B=[0, 1]), materials=materials, terms=terms)
    results = run(simulation, 2.0, 2, probes={"a": [1.0]})
    assert results["a.Ey"] == pytest.approx(np.exp(-0.2 * results["time"]), rel=1e-5)
    assert results["a.By"] == pytest.approx(np.exp(-0.6 * results["time"]), rel=1e-5)
    assert abs(results["energy_residual"]).max() < 1e-5 * results["energy"][0]


@pytest.mark.parametrize(("units", "rate"), [("gaussian", 4 * np.pi), ("si", 1 / si.epsilon_0)])
def test_a_field_relaxes_at_the_conductivity_over_the_permittivity(units, rate):
    materials = {"default": Material(permittivity=2, conductivity=2e10 / rate)}
    simulation = femom.Simulation(ring(12), fields=Maxwell(E=[0, 1]), materials=materials, units=units)
    results = run(simulation, 2e-10, 2, probes={"a": [1.0]})
    assert results["a.Ey"] == pytest.approx(np.exp([0, -1, -2]), rel=1e-3)


@pytest.mark.long
def test_a_bunch_in_a_dielectric_starts_with_the_field_of_its_motion():
    """ρ ∝ cos(x + y) at the speed v along x has φ = ρ/(ε (2 − ε μ v²)), and Bz = ε μ v Ey."""
    bunch = electrons("1e-3*(1 + cos(x + y))", velocity=[0.3])
    mesh = femom.box_mesh([2 * np.pi] * 2, [8, 8], periodic=True)
    materials = {"default": Material(permittivity=3, permeability=2)}
    simulation = femom.Simulation(mesh, [bunch], Maxwell(self_field=True), materials=materials, order=3)
    across = -1.5e-3 / (3 * (2 - 0.54)) * np.sin(1.5)
    for name, expected in (("Ex", across * (1 - 0.54)), ("Ey", across), ("Bz", 1.8 * across)):
        assert simulation.evaluate(name, [[1.0, 0.5]]) == pytest.approx([expected], rel=1e-2)


@pytest.mark.long
def test_the_charge_on_a_leaky_dielectric_settles_where_it_conducts_the_beam():
    """It then has E = J/σ inside, and a grounded gap as wide has as much, the other way."""
    mesh = femom.box_mesh([2.0], [8], regions={"glass": {"x": [1, 2]}})
    beam = femom.Fluid("b", charge=-2, mass=3e6, density=0.1, velocity=[0.2])
    simulation = femom.Simulation(
        mesh,
        [beam],
        femom.Electrostatic(background="matched"),
        materials={"glass": Material(permittivity=3, conductivity=2, plasma=False)},
        boundaries={"left": Boundary(species="inflow"), "glass": Boundary(species="absorb")},
        order=2,
    )
    results = run(simulation, 8.0, 4)
    assert results["charge_on.glass"] == pytest.approx(-0.04 / 2 * 4 * (1 - np.exp(-results["time"] / 2)), abs=1e-5)

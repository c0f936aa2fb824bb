"""What a run computes is what Firedrake assembles from `Simulation.forms()`."""

import firedrake as fd
import numpy as np
import pytest
import ufl
from support import ROOT, assembled, assert_close, electrons, run

import femom
from femom.coupling.forms import current

pytestmark = pytest.mark.two_ranks
MESHES = {
    "triangle": lambda: femom.box_mesh([3.0, 2.0], [4, 3], jitter=0.2),
    "interval": lambda: femom.box_mesh([3.0], [9], jitter=0.2),
    "quadrilateral": lambda: femom.box_mesh([3.0, 2.0], [4, 3], quadrilateral=True, jitter=0.2),
    "tetrahedron": lambda: femom.box_mesh([3.0, 2.0, 2.0], [2, 2, 2], jitter=0.2),
    "curved": lambda: femom.load_mesh(ROOT / "meshes" / "disc.geo", scale=2),
}


def device(kind, **settings):
    mesh = MESHES[kind]()
    fields = femom.Maxwell(
        E=["0.1*sin(y)", "0.1*cos(x)", "0.1*x"],
        B=["0.1*sin(y)", "0.1*x", "0.1*cos(x - y)"],
        antennas=[femom.Antenna("a", ["cos(t)*exp(-x^2)", "cos(x - t)"])],
    )
    fluid = electrons("1 + 0.1*cos(x + y)", velocity=["0.2*sin(x)", "0.2*cos(x + y)", 0.1])
    wall = femom.Boundary(incoming=[0, "cos(t)", "y"], species="open")
    ohm = femom.Term("ohm", "E", lambda state, w: -0.3 * fd.inner(state["E"], w) * fd.dx)
    return femom.Simulation(
        mesh, [fluid], fields, boundaries={2 if mesh.curved else 1: wall}, order=2, terms=[ohm], **settings
    )


@pytest.mark.parametrize(
    "kind", [pytest.param(kind, marks=[pytest.mark.long] * (kind in ("quadrilateral", "curved"))) for kind in MESHES]
)
def test_each_term_is_a_labelled_linear_form(kind):
    simulation = device(kind, monitor=False)
    run(simulation, 0.05, 1)
    forms = simulation.forms()
    assert {"E/curl", "B/curl", "E/ohm", "E/current.e", "E/antenna.a", "e/flux", "e/transport", "e/source"} < set(forms)
    assert all(isinstance(form, ufl.Form) and len(form.arguments()) == 1 for form in forms.values())


@pytest.mark.parametrize("kind", ["triangle", "curved"])
def test_the_matrix_free_mass_and_the_implicit_stage_equal_their_forms(kind):
    study = device(kind, scheme="imex")._study
    system, field, state = study.integrator.system, study.context.field, study.integrator.state
    for mass, block in ((field.mass, field.ampere.block), (field.magnetic_mass, field.faraday.block)):
        vector, product = mass.matrix.createVecs()
        vector.array_w[:] = state[block]
        mass.matrix.mult(vector, product)
        assert_close(mass.times(state[block]), product.array_r)
    stage, (solution, residual, change) = study.integrator.stepper.stage, np.zeros((3, len(state)))
    stage.begin(0.0, 1 / 7, state / 7, solution)
    stage.residual(solution, residual)
    stage.preconditioner.solve(1 / 7, residual, change)  # it is exact, so one correction solves the stage
    solution -= change
    assert_close(7.0 * solution - system.rate(0.0, solution, system.split(stiff=False)[1]), state)


@pytest.mark.parametrize("kind", ["triangle", "interval"])
def test_the_potential_solves_poissons_forms(kind):
    species = [electrons("1 + 0.3*cos(x + y)"), electrons("0.2", "p", femom.Particles, count=100)]
    walls = {1: femom.Boundary(potential="0.3 + y"), 2: femom.Boundary(fields="magnetic")}
    simulation = femom.Simulation(MESHES[kind](), species, femom.Electrostatic(), boundaries=walls, order=2)
    forms = {label: form for label, form in simulation.forms().items() if label.startswith("potential/")}
    assert [label.partition("/")[2] for label in forms] == ["laplacian", "charge.e", "charge.p", "background"]
    laplacian, *charges = map(assembled, forms.values())
    free = np.setdiff1d(np.arange(len(laplacian)), simulation._study.context.field.gauss.fixed)
    assert_close(-laplacian[free], sum(charges)[free])


def test_the_tuned_path_follows_a_change_of_a_form(monkeypatch):
    """Half the current gives the plasma frequency 1/√2."""
    monkeypatch.setattr("femom.fluids.species.current", lambda J, w, dx: current(J / 2, w, dx))
    simulation = femom.Simulation(femom.box_mesh([3.0], [4], periodic=True), [electrons(velocity=[0, 1e-3])], order=2)
    results = run(simulation, 4.0, probes={"a": [1.0]})
    assert results["a.e.v_y"] == pytest.approx(1e-3 * np.cos(results["time"] / np.sqrt(2)), abs=1e-8)
    assert "assembled" not in simulation.describe()

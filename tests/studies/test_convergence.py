"""Fitted orders, and the convergence tool itself."""

import csv

import numpy as np
import pytest
from support import DENSITY, ELECTRONS, ROOT, electrons, ring, run, slope, torus

import femom
from femom.physics.indices import moment_name, multi_indices


def solution(dimension, degree, components, closure="exact"):
    phase = ["x", "x + y", "x + y - z"][dimension - 1]
    fields = {"Ex": "0.1*sin(x - t)*cos(y)", "Ey": f"0.1*cos({phase} + t)", "Bz": f"0.1*sin({phase} + t)"}
    fields |= {"Ez": "0.1*sin(x + t)", "By": "0.1*cos(x + z - t)"} if components == 3 else {}
    centre = {f"e.v_{axis}": f"0.4*sin({phase} + {k} + t/2)" for k, axis in enumerate("xyz"[:components])}
    spread, moments = 1.5 if closure == "warm" else 0.3, {}  # the warm plasma's Debye length is resolved
    for index in multi_indices(components, degree):
        if sum(index) > (closure == "warm"):
            size = spread ** sum(index) / (1 + 4 * any(k % 2 for k in index))
            moments[f"e.{moment_name(index)}"] = f"{size}*(1 + 0.3*cos({phase} - t + {index[0]}))"
    return {**fields, **centre, **moments, "e.density": f"1 + 0.2*sin({phase} - t)"}


def study(mesh, degree, order, relativistic, levels=3, closure="exact", until=0.3, **settings):
    components = max(mesh.dimension, 2)
    fluid = femom.Fluid("e", degree=degree, relativistic=relativistic, closure=closure, thermal_speed=0.1, **ELECTRONS)
    simulation = femom.Simulation(mesh, [fluid], order=order, momentum_dimensions=components, **settings)
    return femom.converge(
        simulation, until, levels=levels, manufactured=solution(mesh.dimension, degree, components, closure)
    )


def assert_orders(result, degree, order):
    """The fields and the centre have order p, and the exact closure loses at most one for each level below.

    That leaves the density p − N − 1/2, which says little below p = N + 2. The slack of 0.35 is for meshes this coarse.
    """
    assert order >= degree + 2 and {"Ex", "Bz", "e.v_x", "e.density"} <= set(result.orders)
    for name, found in result.orders.items():
        level = {"d": 0, "P": 1, "S": 2, "C": 3}.get(name[2:3]) if name.startswith("e.") else None
        expected = order if level is None else order - (degree - level) - 0.5 * (degree > 0)
        assert found > expected - 0.35, (name, str(result))


@pytest.mark.two_ranks
@pytest.mark.parametrize("relativistic", [False, True])
@pytest.mark.parametrize("degree", range(4))
def test_orders_in_one_dimension(degree, relativistic):
    order = max(degree + 2, 4)
    assert_orders(study(ring(16, jitter=0.25), degree, order, relativistic), degree, order)


@pytest.mark.parametrize(
    "degree, relativistic",
    [
        pytest.param(degree, flag, marks=[] if flag == degree % 2 else [pytest.mark.long])
        for degree in range(4)
        for flag in (0, 1)
    ],
)
def test_orders_on_triangles(degree, relativistic):
    """The error needs the time that light takes to cross a cell to settle."""
    order = max(degree + 2, 4)
    assert_orders(study(torus(), degree, order, bool(relativistic), levels=2, until=0.5), degree, order)


@pytest.mark.long
@pytest.mark.parametrize("relativistic", [False, True])
def test_orders_on_tetrahedra(relativistic):
    assert_orders(study(torus(3, 3), 2, 4, relativistic, levels=2, until=0.5), 2, 4)


@pytest.mark.two_ranks
def test_a_manufactured_solution_needs_no_boundary_condition_on_a_curved_gmsh_mesh():
    assert_orders(study(femom.load_mesh(ROOT / "meshes" / "disc.geo"), 0, 2, True, until=0.1), 0, 2)


@pytest.mark.two_ranks(slow=True)
def test_the_warm_closure_loses_no_order():
    result = study(torus(6), 2, 3, False, closure="warm", until=0.3)
    assert min(found for name, found in result.orders.items() if name.startswith("e.")) > 3


@pytest.mark.two_ranks
def test_smoothing_wins_back_the_order_of_the_density():
    def streaming(smoothing):
        gas = femom.Fluid("e", degree=2, charge=0, mass=1.5)
        simulation = femom.Simulation(
            torus(8), [gas], femom.Prescribed(), order=2, momentum_dimensions=2, smoothing=smoothing
        )
        known = {name: value for name, value in solution(2, 2, 2).items() if name.startswith("e.")}
        return femom.converge(simulation, 0.6, manufactured=known)

    plain, smoothed = streaming(False), streaming(True)
    assert plain.final_orders["e.density"] < 1.5 and smoothed.final_orders["e.density"] > 2
    assert smoothed.errors["e.density"][-1] < plain.errors["e.density"][-1] / 2


@pytest.mark.two_ranks
@pytest.mark.parametrize("fields", [femom.Prescribed, femom.Electrostatic])
def test_sources_are_derived_for_any_law_and_field_model(fields):
    law = femom.Law(G=["tanh(ux)*(1 + 0.3*sin(x - t))"], F=["-ux^3 + cos(x)"], R="ux^2")
    fluid = femom.Fluid("e", degree=1, law=law) if fields is femom.Prescribed else electrons(degree=1)
    known = {
        name: value for name, value in solution(1, 1, 1).items() if name[0] == "e" or (name == "Ex" and fluid.charge)
    }
    result = femom.converge(
        femom.Simulation(ring(), [fluid], fields(), order=4, momentum_dimensions=1), 0.5, manufactured=known
    )
    assert min(result.orders[name] for name in known) > 3


@pytest.mark.two_ranks
def test_exact_and_finest_references_agree_and_are_written(shared_path):
    simulation = femom.Simulation(
        ring(jitter=0.2), [electrons(velocity=[0, "1e-8*sin(x)"])], order=2, momentum_dimensions=2
    )
    exact = femom.converge(simulation, 1.0, exact={"Ey": "1.5e-8*sin(x)*sin(sqrt(2)*t)/sqrt(2)"}, output=shared_path)
    finest = femom.converge(simulation, 1.0)
    assert exact.orders["Ey"] == pytest.approx(3, abs=0.4)
    assert finest.errors["Ey"] == pytest.approx(exact.errors["Ey"], rel=0.1)
    with open(shared_path / "convergence.csv") as file:
        assert [float(row["Ey.error"]) for row in csv.DictReader(file)] == exact.errors["Ey"].tolist()
    assert (shared_path / "convergence.png").read_bytes().startswith(b"\x89PNG")
    with pytest.raises(femom.InputError, match="already holds a study"):
        femom.converge(simulation, 1.0, output=shared_path)
    by_order = femom.converge(simulation, 1.0, refine="order", exact={"Ey": "1.5e-8*sin(x)*sin(sqrt(2)*t)/sqrt(2)"})
    assert by_order.parameters.tolist() == [2, 3, 4] and (np.diff(np.log10(by_order.errors["Ey"])) < -0.7).all()


def streaming_gas(degree, thermal_speed):
    gas = femom.Fluid(
        "e",
        degree=degree,
        charge=0,
        mass=3,
        density=f"{DENSITY} + 0.3*cos(x)",
        velocity=[0.5],
        thermal_speed=thermal_speed,
    )
    return femom.Simulation(ring(16), [gas], femom.Prescribed(), order=8, momentum_dimensions=1)


@pytest.mark.parametrize("degree", range(5))
def test_the_error_against_the_kinetic_solution_falls_with_the_thermal_speed(degree):
    x, speeds, errors = np.linspace(0, 6, 40), [0.4, 0.2, 0.1], []
    for speed in speeds:
        simulation = streaming_gas(degree, speed)
        run(simulation, 1.0, 1)
        errors.append(
            abs(simulation.evaluate("e.density", x) - DENSITY - 0.3 * np.cos(x - 0.5) * np.exp(-(speed**2) / 2)).max()
        )
    assert slope(speeds, errors) == pytest.approx(2 * (degree // 2 + 1), abs=0.08)  # N + 1, or N + 2 for even N


@pytest.mark.two_ranks(slow=True)
def test_refining_the_degree():
    kinetic = {"e.density": f"{DENSITY} + 0.3*cos(x - t/2)*exp(-(0.2*t)^2/2)"}
    errors = femom.converge(streaming_gas(0, 0.2), 1.0, refine="degree", levels=5, exact=kinetic).errors["e.density"]
    assert errors[::2] == pytest.approx(0.3 / np.sqrt(2) * np.array([0.02, 0.02**2 / 2, 0.02**3 / 6]), rel=0.02)

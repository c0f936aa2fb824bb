"""Mass, Gauss's law, div B, energy and momentum, and agreement between rank counts."""

import numpy as np
import pytest
from mpi4py import MPI
from support import (
    ROOT,
    assert_invariants,
    assert_same_columns,
    drift,
    electrons,
    ring,
    run,
    slope,
    torus,
)

import femom

pytestmark = pytest.mark.two_ranks
MESHES = {
    "interval": lambda **options: femom.box_mesh([3.0], [8], jitter=0.2, **options),
    "triangle": lambda **options: torus(**options),
    "quadrilateral": lambda **options: femom.box_mesh([3.0, 2.0], [4, 3], quadrilateral=True, jitter=0.2, **options),
    "tetrahedron": lambda **options: femom.box_mesh([3.0, 2.0, 2.0], [2, 2, 2], jitter=0.2, **options),
    "curved": lambda **options: femom.load_mesh(ROOT / "meshes" / "disc.geo", scale=2, **options),
}


def everything(mesh, **settings):
    """Two species of both signs, all three components, and a B that has to be rid of its divergence."""
    species = [
        electrons(
            "1 + 0.1*cos(x + y)",
            degree=1,
            relativistic=True,
            moments={"y": "0.01*sin(x)"},
            velocity=["0.03*sin(x + z)", "0.03*cos(x + y)", "0.1*sin(y - x)"],
        ),
        femom.Fluid("ions", charge=0.7, mass=5, density="1 + 0.1*sin(x)", velocity=[0, 0, "0.1*cos(x)"]),
    ]
    fields = femom.Maxwell(
        E=["0.1*sin(y)", "0.1*cos(x)", "0.1*sin(x + y)"],
        external_B=[0.1, 0.2, 0.3],
        B=["0.1*cos(y) + 0.001*sin(x)", "0.1*sin(x + z)", "0.1*cos(x - y)"],
    )
    return run(
        femom.Simulation(mesh, species, fields, order=2, monitor=False, **settings),
        1.0,
        4,
        probes={"a": [0.7] * mesh.dimension},
    )


@pytest.mark.two_ranks(every=True)
@pytest.mark.parametrize("kind", MESHES)
def test_linear_invariants_hold_and_ranks_agree(kind):
    shared = everything(MESHES[kind]())
    assert_invariants(shared)
    assert drift(shared["energy_electric"]) > 5e-3
    if MPI.COMM_WORLD.size > 1:
        assert_same_columns(shared, everything(MESHES[kind](comm=MPI.COMM_SELF)), 1e-10)


@pytest.mark.parametrize("kind", ["triangle", "tetrahedron"])
@pytest.mark.parametrize("scheme", ["rk4", "imex"])
def test_iterative_solves_keep_them_to_their_tolerance(kind, scheme):
    iterative, direct = (everything(MESHES[kind](), solver=solver, scheme=scheme) for solver in ("iterative", "direct"))
    assert_invariants(iterative, 1e-10)
    assert_invariants(direct)
    assert_same_columns(iterative, direct, 1e-8)


def test_the_residuals_show_a_violation():
    simulation = femom.Simulation(torus(), [electrons()], femom.Maxwell(B=["sin(y)"]), order=2)
    for unknown in simulation._study.context.field.unknowns:
        simulation._study.integrator.state[unknown.block] += 1e-6
    results = run(simulation, 0.01, 1)
    assert results["gauss_residual"][0] > 1e-8 and results["div_b"][0] > 1e-8


@pytest.mark.parametrize("background, slope_of_field", [("none", -1.5), ("uniform", 0), ("matched", 0)])
def test_initial_field_follows_the_background(background, slope_of_field):
    simulation = femom.Simulation(
        femom.box_mesh([2.0], [8]),
        [electrons("1 + 0.1*cos(pi*x)")],
        femom.Maxwell(background=background, E=["0.1*cos(pi*x)"]),
        order=4,
    )
    x = np.linspace(0, 2, 9)
    wave = -0.15 / np.pi * np.sin(np.pi * x) * (background != "matched")
    assert simulation.evaluate("Ex", x) == pytest.approx(slope_of_field * (x - 1) + wave, abs=2e-5)


def nonlinear(cells, degree, relativistic, **settings):
    """The ions move too, since a fixed background would take up momentum."""
    ions = femom.Fluid("ions", charge=1, mass=20, density=1.5)
    fluid = electrons(
        "1 + 0.2*cos(x)",
        degree=degree,
        relativistic=relativistic,
        proper_velocity=["0.1*sin(x + 1)", "0.5 + 0.3*cos(2*x)"],
    )
    fields = femom.Maxwell(E=[0, "0.2*sin(x + 2)"], B=[0, 0, "0.2*sin(x)"])
    return femom.Simulation(ring(cells, jitter=0.2), [fluid, ions], fields, momentum_dimensions=2, **settings)


def test_energy_and_momentum_errors_fall_at_the_order_of_the_scheme():
    cells = np.array([8, 16, 32])
    runs = [run(nonlinear(count, 0, True, order=2, step=0.5 / count), 2.0) for count in cells]
    assert slope(1 / cells, [drift(each["energy"]) for each in runs]) > 3
    assert slope(1 / cells, [abs(each["momentum_x"] - each["momentum_x"][0]).max() for each in runs]) > 3


@pytest.mark.parametrize(
    "degree, relativistic, steps", [(2, True, 10_000), (0, False, 500), (1, True, 500), (3, False, 500)]
)
def test_conserve_energy_holds_it_to_round_off(degree, relativistic, steps):
    fluid = electrons("1 + 0.05*cos(x)", degree=degree, relativistic=relativistic, velocity=[0, "0.1*cos(x)"])
    simulation = femom.Simulation(
        ring(jitter=0.2), [fluid], order=4, momentum_dimensions=2, step=0.02, conserve_energy=True
    )
    results = run(simulation, 0.02 * steps, 50)
    assert results.record["steps"] == steps
    assert drift(results["energy"]) < 3e-15
    assert 1e-11 < results["energy_correction"][-1] / results["energy"][0] < 1e-4
    assert_invariants(results)


def test_conserve_energy_keeps_the_order_of_accuracy():
    studies = [femom.converge(nonlinear(16, 0, True, order=3, conserve_energy=flag), 1.0) for flag in (False, True)]
    for name in ("e.density", "e.v_x", "Ey"):
        assert studies[1].orders[name] == pytest.approx(studies[0].orders[name], abs=0.05)
        assert studies[1].errors[name] == pytest.approx(studies[0].errors[name], rel=0.1)


def test_the_correction_column_shows_what_a_bad_run_would_have_lost():
    plain, corrected = (
        run(nonlinear(4, 0, True, order=2, conserve_energy=flag, monitor=False), 2.0) for flag in (False, True)
    )
    assert corrected["energy_correction"][-1] > 0.8 * abs(plain["energy_residual"]).max() > 1e-5

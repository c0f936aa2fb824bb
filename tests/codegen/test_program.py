"""A rate that C runs as a whole, against its parts as Python calls them, and against closed forms."""

import numpy as np
import pytest
from support import TAU, electrons, run

import femom


def test_petsc_steps_without_python_and_gets_the_same():
    gas = electrons("where(x < 0.5, 1, 1e-3)", closure="five-moment", thermal_speed=0.3)
    fields = femom.Maxwell(E=[0, "0.01*sin(pi*x)"], B=[0, 0, 0.5])
    walls = {"left": femom.Boundary(fields="open"), "right": femom.Boundary(fields="conductor")}
    simulation = femom.Simulation(femom.box_mesh([1.0], [11]), [gas], fields, boundaries=walls, order=2)
    results = run(simulation, 0.3, rows=3)
    system, integrator = simulation._study.context, simulation._study.integrator
    assert system.native_rate() and integrator.stepper.evaluations == 4 * integrator.clock.steps
    assert results["e.limited_cells"][-1] and results["energy_in.left.fields"][-1]
    state = integrator.state * (1 + 0.5 * np.sin(np.arange(len(integrator.state))))  # so that the stage is limited
    recorded, direct = np.full_like(state, np.nan), np.zeros_like(state)
    system.rate(0.3, state, recorded)
    system.load(0.3, state)
    system.field.electric.load.fill(0)
    system.species[0].rate(0.3, state[system.blocks[0]], direct[system.blocks[0]], direct[system._species_budgets[0]])
    system.fields.rate(0.3, direct[system.field_block], direct[system._field_budget])
    assert recorded == pytest.approx(direct, rel=1e-12, abs=1e-13 * abs(direct).max())


@pytest.mark.parametrize("periodic", [True, False])
def test_the_recorded_poisson_solve_gives_the_plasma_frequency(periodic):
    mesh = femom.box_mesh([TAU], [8], periodic=periodic)
    species = electrons("1 + 1e-7*cos(x)")
    simulation = femom.Simulation(mesh, [species], femom.Electrostatic(), order=3, momentum_dimensions=1)
    results = run(simulation, 3, probes={"a": [1.0]})
    assert simulation._study.context.native_rate()
    assert results["a.Ex"] == pytest.approx(results["a.Ex"][0] * np.cos(results["time"]), abs=1e-4 * 1.5e-7)


def test_a_field_that_changes_in_time_is_followed():
    fields = femom.Prescribed(E=["cos(3*t)"])
    simulation = femom.Simulation(femom.box_mesh([1.0], [3], periodic=True), [electrons()], fields, order=1)
    results = run(simulation, 1, probes={"a": [0.6]})
    assert results["a.e.v_x"] == pytest.approx(-2 / 9 * np.sin(3 * results["time"]), abs=1e-6)

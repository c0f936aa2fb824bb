"""A rate that C runs as a whole, against its parts as Python calls them, and against closed forms."""

import numpy as np
import pytest
from support import TAU, electrons, run

import femom
from femom.codegen.operators import Operator
from femom.system.evaluation import Mode


def test_petsc_steps_without_python_and_gets_the_same(monkeypatch):
    gas = electrons("where(x < 0.5, 1, 1e-3)", closure="five-moment", thermal_speed=0.3)
    fields = femom.Maxwell(E=[0, "0.01*sin(pi*x)"], B=[0, 0, 0.5])
    walls = {"left": femom.Boundary(fields="open"), "right": femom.Boundary(fields="conductor")}
    simulation = femom.Simulation(femom.box_mesh([1.0], [11]), [gas], fields, boundaries=walls, order=2)
    results = run(simulation, 0.3, rows=3)
    integrator, field = simulation._study.integrator, simulation._study.context.field
    assert integrator.stepper._native and integrator.stepper.evaluations == 4 * results.record["steps"]
    assert results["e.limited_cells"][-1] and results["energy_in.left.fields"][-1]
    state = integrator.state * (1 + 0.5 * np.sin(np.arange(len(integrator.state))))  # so that the stage is limited
    system, recorded = integrator.system, np.full_like(state, np.nan)
    system.program(system.select(), Mode(stepping=True, native=True))(0.3, state, recorded)
    monkeypatch.setattr(Operator, "can_be_recorded", False)
    system.recompile()
    direct = system.rate(0.3, state, mode=Mode(stepping=True))
    system.rate(
        0.3, state, [term for term in system.select() if term not in field.terms], Mode(stepping=True, weak=True)
    )
    direct[field.ampere.block] = field.mass.solve(field.electric.load + field.curl.weak(state[field.faraday.block]))
    direct[field.faraday.block] = -field.curl.of(state[field.ampere.block])
    assert recorded == pytest.approx(direct, rel=1e-12, abs=1e-13 * abs(direct).max())


@pytest.mark.parametrize("periodic", [True, False])
def test_the_recorded_poisson_solve_gives_the_plasma_frequency(periodic):
    mesh = femom.box_mesh([TAU], [8], periodic=periodic)
    species = electrons("1 + 1e-7*cos(x)")
    simulation = femom.Simulation(mesh, [species], femom.Electrostatic(), order=3, momentum_dimensions=1)
    results = run(simulation, 3, probes={"a": [1.0]})
    assert simulation._study.integrator.stepper._native
    assert results["a.Ex"] == pytest.approx(results["a.Ex"][0] * np.cos(results["time"]), abs=1e-4 * 1.5e-7)


def test_a_field_that_changes_in_time_is_followed():
    fields = femom.Prescribed(E=["cos(3*t)"])
    simulation = femom.Simulation(femom.box_mesh([1.0], [3], periodic=True), [electrons()], fields, order=1)
    results = run(simulation, 1, probes={"a": [0.6]})
    assert results["a.e.v_x"] == pytest.approx(-2 / 9 * np.sin(3 * results["time"]), abs=1e-6)

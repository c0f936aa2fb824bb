"""The automatic step finds a source however brief, late or small."""

import math

import numpy as np
import pytest
from support import electrons, ring, run
from ufl import conditional, dx

import femom

pytestmark = pytest.mark.filterwarnings("error::femom.FemomWarning")
SPIKE = femom.Table(axes=[np.linspace(0, 10, 20001)], values=1.0 * (np.arange(20001) == 14321))


@pytest.mark.two_ranks
@pytest.mark.parametrize("scheme", ["rk4", "imex", "adaptive"])
@pytest.mark.parametrize(
    ("current", "integral"),
    [
        ("1e-2*(t > 5.1)*(t < 5.3)", 2e-3),
        ("where(abs(t - 9.7) <= 1e-6, 3, 0)", 6e-6),
        ("1e-20*exp(-((t - 7.3)/1e-4)^2)", 1e-24 * math.sqrt(math.pi)),
        ("1e-5*cos(t) + 0.1*sech((t - 3.3)/1e-4)", 1e-5 * (math.sin(10) + math.pi)),
        ("(t > 0)*(sin(40*pi*t) > 0.5)", 10 / 3),
        (lambda x, t: SPIKE(t), 5e-4),
    ],
    ids=["box", "brief box", "faint", "beside a wave", "square wave", "table"],
)
def test_a_uniform_current_leaves_its_integral_in_e(scheme, current, integral):
    """The steps do not land on the table's corners, and lose their order there: that bound is a regression test."""
    fields = femom.Maxwell(antennas=[femom.Antenna("kick", [0, 0, current])])
    simulation = femom.Simulation(ring(4, 40), fields=fields, scheme=scheme)
    results = run(simulation, 10, 1)
    assert simulation.evaluate("Ez", [[1.0]])[0] == pytest.approx(
        -integral, rel=5e-3 if callable(current) else 1e-4, abs=0
    )
    assert results.record["steps"] < 4000


@pytest.mark.two_ranks
def test_a_thin_sheet_radiates_its_power_under_imex():
    sheet = femom.Antenna("sheet", [0, 0, "sin(20*t)*(x > 5.00)*(x < 5.02)"])
    simulation = femom.Simulation(femom.box_mesh([10], [1000]), fields=femom.Maxwell(antennas=[sheet]), scheme="imex")
    results = run(simulation, 3, 3)
    time, current = results["time"][1:], 0.02 * np.sinc(0.2 / np.pi)
    assert results["energy"][1:] == pytest.approx(current**2 / 4 * (time - np.sin(40 * time) / 40), rel=1e-2)


def test_a_moving_edge_is_followed():
    """A slab of current 0.5 wide passes each point once, and leaves the mean of E at its integral over the length."""
    slab = femom.Antenna("slab", ["(abs(x - 50*(t - 6)) < 0.25)"])
    simulation = femom.Simulation(ring(40, 5), fields=femom.Maxwell(antennas=[slab]), scheme="imex")
    run(simulation, 10, 1)
    assert simulation.evaluate("Ex", np.linspace(0.5, 4.5, 41)[:, None]).mean() == pytest.approx(-0.01, rel=0.02)


@pytest.mark.two_ranks(slow=True)
def test_a_brief_external_field_gives_its_impulse():
    fields = femom.Prescribed(E=["5*exp(-((t - 6)/1e-3)^2)"])
    simulation = femom.Simulation(ring(4, 400), [electrons()], fields, momentum_dimensions=1)
    run(simulation, 10, 1)
    assert simulation.evaluate("e.v_x", [[1.0]])[0] == pytest.approx(-2 / 3 * 5e-3 * math.sqrt(math.pi), rel=1e-6)


def test_a_brief_inflow_brings_its_mass():
    gas = femom.Fluid("gas", charge=0, mass=3, velocity=[0.1])
    inflow = {"gas": {"density": "1 + 0.5*exp(-((t - 6)/0.01)^2)"}}
    walls = {"left": femom.Boundary(species="inflow", inflow=inflow), "right": femom.Boundary(species="open")}
    simulation = femom.Simulation(femom.box_mesh([40], [4]), [gas], boundaries=walls, momentum_dimensions=1)
    mass = run(simulation, 10, 1)["gas.mass"]
    assert mass[-1] - mass[0] == pytest.approx(3 * 0.1 * 0.5 * 0.01 * math.sqrt(math.pi), rel=1e-4)


@pytest.mark.parametrize("switch", [lambda t: conditional(t > 0.5, 1.0, 0.0), lambda t: t**40], ids=["jump", "ramp"])
def test_a_stiff_term_that_comes_late_is_stable(switch):
    drag = femom.Term("drag", "e.v_y", lambda s, w: -1000 * switch(s.time) * s["e.v_y"] * w * dx)
    simulation = femom.Simulation(ring(4), [electrons(velocity=[0, 0.5])], femom.Prescribed(), order=2, terms=[drag])
    energy = run(simulation, 1, 5)["energy"]
    assert np.all(np.diff(energy) <= 1e-12) and energy[-1] < 1e-12


def test_a_magnetic_field_that_comes_late_turns_the_flow():
    fields = femom.Prescribed(B=[0, 0, "30*(1 + tanh((t - 9)/0.05))"])
    simulation = femom.Simulation(ring(4, 400), [electrons(velocity=[1e-3])], fields)
    run(simulation, 10, 1)
    assert simulation.evaluate("e.v_x", [[1.0]])[0] == pytest.approx(1e-3 * math.cos(40), abs=1e-7)


def test_a_negligible_source_leaves_the_step_alone():
    def steps(ripple):
        fields = femom.Maxwell(
            external_E=[f"{ripple}*sin(300*t)"], antennas=[femom.Antenna("a", [f"{ripple}*cos(200*t)"])]
        )
        return run(femom.Simulation(ring(4), [electrons("1 + 0.1*cos(x)")], fields), 2, 1).record["steps"]

    assert steps(1e-12) == steps(0)


@pytest.mark.two_ranks
def test_an_adaptive_scheme_finds_a_source_below_its_given_step():
    fields = femom.Maxwell(antennas=[femom.Antenna("kick", [0, 0, "exp(-((t - 0.73)/1e-3)^2)"])])
    simulation = femom.Simulation(ring(4, 40), fields=fields, scheme="adaptive", step=0.5)
    run(simulation, 1, 1)
    assert simulation.evaluate("Ez", [[1.0]])[0] == pytest.approx(-1e-3 * math.sqrt(math.pi), rel=1e-5)


def test_a_given_step_that_misses_a_source_is_reported():
    fields = femom.Maxwell(antennas=[femom.Antenna("kick", [0, 0, "exp(-((t - 0.73)/1e-3)^2)"])])
    with pytest.warns(femom.FemomWarning, match="too long to follow the sources"):
        run(femom.Simulation(ring(4, 40), fields=fields, step=0.5), 1, 1)


@pytest.mark.two_ranks
@pytest.mark.parametrize("scheme", ["adaptive", "rk4", "imex"])
def test_a_source_that_stops_being_a_number_is_named(scheme):
    fields = femom.Maxwell(antennas=[femom.Antenna("source", [0, 0, "sqrt(0.5 - t)"])])
    with pytest.raises(femom.Breakdown, match=r"t = 0\.5.*antennas\.source\.current is not finite") as stop:
        run(femom.Simulation(ring(4, 1), fields=fields, scheme=scheme), 1, 3)
    assert stop.value.cause == "not finite"

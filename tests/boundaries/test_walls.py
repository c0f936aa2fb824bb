"""Walls, sources, and the budgets that count what crosses them."""

import numpy as np
import pytest
from scipy.special import airy, erf
from support import DENSITY, ELECTRONS, TAU, assert_invariants, electrons, measured_frequency, ring, run

import femom

pytestmark = pytest.mark.two_ranks
ABSORBING = femom.Boundary(fields="absorbing")


def strip(dimension, length, cells):
    return femom.box_mesh(
        [length, 0.5, 0.5][:dimension], [cells, 2, 2][:dimension], periodic=[False, True, True][:dimension], jitter=0.1
    )


@pytest.mark.parametrize(
    "dimension, scheme, reflected", [(1, "rk4", 1.2e-9), (1, "imex", 2e-9), (2, "rk4", 3e-8), (3, "rk4", 5e-5)]
)
def test_an_absorbing_wall_reflects_almost_nothing(dimension, scheme, reflected):
    pulse = "exp(-4*(x - 2)^2)"
    fields = femom.Maxwell(E=[0, pulse, f"0.5*{pulse}"], B=[0, f"-0.5*{pulse}", pulse])
    simulation = femom.Simulation(
        strip(dimension, 4.0, 20),
        [],
        fields,
        boundaries={"right": ABSORBING},
        order=2 + (dimension < 3),
        scheme=scheme,
        step=0.05 if scheme == "imex" else None,
    )
    results = run(simulation, 4.0, 4)
    assert results["energy"][-1] < reflected * results["energy"][0]
    assert results["energy_in.right.fields"][-1] == pytest.approx(-results["energy"][0], rel=1e-4)
    assert_invariants(results)


def test_a_magnetic_wall_gives_a_quarter_wave():
    simulation = femom.Simulation(
        strip(2, 1.0, 4),
        [],
        femom.Maxwell(E=[0, "sin(pi*x/2)", "sin(pi*x/2)"]),
        order=3,
        boundaries={2: femom.Boundary(fields="magnetic")},
    )
    results = run(simulation, 8.0, 80, probes={"a": [0.7, 0.2]})
    for column in ("a.Ey", "a.Ez"):
        assert measured_frequency(results, column, 1.5, 1e-4) == pytest.approx(np.pi / 2, rel=1e-5)
    assert_invariants(results)


@pytest.mark.two_ranks(slow=True)
def test_a_wave_turns_at_the_cut_off_with_the_airy_profile():
    """With ω = 1 and n = (x − 2)/20 of the critical density, E'' = (x − 22) E/20."""
    wave = femom.Boundary(incoming=[0, 0, "1e-4*sin(t)*(1 + erf((t - 40)/12))/2"])
    simulation = femom.Simulation(
        femom.box_mesh([40.0], [40]),
        [electrons("max(0, (x - 2)/20)")],
        femom.Maxwell(background="matched"),
        boundaries={"left": wave},
        order=4,
    )
    x, fields = np.linspace(2, 36, 200), []
    for time in (200.0, 200 + np.pi / 2):
        results = run(simulation, time, 1)
        fields.append(simulation.evaluate("Ez", x))
    profile, edge = airy((x - 22) / 20 ** (1 / 3))[0], airy(-(20 ** (2 / 3)))
    expected = 2e-4 * abs(profile) / np.hypot(edge[0], edge[1] / 20 ** (1 / 3))  # all of the wave comes back
    assert abs(np.hypot(*fields) - expected).max() < 2.5e-3 * expected.max()
    assert abs(results["energy_residual"][-1]) < 1e-4 * results["energy_in.left.incoming"][-1]


@pytest.mark.two_ranks(slow=True)
def test_a_laser_brings_its_energy():
    laser = femom.Boundary(laser={"a0": 0.5, "wavelength": 1e-6, "duration": 4e-15, "polarization": [0, 3, 4]})
    simulation = femom.Simulation(femom.box_mesh([12e-6], [48]), boundaries={"left": laser}, order=4, units="si")
    results = run(simulation, 34e-15, 170, probes={"a": [5e-15 * 299792458]})
    peak = 0.5 * 3.2107e12  # V/m at 1 µm
    assert (results["a.Ey"].max(), results["a.Ez"].max()) == pytest.approx((0.6 * peak, 0.8 * peak), rel=1e-3)
    fluence = 8.8541878e-12 * 299792458 * peak**2 / 2 * 4e-15 * np.sqrt(np.pi / 2)
    assert (results["energy"][-1], results["energy_in.left.incoming"][-1]) == pytest.approx(
        (fluence, fluence), rel=1e-3
    )


@pytest.mark.two_ranks(slow=True)
def test_a_current_sheet_radiates_its_known_power():
    antenna = femom.Antenna("sheet", [0, "exp(-((x - 3)/0.3)^2)*sin(2*t)*(1 + erf(t - 3))/2"])
    simulation = femom.Simulation(
        femom.box_mesh([6.0], [24]), [], femom.Maxwell(antennas=[antenna]), boundaries={"default": ABSORBING}, order=4
    )
    results = simulation.run(5 * np.pi, every=np.pi, progress=False)
    strength = 0.3 * np.sqrt(np.pi) * np.exp(-0.09)
    assert np.diff(results["energy_in.sheet.fields"])[-1] / np.pi == pytest.approx(strength**2 / 4, rel=1e-4)
    assert abs(results["energy_residual"]).max() < 1e-6 * results["energy_in.sheet.fields"][-1]


def test_an_antenna_that_piles_up_charge_keeps_gauss_law():
    fields = femom.Maxwell(antennas=[femom.Antenna("dipole", lambda x, t: [1e-6 * np.sin(x[0]) * np.cos(2 * t)])])
    results = run(femom.Simulation(ring(), [electrons()], fields, order=4), 5.0, probes={"a": [1.0]})
    t = results["time"]  # Ë + E = −dJ/dt, from rest
    assert results["a.Ex"] == pytest.approx(1e-6 * np.sin(1) * (np.sin(t) - 2 * np.sin(2 * t)) / 3, abs=1e-9)
    assert_invariants(results)


@pytest.mark.parametrize(
    "keys", [{"degree": 0}, {"degree": 2, "closure": "warm", "thermal_speed": 0.02}], ids=["cold", "warm"]
)
def test_a_fluid_flows_in_and_out_and_the_budgets_close(keys):
    inlet = femom.Boundary(species="inflow", inflow={"e": {"density": f"{DENSITY}*1e-4*(1.5 + 0.5*erf(3*t - 4))"}})
    simulation = femom.Simulation(
        strip(2, 2.0, 12),
        [electrons("1e-4", velocity=[0.5], relativistic=True, **keys)],
        order=3,
        boundaries={"left": inlet, "right": femom.Boundary(species="open")},
        momentum_dimensions=2,
    )
    results = run(simulation, 6.0, 6)
    x = np.linspace(0, 2, 20)
    carried = 1.5 + 0.5 * erf(3 * (6 - 2 * x) - 4)
    assert simulation.evaluate("e.density", np.column_stack([x, 0 * x + 0.2])) == pytest.approx(
        DENSITY * 1e-4 * carried, rel=0.03
    )
    entered = ELECTRONS["mass"] * DENSITY * 1e-4 * 0.25 * (12 - 4 / 3)
    assert results["mass_in.left.e"][-1] == pytest.approx(entered, rel=2e-3)
    assert results["charge_in.left"][-1] == pytest.approx(-2 / 3 * entered, rel=2e-3)
    assert abs(results["charge_residual"]).max() < 1e-12 * abs(results["charge"]).max()
    assert abs(results["energy_residual"]).max() < 1e-5 * results["energy_in.left.e"][-1]
    assert_invariants(results)


def test_electrodes_hold_their_potentials_and_their_work_is_counted():
    """A beam falls through 0.06 V in SI, and gains that energy."""
    charge, mass, speed = 1.602176634e-19, 9.1093837139e-31, 2e5
    walls = {
        "left": femom.Boundary(species="inflow", potential=-0.02),
        "right": femom.Boundary(species="open", potential="0.04"),
        "default": femom.Boundary(fields="magnetic"),
    }
    beam = femom.Fluid("e", charge=-charge, mass=mass, density=1e4, velocity=[speed])
    simulation = femom.Simulation(
        femom.box_mesh([1e-3, 2e-4], [6, 2], jitter=0.2),
        [beam],
        femom.Electrostatic(background="none"),
        boundaries=walls,
        order=3,
        units="si",
        momentum_dimensions=2,
    )
    results = run(simulation, 1.5e-8, probes={"a": [1e-3, 1e-4]})
    assert results["a.Ex"] == pytest.approx(-60, rel=1e-6)
    assert results["a.e.v_x"][-1] == pytest.approx(np.sqrt(speed**2 + 0.12 * charge / mass), rel=1e-4)
    assert abs(results["energy_residual"]).max() < 1e-3 * results["energy_in.electrodes.fields"][-1]


def test_external_fields_and_losses_enter_the_budgets():
    pushed = run(
        femom.Simulation(ring(), [electrons()], femom.Maxwell(external_E=[0, "0.1*sin(x)*cos(t/2)"]), order=3), 5.0
    )
    assert pushed["energy_in.external.e"] == pytest.approx(pushed["energy"], abs=1e-4 * pushed["energy"].max())
    law = femom.Law(G=["ux"], F=["-ux"], R=0.5, energy="ux^2/2")
    results = run(
        femom.Simulation(
            ring(), [femom.Fluid("g", degree=2, law=law, thermal_speed=0.3)], order=3, momentum_dimensions=1
        ),
        2.0,
    )
    assert results["g.mass"] == pytest.approx(TAU * np.exp(-0.5 * results["time"]), rel=1e-6)
    assert results["energy"] == pytest.approx(TAU * 0.045 * np.exp(-2.5 * results["time"]), rel=1e-4)
    assert abs(results["energy_residual"]).max() < 1e-14 and abs(results["g.mass_residual"]).max() < 1e-13

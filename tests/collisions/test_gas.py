"""Collisions with a background gas, against Drude's and Langevin's solutions."""

import numpy as np
import pytest
from scipy import constants
from support import ELECTRONS, assert_invariants, electrons, measured_frequency, nearest, ring, run

import femom

two_ranks, long = pytest.mark.two_ranks, pytest.mark.long
MASS = ELECTRONS["mass"]
CLOSURES = {
    "cold": {},
    "exact": {"degree": 2, "thermal_speed": 0.1},
    "warm": {"closure": "warm", "degree": 4, "damping": 0, "thermal_speed": 0.1},
    "five-moment": {"closure": "five-moment", "thermal_speed": 0.1},
    "particles": {"kind": femom.Particles, "count": 16, "degree": 2, "thermal_speed": 0.1},
}


def air(rate, species=("e",), name="air", **keys):
    return femom.Collision(name, kind="gas", species=species, rate=rate, **keys)


def uniform(species, collisions, fields=None, **settings):
    settings = {"order": 1, "momentum_dimensions": 1, **settings}
    return femom.Simulation(ring(4), [species], fields or femom.Prescribed(), collisions=collisions, **settings)


@two_ranks(slow=True)
def test_a_langmuir_wave_is_damped_as_drude_found():
    simulation = femom.Simulation(ring(12), [electrons(velocity=["1e-4*sin(x)"])], collisions=[air(0.3)], order=3)
    results, expected = run(simulation, 20.0, 100, probes={"a": [1.0]}), np.sqrt(1 - 0.3**2 / 4) - 0.15j
    assert measured_frequency(results, "a.Ex", expected) == pytest.approx(expected, abs=1e-5)
    assert nearest(femom.dispersion(simulation, 1.0), expected) == pytest.approx(expected, abs=1e-12)
    assert results["energy_in.air.e"][-1] == pytest.approx(results["energy"][-1] - results["energy"][0], rel=1e-5)
    assert "e/air" in simulation.forms() and "assembled" not in simulation.describe()
    assert_invariants(results)


@pytest.mark.parametrize("rate", [0.5, 30.0])
@long
def test_light_enters_a_plasma_to_the_collisional_skin_depth(rate):
    """In a plasma with ωp² = 4 + ν, a wave of frequency 1 has k² = 1 − ωp²/(1 + iν)."""
    walls = {"left": femom.Boundary(incoming=[0, "1e-7*cos(t)*(1 + erf((t - 12)/3))/2"])}
    mesh, fluid = femom.box_mesh([12.0], [30]), electrons(f"{4 + rate}")
    simulation = femom.Simulation(
        mesh, [fluid], boundaries=walls, collisions=[air(rate)], momentum_dimensions=2, order=4
    )
    results = run(simulation, 90.0, 180, probes={"a": [0.2], "b": [1.2]})
    times = results["time"][-25:]
    basis = np.column_stack([np.cos(times), np.sin(times), np.vander(times - times.mean(), 4)])
    a, b = (np.linalg.lstsq(basis, results[name][-25:], rcond=None)[0][:2] @ [1, 1j] for name in ("a.Ey", "b.Ey"))
    assert np.log(b / a) / 1j == pytest.approx(np.sqrt(1 - (4 + rate) / (1 + 1j * rate)), rel=1e-4)
    assert abs(results["energy_residual"]).max() < 1e-4 * abs(results["energy_in.air.e"][-1])


@pytest.mark.parametrize("closure", [name for name in CLOSURES if name != "particles"])
@long
def test_a_fluid_takes_on_the_velocity_and_temperature_of_the_gas(closure):
    fluid, hot = electrons(velocity=[0.05], **CLOSURES[closure]), MASS * 0.2**2 * (closure != "cold")
    simulation = uniform(fluid, [air(0.7, velocity=[-0.1], temperature=hot)], monitor=False, order=3)
    results = run(simulation, 3.0, probes={"a": [1.0]})
    decay = np.exp(-0.7 * results["time"])
    assert results["a.e.v_x"] == pytest.approx(-0.1 + 0.15 * decay, abs=1e-7)
    if closure != "cold":
        variance = results["a.e.S_xx"] / results["a.e.density"] / MASS**2
        assert variance == pytest.approx(0.04 - 0.03 * decay**2, rel=1e-6)
    if closure == "warm":  # a Gaussian stays one
        fourth = simulation.evaluate("e.C_xxxx", [[1.0]]) / results["a.e.density"][-1] / MASS**4
        assert fourth == pytest.approx(3 * variance[-1] ** 2, rel=1e-5)
    assert abs(results["energy_residual"]).max() < 1e-5 * results["energy"].max()


@two_ranks
@pytest.mark.parametrize("closure", ["particles", "cold", *(pytest.param(k, marks=long) for k in list(CLOSURES)[1:4])])
def test_a_stiff_drag_gives_the_mobility_without_shortening_the_step(closure):
    field, species = femom.Prescribed(E=["0.01*cos(t)"]), electrons(velocity=[0.01], **CLOSURES[closure])
    simulations = [uniform(species, [air(rate)], field, monitor=False) for rate in (0, 1e7)]
    free, stiff = (run(each, 6.0) for each in simulations)
    velocity = stiff["momentum_x"][1:] / stiff["e.mass"][1:]
    assert velocity * 1e7 == pytest.approx(-2 / MASS * 0.01 * np.cos(stiff["time"][1:]), abs=1e-8)
    assert stiff.record["steps"] <= free.record["steps"]
    assert stiff["energy_in.air.e"][-1] == pytest.approx(-stiff["energy"][0], rel=1e-6)
    assert abs(stiff["energy_residual"]).max() < 1e-7 * stiff["energy"][0]  # round-off, times the rate


@long
def test_a_stiff_gas_makes_a_warm_fluid_diffuse():
    """Einstein's D = T/(m ν)."""
    fluid = electrons("1 + 0.1*cos(x)", closure="five-moment", thermal_speed=0.1)
    simulation = femom.Simulation(
        ring(16), [fluid], femom.Prescribed(), collisions=[air(200, temperature=MASS * 0.01)], order=4
    )
    results = run(simulation, 200.0, probes={"a": [0.0]})
    excess = results["a.e.density"] / 0.75 - 1
    assert np.log(excess[1] / excess[-1]) / 180 == pytest.approx(0.01 / 200, rel=1e-3)
    assert results.record["steps"] < 2000 and abs(results["energy_residual"]).max() < 1e-12


@two_ranks(slow=True)
@pytest.mark.parametrize("rate", [0.5, 1e3])
def test_particles_in_a_warm_gas_follow_langevins_equation(rate):
    count = 20_000
    arrays = {"position": np.full((count, 1), 3.0), "momentum": np.zeros((count, 1)), "weight": np.ones(count)}
    cloud = femom.Particles("e", charge=0, mass=MASS, arrays=arrays)
    simulation = uniform(cloud, [air(rate, temperature=MASS * 0.01)])
    results, z = run(simulation, 4.0, 4), 4 * rate
    temperature = 2 * results["e.energy"] / count / MASS
    assert temperature == pytest.approx(0.01 * (1 - np.exp(-2 * rate * results["time"])), rel=0.04)
    spread = simulation.mesh.comm.allreduce(((simulation.particles("e")["position"] - 3) ** 2).sum()) / count
    assert spread == pytest.approx(0.01 / rate**2 * (2 * z - 3 + 4 * np.exp(-z) - np.exp(-2 * z)), rel=0.04)
    assert abs(results["energy_residual"]).max() < 1e-4 * results["energy"].max() and results.record["steps"] < 100


@pytest.mark.parametrize("keys", [{"closure": "five-moment"}, {"kind": femom.Particles, "count": 4000}])
@long
def test_a_rate_may_depend_on_the_local_state(keys):
    """With ν = a n σ, the thermal speed follows dσ/dt = −a n σ²."""
    simulation = uniform(electrons("2", thermal_speed=0.1, **keys), [air("4*density*thermal_speed")], order=3)
    results = run(simulation, 3.0)
    ratio = np.sqrt(results["e.energy"] / results["e.energy"][0])
    assert ratio == pytest.approx(1 / (1 + 4 * 1.5 * 0.1 * results["time"]), rel=1e-3 if "count" in keys else 1e-6)


@long
def test_a_rate_that_switches_on_is_caught_in_time():
    simulation = uniform(electrons(velocity=[0.01]), [air("0.2 + 1e8*(t > 1.03)")], step=0.1)
    results = run(simulation, 2.0, probes={"a": [1.0]})
    expected = 0.01 * np.exp(-0.2 * results["time"]) * (results["time"] < 1.03)
    assert results["a.e.v_x"] == pytest.approx(expected, abs=1e-9)
    assert abs(results["energy_residual"]).max() < 1e-8 * results["energy"][0]


@long
def test_a_particles_moments_feel_a_rate_that_varies_across_it():
    """Under du/dt = −x u, two points at x0 ± δ have the mean momentum of one particle of degree 2, up to δ⁴."""

    def momentum(degree, positions, **moments):
        arrays = {"position": positions, "momentum": np.full((len(positions), 1), 0.3 * MASS), **moments}
        arrays["weight"] = np.full(len(positions), 1 / len(positions))
        cloud = femom.Particles("e", charge=0, mass=MASS, degree=degree, arrays=arrays)
        return run(uniform(cloud, [air("x")], step=0.02), 2.0, 1)["momentum_x"][-1]

    pair, single = momentum(0, [[0.95], [1.05]]), momentum(0, [[1.0]])
    assert abs(momentum(2, [[1.0]], moments={"x_x": [0.05**2]}) - pair) < 2e-3 * abs(single - pair)


@long
@two_ranks
def test_drag_acts_on_a_fluid_and_on_the_particles_that_it_hands_over():
    fluid = electrons(velocity=["0.1 + 0.4*sin(x)"], on_breakdown="particles", charge=0)
    simulation = femom.Simulation(ring(32), [fluid], femom.Prescribed(), collisions=[air(0.1)], momentum_dimensions=1)
    results = run(simulation, 8.0)
    assert results["e.particle_mass"][-1] > 0.1 * results["e.mass"][-1]
    assert results["momentum_x"] == pytest.approx(results["momentum_x"][0] * np.exp(-0.1 * results["time"]), rel=3e-3)


@long
def test_electrons_in_si_units_and_crossed_fields_drift_at_the_hall_angle():
    fluid = femom.Fluid("e", closure="five-moment", charge="-q_e", mass="m_e", density=1e15, temperature="2*eV")
    mesh, fields = femom.box_mesh([0.01, 0.01], [2, 2], periodic=True), femom.Prescribed(E=[100, 0, 0], B=[0, 0, 0.01])
    gas = air(3e9, temperature="300*k_B")
    simulation = femom.Simulation(mesh, [fluid], fields, collisions=[gas], units="si", order=1)
    run(simulation, 2e-8)
    mobility = constants.e / constants.m_e / 3e9
    drift = -mobility * 100 / (1 + (mobility * 0.01) ** 2) * np.array([1, mobility * 0.01])
    found = [simulation.evaluate(f"e.{name}", [[0.003, 0.004]])[0] for name in ("v_x", "v_y", "S_xx")]
    assert found[:2] == pytest.approx(drift, rel=1e-6)
    assert found[2] / 1e15 / constants.m_e == pytest.approx(
        300 * constants.k + constants.m_e * drift @ drift / 3, rel=1e-6
    )


def test_a_thermostat_makes_up_what_a_cold_gas_takes_from_an_isothermal_one():
    """Drag at the rate ν takes 2ν of the heat 3p/2, and of the flow's energy."""
    fluid = electrons(closure="five-moment", adiabatic_index=1, thermal_speed=0.1, velocity=[0.2])
    results = run(uniform(fluid, [air(0.5)], step=0.05), 6.0, 3)
    time, mass = results["time"], results["e.mass"]
    assert results["e.energy"] == pytest.approx(mass * (0.015 + 0.02 * np.exp(-time)), rel=1e-6)
    assert results["energy_in.thermostat.e"] == pytest.approx(mass * 0.015 * time, rel=1e-6, abs=1e-14)
    assert abs(results["energy_residual"]).max() < 1e-13

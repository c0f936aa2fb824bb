"""Physical constants and temperatures, in each system of units."""

import numpy as np
import pytest
from scipy import constants as si
from support import ELECTRONS, ring, run, world

import femom
from femom.physics.units import physical_constants
from femom.problem.problem import make_problem
from femom.problem.settings import Settings

# One unit of length, time, mass and charge in SI. The normalised length is a free choice.
UNITS = {"si": (1, 1, 1, 1), "gaussian": (0.01, 1, 1e-3, 0.1 / si.c), "normalized": (1, 1 / si.c, si.m_e, si.e)}


def checked(units="si", boundary=None, **keys):
    species = femom.Fluid("e", **{"degree": 2, "charge": "-q_e", "mass": "m_e", **keys})
    return make_problem([species], None, boundary and {"left": boundary}, Settings(units=units))


@pytest.mark.parametrize("units", UNITS)
def test_the_same_formula_gives_the_same_physics_in_all_units(units):
    (length, time, mass, charge), k = UNITS[units], physical_constants(units)
    energy = mass * (length / time) ** 2
    found = [k["q_e"] * charge, k["c"] * length / time, k["m_e"] * mass, k["m_p"] * mass, k["amu"] * mass]
    assert found == pytest.approx([si.e, si.c, si.m_e, si.m_p, si.atomic_mass], rel=1e-12, abs=0)
    assert [k["eV"] * energy, k["k_B"] * energy] == pytest.approx([si.eV, si.k], rel=1e-12, abs=0)
    expected = {"si": [si.epsilon_0, si.mu_0], "gaussian": [1 / (4 * np.pi), 4 * np.pi], "normalized": [1, 1]}
    assert [k["eps0"], k["mu0"]] == pytest.approx(expected[units], rel=1e-8, abs=0)
    speeds = checked(units, temperature=["10*eV", "2*keV"], mass="4*amu").species[0].profile.thermal_speed
    assert np.multiply(speeds, length / time) == pytest.approx(np.sqrt(np.array([10, 2e3, 0]) * si.eV / 4 / si.m_u))


def test_one_species_serves_in_several_units():
    species = femom.Fluid("p", charge="q_e", mass="m_p")
    masses = [make_problem([species], None, None, Settings(units=each)).species[0].mass for each in UNITS]
    assert masses == pytest.approx([si.m_p, 1e3 * si.m_p, si.m_p / si.m_e], rel=1e-12, abs=0)


@pytest.mark.two_ranks
def test_constants_in_every_kind_of_argument():
    ions = femom.Fluid(
        "i", degree=2, closure="warm", charge="2*q_e", mass="4*amu", density=1e15, temperature="(10 + 5*cos(x))*eV"
    )
    gas = femom.Fluid("g", law=femom.Law(G=["1e-3*c"]), mass="m_p")
    fields = femom.Prescribed(E=["1e9*m_p/q_e"])
    simulation = femom.Simulation(ring(), [ions, gas], fields, units="si", order=2, step="1/c")
    results = simulation.run("3/c", every="1/c", probes={"a": ["c*1e-8"]}, progress=False)
    assert results["time"] == pytest.approx(np.arange(4) / si.c, rel=1e-12, abs=0)
    assert results["i.energy"][0] == pytest.approx(1.5 * 10 * si.eV * 1e15 * 2 * np.pi, rel=1e-9, abs=0)
    assert results["momentum_x"][-1] == pytest.approx(2e9 * si.m_p * 1e15 * 2 * np.pi * 3 / si.c, rel=1e-9, abs=0)


@pytest.mark.two_ranks
def test_particles_take_a_temperature_for_each_axis():
    species = femom.Particles("p", count=4000, loading="random", temperature=[0.03, 0.12, 0.27], **ELECTRONS)
    momenta = femom.Simulation(ring(), [species], femom.Prescribed(), order=2).particles("p")["momentum"]
    assert np.concatenate(world().allgather(momenta)).var(axis=0) == pytest.approx([0.09, 0.36, 0.81], rel=0.08)


@pytest.mark.two_ranks
def test_an_inflow_takes_a_temperature_in_place_of_the_species_speed():
    def energy(**keys):
        species = femom.Fluid("e", degree=2, closure="warm", velocity=[0.5], thermal_speed=0.05, **ELECTRONS)
        walls = {"left": femom.Boundary(species="inflow", inflow={"e": keys})}
        mesh = femom.box_mesh([3.0], [8])
        simulation = femom.Simulation(mesh, [species], femom.Prescribed(), boundaries=walls, momentum_dimensions=1)
        return run(simulation, 0.2, 1)["energy_in.left.e"][-1]

    # The flow is supersonic, so it brings v (m v² + 3 T)/2 in unit time.
    assert energy(temperature="0.03*m_e*c^2") == pytest.approx(0.2 * 0.5 * (3 * 0.25 + 3 * 0.03) / 2, rel=0.02)
    assert energy(temperature=0.03) == pytest.approx(energy(thermal_speed=0.1), rel=1e-12)


@pytest.mark.parametrize(
    "keys, words",
    [
        ({"temperature": 10}, r'10 J.*"10\*eV"'),
        ({"temperature": 0.025, "units": "gaussian", "mass": "40*amu"}, r'0.025 erg.*"0.025\*eV"'),
        ({"temperature": ["eV", 300]}, "k_B"),
        ({"temperature": "-eV"}, "temperature is -1.6.* zero or more"),
        ({"temperature": "eV", "thermal_speed": 1}, "both thermal_speed and temperature"),
        ({"boundary": femom.Boundary(species="inflow", inflow={"e": {"temperature": 5}})}, "inflow.e.temperature"),
        ({"charge": "-qe"}, "unknown name 'qe'.* q_e"),
        ({"mass": "m_E"}, "Did you mean 'm_e'"),
    ],
)
def test_bad_temperatures_and_names_are_refused(keys, words):
    with pytest.raises(femom.InputError, match=words):
        checked(**keys)


@pytest.mark.parametrize("keys, speed", [({"temperature": 1.6e-18}, 1.3253e6), ({"temperature": 8, "mass": 2}, 2)])
def test_a_bare_temperature_that_can_be_meant_is_taken(keys, speed):
    assert checked(**keys).species[0].profile.thermal_speed == pytest.approx([speed] * 3, rel=1e-4)


@pytest.mark.two_ranks
@pytest.mark.parametrize("temperature, words", [("10 + cos(x)", "reaches 11 J"), ("cos(x)*eV", "cannot be negative")])
def test_a_temperature_profile_is_checked_on_the_mesh(temperature, words):
    species = femom.Fluid("e", degree=2, charge="-q_e", mass="m_e", temperature=temperature)
    with pytest.raises(femom.InputError, match=words):
        femom.Simulation(ring(), [species], units="si")

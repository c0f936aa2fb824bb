"""A random valid case gives the same result if it is changed by 1e-12, restated in other units, or split over ranks."""

import numpy as np
import pytest
from mpi4py import MPI
from scipy import constants
from support import TAU, electrons, ring, run, warned

import femom

# The speed of light, the permittivity, and what divides B in the force.
UNITS = {
    "normalized": (1.0, 1.0, 1.0),
    "si": (constants.c, constants.epsilon_0, 1.0),
    "gaussian": (100 * constants.c, 1 / (4 * np.pi), 100 * constants.c),
}


def outcome(seed, units="normalized", ripple=0.0, comm=MPI.COMM_WORLD):
    """The steps and the dimensionless probe values of the case with this seed, whose plasma frequency is about 1."""
    rng, (light, permittivity, divisor) = np.random.default_rng(seed), UNITS[units]
    length, charge, mass = {
        "normalized": (1.0, -2.0, 3.0),
        "si": (3e-4, -3e-19, 2e-30),
        "gaussian": (7.0, -5e-10, 1e-27),
    }[units]
    time, field = length / light, mass * light**2 / (charge * length)
    density = permittivity * mass / (charge * time) ** 2
    x, t = f"(x/{length})", f"(t/{time})"

    def wave(size, mean=0.0):
        amplitude, k, phase = size * rng.uniform(0.5, 1), rng.integers(1, 3), rng.uniform(0, TAU)
        return f"({mean} + {amplitude}*sin({k}*{x} + {phase}) + {ripple}*sin(11*{x}))"

    kind, has_light, periodic = seed % 4, seed % 3 > 0, bool(rng.integers(2) or seed % 2)
    keys = {"charge": charge, "mass": mass * (1 + ripple), "density": f"{density}*{wave(0.1, 1)}"}
    keys["velocity"] = [f"{light}*({wave(0.05)}*sin({x}))" if rng.integers(2) else f"{light * ripple}*sin(9*{x})"]
    warm = {"thermal_speed": f"{light}*{wave(0.0, rng.uniform(0.1, 0.2))}"}
    species = [
        lambda: femom.Fluid("e", closure="warm", degree=4, **keys, **warm),
        lambda: femom.Fluid("e", relativistic=True, **keys),
        lambda: femom.Particles("e", count=100, **keys, **warm),
        lambda: femom.Fluid("e", degree=2, **keys, **warm),
    ][kind]()
    pulse = f"{wave(0.02)}*exp(-(({t} - {rng.uniform(0.5, 1.5)})/0.3)^2) + {ripple}*cos(90*{t})"
    external = {
        "external_E": [f"{field}*({pulse})"],
        "external_B": [0, 0, f"{field * divisor / light}*{wave(0.1, 0.5)}"],
    }
    antenna = femom.Antenna("a", [0, f"{field * permittivity / time}*{wave(0.02)}*sin(2*{t})*({t} < 1.3)"])
    fields = femom.Maxwell(antennas=[antenna], **external) if has_light else femom.Electrostatic(**external)
    mesh = femom.box_mesh([TAU * length * (1 + ripple)], [8], periodic=periodic, comm=comm)
    scheme = str(rng.choice(["rk4", "rk3", "imex"][: 2 + has_light]))
    simulation = femom.Simulation(mesh, [species], fields, units=units, momentum_dimensions=2, scheme=scheme, order=4)
    results = run(simulation, 2 * time, 2, probes={"a": [2.2 * length]})
    columns = {"a.Ex": field, "a.Ey": field, "a.e.density": density, "e.energy": density * mass * light**2 * length}
    if isinstance(species, femom.Fluid):  # particles have no velocity at a probe
        columns |= {"a.e.v_x": light, "a.e.v_y": light}
    return results.record["steps"], np.array([results[name] / unit for name, unit in columns.items()])


@pytest.mark.two_ranks
@pytest.mark.parametrize("seed", [*range(4), *(pytest.param(each, marks=pytest.mark.long) for each in range(4, 24))])
def test_a_random_case_does_not_depend_on_how_it_is_stated(seed):
    with warned():
        steps, values = outcome(seed, comm=MPI.COMM_SELF)
        variants = [{}] if MPI.COMM_WORLD.size > 1 else [{"ripple": 1e-12}, {"units": "si"}, {"units": "gaussian"}]
        others = [outcome(seed, **each) for each in variants]
    assert abs(values[0]).max() > 1e-3
    for other_steps, other in others:
        assert other_steps == steps
        assert other == pytest.approx(values, abs=1e-8)


@pytest.mark.two_ranks
@pytest.mark.parametrize(
    ("keys", "others", "wavenumber"),
    [
        ({"shape": "1 + 1e-4*cos(2*x)", "velocity": ["1e-12*sin(10*x)"]}, [], 2),
        ({"shape": "1 + 1e-8*cos(10*x)", "velocity": ["1e-4*sin(2*x)"]}, [], 2),
        ({"shape": "1 + 1e-12*cos(10*x)"}, [], 1),
        ({"shape": "1 + 1e-4*cos(2*x)"}, [electrons("1e-12*(1 + cos(10*x))", "trace")], 2),
        ({"shape": "1 + 1e-4*cos(x)", "velocity": ["1e-4*sin(3*x)"]}, [], 3),
    ],
    ids=["velocity", "density", "alone", "trace species", "a true second wave"],
)
def test_the_automatic_damping_heeds_no_negligible_ripple(keys, others, wavenumber):
    plasma = electrons(closure="warm", degree=4, thermal_speed=0.5, **keys)
    simulation = femom.Simulation(ring(), [plasma, *others], femom.Electrostatic(), momentum_dimensions=1)
    damping = run(simulation, 0.01, 1).record["case"]["species"]["e"]["damping"]
    assert damping == pytest.approx(1.8 * np.sqrt(4) * 0.5 * wavenumber, rel=1e-6)

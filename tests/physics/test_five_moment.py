"""The five-moment closure, against the ideal gas's own solutions."""

import numpy as np
import pytest
from support import TAU, assert_invariants, drift, electrons, measured_frequency, ring, run

import femom

MASS = 2.5


def gas(mesh, settings=None, **keys):
    fluid = femom.Fluid("g", closure="five-moment", charge=0, mass=MASS, **keys)
    return femom.Simulation(mesh, [fluid], femom.Prescribed(), **(settings or {}))


@pytest.mark.parametrize("index, dimensions", [(None, 3), (1, 3), (1.4, 1), (3, 2)])
def test_the_dispersion_relation_has_sound_and_bohm_gross(index, dimensions):
    fluid = electrons(closure="five-moment", adiabatic_index=index, thermal_speed=0.2, velocity=[0.05])
    simulation = femom.Simulation(ring(2), [fluid], femom.Electrostatic(), momentum_dimensions=dimensions)
    roots = femom.dispersion(simulation, 2.0) - 2.0 * 0.05
    expected = np.sqrt(1 + (index or 5 / 3) * 0.4**2)
    assert roots == pytest.approx([-expected, *[0] * dimensions, expected], abs=1e-7)


@pytest.mark.two_ranks(slow=True)
@pytest.mark.parametrize("index", [1.4, 1])
def test_a_langmuir_wave_keeps_its_energy_and_gauss_law(index):
    fluid = electrons("1 + 1e-4*cos(x)", closure="five-moment", adiabatic_index=index, thermal_speed=0.3)
    results = run(femom.Simulation(ring(12, jitter=0.2), [fluid]), 20.0, 100, probes={"a": [1.0]})
    expected = np.sqrt(1 + index * 0.09)
    assert measured_frequency(results, "a.Ex", expected) == pytest.approx(expected, rel=1e-5)
    assert drift(results["energy"] - (results["energy_in.thermostat.e"] if index == 1 else 0)) < 1e-11
    assert_invariants(results)


@pytest.mark.long
@pytest.mark.parametrize("index", [1.4, 1])
def test_a_simple_wave_steepens_as_riemann_found(index):
    """The velocity is carried at c0 + (Γ + 1) v/2."""
    sound, wave = 0.2 * np.sqrt(index), "0.03*sin(x)"
    ratio = f"(1 + {(index - 1) / 2 / sound}*{wave})"
    density = f"{ratio}^{2 / (index - 1)}" if index > 1 else f"exp({wave}/{sound})"
    keys = {"density": density, "velocity": [wave], "thermal_speed": f"0.2*{ratio}"}
    simulation = gas(ring(32), adiabatic_index=index, **keys)
    results = run(simulation, 10.0)
    start = np.linspace(0, TAU, 50)
    velocity = 0.03 * np.sin(start)
    places = (start + 10.0 * (sound + (index + 1) / 2 * velocity)) % TAU
    assert simulation.evaluate("g.v_x", places[:, None]) == pytest.approx(velocity, abs=2e-6)
    heat = results["energy_in.thermostat.g"] if index == 1 else 0  # an isothermal gas trades it with its bath
    assert drift(results["energy"] - heat) < 1e-13


def test_the_budget_counts_internal_energy_through_walls_and_losses():
    law = femom.Law(G=[f"ux/{MASS}"], F=[-0.02], R="0.05*x", energy=f"ux^2/{2 * MASS}")
    fluid = femom.Fluid("g", closure="five-moment", mass=MASS, law=law, thermal_speed=0.2, velocity=["0.1*x"])
    walls = {"default": femom.Boundary(species="open")}
    results = run(femom.Simulation(femom.box_mesh([2.0], [8]), [fluid], boundaries=walls, momentum_dimensions=1), 2.0)
    assert results["g.energy"][0] == pytest.approx(MASS * (2 * 1.5 * 0.04 + 0.01 * 8 / 6))
    assert drift(results["energy"]) > 0.1 and abs(results["energy_residual"]).max() < 1e-13


def test_its_equations_print_without_a_degree():
    lines = femom.equations(closure="five-moment").splitlines()
    assert [line.partition(" =")[0] for line in lines[2:]] == ["d_t(n)", "d_t(M_x)", "d_t(W)"]
    assert lines[2] == "d_t(n) = -d_x(M_x/m)" and "Gamma*M_x*W/(m*n)" in lines[4]


@pytest.mark.parametrize(
    "keys, message",
    [
        ({"adiabatic_index": 0.9}, "1 .isothermal. or more"),
        ({"degree": 4}, "degree has no meaning"),
        ({"relativistic": True}, 'not relativistic.*"warm"'),
        ({"damping": 1}, "damping has no meaning"),
        ({"adiabatic_index": 1, "thermal_speed": "0.1 + 0.01*sin(x)"}, "isothermal, but its temperature varies"),
    ],
)
def test_bad_input(keys, message):
    with pytest.raises(femom.InputError, match=message):
        gas(ring(4), **keys)


def test_only_five_moments_have_an_adiabatic_index():
    with pytest.raises(femom.InputError, match="five-moment"):
        electrons(closure="warm", degree=2, adiabatic_index=1.4)

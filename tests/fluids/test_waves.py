"""Waves against dispersion relations, and against an independent Fourier solution."""

import numpy as np
import pytest
import sympy as sp
from scipy.integrate import solve_ivp
from support import DENSITY, ELECTRONS, TAU, assert_invariants, electrons, measured_frequency, ring, run

import femom
from femom.physics.indices import moment_name, multi_indices

pytestmark = pytest.mark.two_ranks
K, CYCLOTRON = 1.0, 0.6
FIELD = CYCLOTRON * ELECTRONS["mass"] / abs(ELECTRONS["charge"])


def wave_run(fields, **settings):
    fluid = electrons(velocity=["1e-7*sin(x)", "1e-7*cos(x)", "1e-7*sin(x)"])
    results = run(
        femom.Simulation(ring(jitter=0.2), [fluid], fields, order=4, **settings), 30, 300, probes={"a": [1.0]}
    )
    assert_invariants(results)
    return results


def assert_has(results, column, frequencies):
    for expected in frequencies:
        assert measured_frequency(results, column, expected, 1e-5) == pytest.approx(expected, rel=1e-6)


def test_langmuir_r_and_l_waves():
    results = wave_run(femom.Maxwell(external_B=[FIELD, 0, 0]))
    assert_has(results, "a.Ex", [1])
    assert_has(results, "a.Ey", abs(np.roots([1, -CYCLOTRON, -(K**2) - 1, K**2 * CYCLOTRON])))  # two R branches, and L


@pytest.mark.two_ranks(slow=True)
def test_o_and_x_waves():
    results = wave_run(femom.Maxwell(B=[0, 0, FIELD]))  # in the solved field, and not the external one
    assert_has(results, "a.Ez", [np.hypot(K, 1)])
    hybrid = 1 + CYCLOTRON**2
    assert_has(results, "a.Ey", np.sqrt(np.roots([1, -(hybrid + K**2 + 1), K**2 * hybrid + 1])))


def test_upper_hybrid_wave():
    assert_has(wave_run(femom.Electrostatic(external_B=[0, 0, FIELD])), "a.Ex", [np.hypot(1, CYCLOTRON)])


@pytest.mark.two_ranks(slow=True)
def test_two_species_share_the_plasma_frequency():
    ions = femom.Fluid("ions", charge=0.5, mass=4, density=3)
    simulation = femom.Simulation(
        ring(), [electrons(velocity=["1e-7*sin(x)"]), ions], femom.Maxwell(background="none"), order=4
    )
    assert_has(run(simulation, 20, 100, probes={"a": [1.0]}), "a.Ex", [np.sqrt(1 + 3 * 0.25 / 4)])


SI = {"units": "si", "length": 1, "charge": 1.602176634e-19, "mass": 9.1093837139e-31, "field": 1}
GAUSSIAN = {
    "units": "gaussian",
    "length": 100,
    "charge": 4.80320471e-10,
    "mass": 9.1093837139e-28,
    "field": 1 / 29979.2458,
}


@pytest.mark.parametrize("system", [SI, GAUSSIAN], ids=["si", "gaussian"])
def test_the_langmuir_case_of_warpx(system):
    """Electrons and positrons at 2e24 m⁻³ and 20 µm, with ε = 1e-4 in place of 1e-2."""
    length, light, frequency, amplitude = (
        20e-6 * system["length"],
        299792458.0 * system["length"],
        1.128292e14,
        1.60535e7,
    )
    k = TAU / length
    species = [
        femom.Fluid(
            name,
            charge=sign * system["charge"],
            mass=system["mass"],
            density=2e24 / system["length"] ** 3,
            relativistic=True,
            proper_velocity=[f"{-sign * 1e-4 * k * light**2 / frequency}*sin({k}*x)"],
        )
        for name, sign in (("electrons", -1), ("positrons", 1))
    ]
    simulation = femom.Simulation(ring(length=length), species, order=4, units=system["units"])
    results = run(simulation, 20 / frequency, 50, probes={"a": [0.3 * length]})
    expected = amplitude * system["field"] * np.sin(0.3 * TAU) * np.sin(frequency * results["time"])
    assert abs(results["a.Ex"] - expected).max() < 1.5e-4 * amplitude * system["field"]
    joules = 8.8541878188e-12 * amplitude**2 / 4 * 20e-6  # for each square metre
    assert results["energy"][0] == pytest.approx(joules * (1e3 if system is GAUSSIAN else 1), rel=1e-4)
    assert results["electrons.mass"][0] == pytest.approx(
        system["mass"] * 2e24 / system["length"] ** 3 * length, rel=1e-12, abs=0
    )
    assert_invariants(results)


@pytest.mark.parametrize(
    "system, tesla, light", [(SI, 1, 299792458.0), (GAUSSIAN, 1e4, 29979245800.0)], ids=["si", "gaussian"]
)
@pytest.mark.two_ranks(slow=True)
def test_magnetic_units(system, tesla, light):
    """Gyration in 2 T, and the momentum of a light wave, which is its energy over c."""
    fluid = femom.Fluid("e", charge=-system["charge"], mass=system["mass"], velocity=[1e-3 * light])
    gyrating = femom.Simulation(
        ring(length=1e-3), [fluid], femom.Prescribed(B=[0, 0, 2 * tesla]), order=4, units=system["units"]
    )
    results = run(gyrating, 3e-11, probes={"a": [0]})
    assert results["a.e.v_y"] / (1e-3 * light) == pytest.approx(np.sin(2 * 1.75882001e11 * results["time"]), abs=1e-4)
    wave = femom.Maxwell(E=[0, f"{light * tesla / (light if tesla > 1 else 1)}*sin(x)"], B=[0, 0, f"{tesla}*sin(x)"])
    results = run(femom.Simulation(ring(), [], wave, order=4, units=system["units"]), 1 / light)
    assert results["momentum_x"] * light == pytest.approx(results["energy"], rel=1e-6)


def fourier_solution(degree, initial, end, points=48):
    """The relativistic hierarchy in 1x2u with Ex, Ey and Bz, by spectral derivatives and SymPy's derivatives of G."""
    (q, m), indices, u = ELECTRONS.values(), multi_indices(2, degree), sp.symbols("u:2")
    velocity = sp.Matrix(u) / sp.sqrt(m**2 + u[0] ** 2 + u[1] ** 2)
    taylor = sp.lambdify(
        u, [list(velocity.diff(u[0], a, u[1], b) / sp.factorial(a) / sp.factorial(b)) for a, b in indices], cse=True
    )
    wavenumbers = np.arange(points // 2 + 1) * (np.arange(points // 2 + 1) < points // 3)

    def dx(f):
        return np.fft.irfft(1j * wavenumbers * np.fft.rfft(f))

    def rate(_, y):
        ex, ey, bz, vx, vy, *rest = y.reshape(-1, points)
        G, C = np.array(taylor(vx, vy)), dict(zip(indices, rest))

        def mean(a, b, first=0):
            return sum((g * C.get((a + i, b + j), 0) for (i, j), g in list(zip(indices, G))[first:]), 0 * G[0])

        rates = [
            -q * mean(0, 0)[0],
            -dx(bz) - q * mean(0, 0)[1],
            -dx(ey),
            q * (ex + G[0, 1] * bz) - G[0, 0] * dx(vx),
            q * (ey - G[0, 0] * bz) - G[0, 0] * dx(vy),
        ]
        for a, b in indices:
            along_x, along_y = a * mean(a - 1, b, 1), b * mean(a, b - 1, 1)
            rates.append(
                -dx(mean(a, b)[0]) + q * bz * (along_x[1] - along_y[0]) - along_x[0] * dx(vx) - along_y[0] * dx(vy)
            )
        return np.ravel(rates)

    x = np.arange(points) * TAU / points
    solution = solve_ivp(rate, (0, end), np.ravel(initial(x)), method="DOP853", rtol=1e-10, atol=1e-12)
    return x, solution.y[:, -1].reshape(-1, points)


@pytest.mark.parametrize("degree", range(4))
def test_nonlinear_relativistic_waves_match_a_fourier_solution(degree):
    (q, m), indices = ELECTRONS.values(), multi_indices(2, degree)

    def moment(index, x):
        return DENSITY * 0.1 ** sum(index) * (1 + 0.1 * np.cos(x + index[0] + 2 * index[1]))

    def initial(x):
        return [
            q * DENSITY * 0.1 * np.sin(x),
            0.3 * np.cos(x),
            0.2 + 0.3 * np.sin(x),
            m * 0.2 * np.sin(x),
            m * (0.8 + 0.3 * np.cos(x)),
            *(moment(index, x) for index in indices),
        ]

    fluid = femom.Fluid(
        "e",
        degree=degree,
        relativistic=True,
        **ELECTRONS,
        density=lambda x: moment((0, 0), x[0]),
        proper_velocity=lambda x: [each / m for each in initial(x[0])[3:5]],
        moments={"x" * a + "y" * b: lambda x, index=(a, b): moment(index, x[0]) for a, b in indices[1:]},
    )
    fields = femom.Maxwell(E=[0, "0.3*cos(x)"], B=[0, 0, "0.2 + 0.3*sin(x)"])
    simulation = femom.Simulation(ring(20, jitter=0.2), [fluid], fields, order=6, momentum_dimensions=2)
    assert_invariants(run(simulation, 1.5, 1))
    x, expected = fourier_solution(degree, initial, 1.5, points=96)
    names = ["Ex", "Ey", "Bz", "e.v_x", "e.v_y", "e.density", *(f"e.{moment_name(index)}" for index in indices[1:])]
    for name, values in zip(names, expected, strict=True):
        values = values / m if ".v_" in name else values
        assert abs(simulation.evaluate(name, x) - values).max() < 3e-6 * abs(values).max(), name

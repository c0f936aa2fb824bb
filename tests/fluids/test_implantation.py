"""A target in a hydrogen plasma is pulsed to −2 kV. Its sheath expels all electrons, and implants the ions."""

import numpy as np
import pytest
from scipy.constants import e, epsilon_0, m_p
from scipy.linalg import solve_banded
from support import assert_invariants

import femom

GAP, DENSITY, TEMPERATURE, VOLTAGE, RISE = 0.06, 1e15, 2.0, -2000.0, 1e-7  # the temperature in eV


def doses(step=1e-10, cells=1500, count=60_000):
    """Return the ions that a unit area has taken every 30 ns, from sheets of them among Boltzmann electrons."""
    width, found = GAP / cells, []
    x, speed, potential = (np.arange(count) + 0.5) * GAP / count, np.zeros(count), np.zeros(cells + 1)
    strength, ones = width**2 * e * DENSITY / epsilon_0, np.ones(cells - 1)
    for k in range(3000):
        cell, part = (x // width).astype(int), x / width % 1
        ions = (np.bincount(cell, 1 - part, cells + 1) + np.bincount(cell + 1, part, cells + 1))[1:-1] * cells / count
        potential[0], change = VOLTAGE * np.tanh(k * step / RISE) ** 2, ones
        while abs(change).max() > 1e-6:
            electrons = np.exp(potential[1:-1] / TEMPERATURE)
            residual = np.diff(potential, 2) + strength * (ions - electrons)
            change = solve_banded((1, 1), [ones, -2 - strength * electrons / TEMPERATURE, ones], -residual)
            potential[1:-1] += change
        speed -= e / m_p * np.diff(potential)[cell] / width * step
        x += speed * step
        x, speed = x[x > 0], speed[x > 0]
        found.append((1 - len(x) / count) * GAP * DENSITY)
    return np.array(found[299::300])


def chamber():
    hot = {"temperature": TEMPERATURE * e, "closure": "five-moment", "adiabatic_index": 1}
    return femom.Simulation(
        femom.box_mesh([GAP], [64]),
        [
            femom.Fluid("e", charge="-q_e", mass="m_e", density=DENSITY, **hot),
            femom.Fluid("i", charge="q_e", mass="m_p", density=DENSITY),
        ],
        femom.Electrostatic(background="none"),
        boundaries={
            "left": femom.Boundary(potential=f"{VOLTAGE}*tanh(t/{RISE})^2", species="absorb"),
            "right": femom.Boundary(species="absorb"),
        },
        units="si",
    )


@pytest.mark.long
@pytest.mark.two_ranks
def test_the_dose_is_that_of_lagrangian_ions_also_through_a_checkpoint(shared_path):
    """The first dose is 6 % lower than that of the reference, whose electrons have no inertia and no wall flux."""
    chamber().run(9e-8, shared_path, every=3e-8, progress=False)
    results = chamber().run(3e-7, shared_path, every=3e-8, resume=True, progress=False)
    assert -results["mass_in.left.i"][2:] / m_p == pytest.approx(doses()[1:], rel=0.01)
    assert abs(results["energy_residual"]).max() < 1e-6 * results["energy"].max()
    assert_invariants(results, 1e-10)

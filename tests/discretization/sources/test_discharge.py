"""Cold ions and isothermal electrons between absorbing walls, fed by ionisation. Half of the slab is solved for."""

import numpy as np
import pytest
from support import assert_invariants, electrons, run

import femom

pytestmark = pytest.mark.long
RATIO, SPEED = 100, 0.01  # of the masses; and the electrons' thermal speed, which is also their Debye length
SOUND = SPEED / np.sqrt(RATIO)


def test_the_ion_flux_and_the_wall_potential_are_those_of_theory():
    """It starts with the quasi-neutral profile, but without a sheath, and runs while sound crosses it four times."""
    length, cells, step = 200 * SPEED, 50, 0.2
    root = f"sqrt(max(0, 1 - (x/{length})^2))"
    shape, drift = f"(1 + {root})/2", [f"{SOUND / length}*x/(1 + {root})"]
    species = [
        electrons(shape, velocity=drift, closure="five-moment", adiabatic_index=1, thermal_speed=SPEED),
        femom.Fluid("i", charge=2, mass=3 * RATIO, density=f"0.75*{shape}", velocity=drift),
    ]
    simulation = femom.Simulation(
        femom.box_mesh([length], [cells]),
        species,
        femom.Electrostatic(background="none"),
        boundaries={"left": femom.Boundary(fields="magnetic"), "right": femom.Boundary(species="absorb")},
        sources=[femom.Source("ionisation", species=["e", "i"], rate=0.375 * SOUND / length)],
        momentum_dimensions=1,
        step=step,
    )
    results = run(simulation, 4 * length / SOUND, 20, probes={"centre": [0.0]})
    assert_invariants(results, 1e-10)
    assert abs(results["energy_residual"]).max() < 1e-4 * results["energy"][0]
    flux = -np.diff(results["mass_in.right.i"])[-1] / results["time"][1] / (3 * RATIO)
    x = np.linspace(0, length, 4001)
    drop = 2 * np.trapezoid(simulation.evaluate("Ex", x[:, None]), x) / (3 * SPEED**2)
    # 0.5 is the limit of a thin sheath. This slab is 5.1 % above it, and longer ones ripple on cells of this size.
    assert 0.5 < flux / (results["centre.e.density"][-2:].mean() * SOUND) < 0.53
    assert drop == pytest.approx(np.log(2) + np.log(RATIO / (2 * np.pi)) / 2, rel=0.1)

"""A probe at a negative potential in a discharge. Its sheath repels electrons by Boltzmann's factor."""

from pathlib import Path

import numpy as np
from common import MESHES, RESULTS, check, say

import femom

TEMPERATURE, BIAS = 1.0, -2.0
CHAMBER_RADIUS = 18.0


def main(output: Path = RESULTS / "biased_probe", small: bool = False) -> None:
    ion_mass = 25.0
    crossing = CHAMBER_RADIUS / np.sqrt(TEMPERATURE / ion_mass)  # the time that sound takes
    species = [
        femom.Fluid("electrons", charge=-1, mass=1, temperature=TEMPERATURE, closure="five-moment", adiabatic_index=1),
        femom.Fluid("ions", charge=1, mass=ion_mass),
    ]
    simulation = femom.Simulation(
        femom.load_mesh(MESHES / "probe.geo"),
        species,
        femom.Electrostatic(background="none"),
        boundaries={
            "probe": femom.Boundary(species="absorb", potential=BIAS),
            "chamber": femom.Boundary(species="absorb"),
        },
        sources=[femom.Source("ionisation", species=["electrons", "ions"], rate=2 / crossing)],
        order=2,
        momentum_dimensions=2,
    )
    end = (0.55 if small else 1.0) * crossing  # the start rings for half of a crossing
    results = simulation.run(end, output, every=end / 20, overwrite=True)

    # From the middle of the plasma to a Debye length before the probe.
    line = np.column_stack([np.linspace(-7, 0, 200), np.zeros(200)])
    drop = np.trapezoid(simulation.evaluate("Ex", line), line[:, 0])
    middle, sheath = simulation.evaluate("electrons.density", line[[0, -1]])
    check("temperature from the density in the sheath", drop / np.log(middle / sheath), TEMPERATURE, 0.05)
    say(f"picture: {results.plot(names=['electrons.density', 'ions.density', 'Ex'])}")


if __name__ == "__main__":
    main()

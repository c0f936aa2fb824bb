"""A horn radiates into a plasma, where the wavelength is longer than in vacuum."""

from pathlib import Path

import numpy as np
from common import MESHES, RESULTS, check, say

import femom

FREQUENCY, DENSITY = 3.0, 3.0


def main(output: Path = RESULTS / "horn", small: bool = False) -> None:
    mesh = femom.load_mesh(MESHES / "horn.geo")
    electrons = femom.Fluid("electrons", charge=-1, mass=1, density=f"{DENSITY}*(1 + tanh(2*(x - 2)))/2")
    boundaries = {
        "port": femom.Boundary(incoming=[0, 0, f"1e-4*cos(pi*y/2)*sin({FREQUENCY}*t)*(1 + erf(t/1.5 - 2))/2"]),
        "sky": femom.Boundary(fields="absorbing", species="open"),
    }
    simulation = femom.Simulation(
        mesh, [electrons], femom.Maxwell(background="matched"), boundaries=boundaries, order=2 if small else 3
    )
    axis, samples = np.column_stack([np.linspace(4.5, 9.5, 100), np.zeros(100)]), []
    for time in (30.0, 30.0 + np.pi / 2 / FREQUENCY):  # a quarter period apart, which gives the phase
        results = simulation.run(
            time,
            output,
            every=0.1,
            snapshots_every=None if small else 0.5,
            probes={"probe": [7, 0]},
            overwrite=not samples,
        )
        samples.append(simulation.evaluate("Ez", axis))

    wavenumber = np.polyfit(axis[:, 0], np.unwrap(np.arctan2(samples[1], samples[0])), 1)[0]
    check("wavenumber in the plasma", wavenumber, np.sqrt(FREQUENCY**2 - DENSITY), 0.03)
    say(f"picture: {results.plot(names=['Ez', 'electrons.density'])}")


if __name__ == "__main__":
    main()

"""An antenna drives a magnetised torus. With B ∝ 1/R, the plasma responds most at the upper-hybrid layer."""

from pathlib import Path

import numpy as np
from common import MESHES, RESULTS, check, say

import femom

FIELD_TIMES_RADIUS, RESONANT_RADIUS = 2.4, 2.6
FREQUENCY = np.hypot(1, FIELD_TIMES_RADIUS / RESONANT_RADIUS)


def main(output: Path = RESULTS / "torus_antenna", small: bool = False) -> None:
    def toroidal_field(x: np.ndarray) -> list:
        return FIELD_TIMES_RADIUS * np.array([-x[1], x[0], 0]) / (x[0] ** 2 + x[1] ** 2)

    def radial_current(x: np.ndarray, t: float) -> list:
        radius = np.sqrt(x[0] ** 2 + x[1] ** 2)
        shape = np.exp(-(((radius - 2.5) / 0.9) ** 4) - (x[2] / 0.8) ** 4)
        return 1e-5 * shape * np.sin(FREQUENCY * t) * np.array([x[0], x[1], 0]) / radius

    mesh = femom.load_mesh(MESHES / "torus.geo")
    electrons = femom.Fluid("electrons", charge=-1, mass=1, density=1)
    fields = femom.Maxwell(external_B=toroidal_field, antennas=[femom.Antenna("antenna", radial_current)])
    simulation = femom.Simulation(mesh, [electrons], fields, order=2 if small else 3, scheme="imex", step=0.25)
    results = simulation.run(25.0, output, every=0.5, probes={"probe": [RESONANT_RADIUS, 0, 0]}, overwrite=True)

    radii, angles = np.linspace(1.7, 3.3, 81), np.linspace(0, 2 * np.pi, 24, endpoint=False)
    points = [[r * np.cos(angle), r * np.sin(angle), 0] for r in radii for angle in angles]
    heating = sum(simulation.evaluate(f"electrons.v_{axis}", points) ** 2 for axis in "xyz").reshape(len(radii), -1)
    check("radius of the strongest response", radii[heating.mean(axis=1).argmax()], RESONANT_RADIUS, 0.05)
    say(f"picture: {results.plot(names=['electrons.v_z'])}")


if __name__ == "__main__":
    main()

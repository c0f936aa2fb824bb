"""A column of plasma raises the TM010 resonance of a pillbox cavity. In SI units, on curved tetrahedra."""

from pathlib import Path

import numpy as np
from common import MESHES, RESULTS, check, fit_oscillation, say
from scipy.constants import c, e, epsilon_0, m_e
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import femom

RADIUS, COLUMN, DENSITY = 0.05, 0.03, 4e16


def radial_theory() -> float:
    """The lowest ω at which E'' + E'/r + (ω² − ωp²(r)) E/c² = 0 has E = 0 at the wall."""

    def at_wall(omega: float) -> float:
        def slopes(r: float, y: np.ndarray) -> list[float]:
            plasma = DENSITY * np.exp(-((r / COLUMN) ** 2)) * e**2 / (epsilon_0 * m_e)
            return [y[1], -y[1] / r - (omega**2 - plasma) / c**2 * y[0]]

        return solve_ivp(slopes, (1e-8, RADIUS), [1, 0], rtol=1e-9).y[0, -1]

    return brentq(at_wall, 2 * c / RADIUS, 4 * c / RADIUS)


def main(output: Path = RESULTS / "loaded_cavity", small: bool = False) -> None:
    mesh = femom.load_mesh(MESHES / "pillbox.geo")
    electrons = femom.Fluid("electrons", charge=-e, mass=m_e, density=f"{DENSITY}*exp(-(x^2 + y^2)/{COLUMN}^2)")
    fields = femom.Maxwell(E=[0, 0, f"1000*besselj(0, 2.404826*sqrt(x^2 + y^2)/{RADIUS})"], background="matched")
    simulation = femom.Simulation(mesh, [electrons], fields, order=2 if small else 3, units="si")
    results = simulation.run(
        1e-9 if small else 3e-9, output, every=2e-11, probes={"probe": [0.02, 0, 0.02]}, overwrite=True
    )

    expected = radial_theory()
    measured = fit_oscillation(results["time"], results["probe.Ez"], expected).real
    check("resonance in GHz", measured / 2e9 / np.pi, expected / 2e9 / np.pi, 2e-3 if small else 3e-5)
    say(f"picture: {results.plot(names=['Ez', 'electrons.density', 'By'])}")


if __name__ == "__main__":
    main()

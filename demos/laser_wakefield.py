"""A relativistic laser pulse drives a nonlinear wake in a cold plasma. In SI units and one dimension."""

from pathlib import Path

import numpy as np
from common import RESULTS, check, say
from scipy.constants import c, e, epsilon_0, m_e
from scipy.integrate import solve_ivp

import femom

DENSITY, A0, WAVELENGTH, DURATION = 2e24, 2.491668, 0.8e-6, 15e-15
PLASMA_FREQUENCY = np.sqrt(DENSITY * e**2 / (epsilon_0 * m_e))


def quasi_static_peak(a0: float) -> float:
    """The largest field of φ'' = ((1 + a²)/(1 + φ)² − 1)/2, in V/m."""

    def slopes(phase: float, y: np.ndarray) -> list[float]:
        delay = phase / PLASMA_FREQUENCY
        a = a0 * np.exp(-((delay / DURATION) ** 2)) * np.cos(2 * np.pi * c * delay / WAVELENGTH)
        return [y[1], ((1 + a**2) / (1 + y[0]) ** 2 - 1) / 2]

    wake = solve_ivp(slopes, (-5, 12), [0, 0], max_step=0.01, rtol=1e-8)
    return abs(wake.y[1]).max() * m_e * c * PLASMA_FREQUENCY / e


def main(output: Path = RESULTS / "laser_wakefield", small: bool = False) -> None:
    a0, length = 0.7 if small else A0, 52e-6
    mesh = femom.box_mesh([length], [260 if small else 400])
    electrons = femom.Fluid(
        "electrons", relativistic=True, charge=-e, mass=m_e, density=f"{DENSITY}*(0.525 + 0.475*tanh((x - 8e-6)/3e-6))"
    )
    laser = {
        "a0": a0,
        "wavelength": WAVELENGTH,
        "duration": DURATION,
        "peak_time": 3 * DURATION,
        "polarization": [0, 1, 0],
    }
    boundaries = {"left": femom.Boundary(laser=laser, species="open"), "right": femom.Boundary(fields="absorbing")}
    simulation = femom.Simulation(
        mesh,
        [electrons],
        femom.Maxwell(background="matched"),
        boundaries=boundaries,
        order=4,
        momentum_dimensions=2,
        units="si",
    )
    # The run ends soon after the first period of the wake is whole: on the ramp the wave breaks a little later.
    results = simulation.run(185e-15, output, snapshots_every=None if small else 5e-15, overwrite=True)

    first_bucket = np.linspace(16e-6, length, 4000)
    check(
        "peak field in GV/m",
        abs(simulation.evaluate("Ex", first_bucket)).max() / 1e9,
        quasi_static_peak(a0) / 1e9,
        0.02 if small else 0.01,
    )
    say(f"picture: {results.plot(kind='fields', names=['Ey', 'Ex', 'electrons.density'])}")


if __name__ == "__main__":
    main()

"""A plasma in a quartz tube shifts a microwave cavity's TM010 resonance, which measures its density. In SI units."""

from pathlib import Path

import numpy as np
from common import MESHES, RESULTS, check, fit_oscillation, save, say
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from scipy.constants import c, e, epsilon_0, m_e
from scipy.optimize import brentq
from scipy.special import jv, yv

import femom

BORE, TUBE, RADIUS, QUARTZ = 0.008, 0.010, 0.045, 3.8
DENSITIES = [0, 1e16, 2e16, 4e16]
PROBE = [0.019, 0]  # near the node of the next mode, which the start excites too
GHZ = 2e9 * np.pi


def resonance(density: float) -> float:
    """The lowest ω at which Ez vanishes at the wall. In each ring it is a sum of J0 and Y0, with no kinks."""

    def basis(k: float, r: float) -> np.ndarray:
        return np.array([[jv(0, k * r), yv(0, k * r)], [-k * jv(1, k * r), -k * yv(1, k * r)]])

    def at_wall(omega: float) -> float:
        plasma = 1 - density * e**2 / (epsilon_0 * m_e * omega**2)
        wavenumbers, weights = omega / c * np.sqrt([plasma, QUARTZ, 1]), np.array([1.0, 0.0])
        for inner, outer, edge in zip(wavenumbers, wavenumbers[1:], (BORE, TUBE), strict=False):
            weights = np.linalg.solve(basis(outer, edge), basis(inner, edge) @ weights)
        return (basis(omega / c, RADIUS) @ weights)[0]

    return brentq(at_wall, 2 * c / RADIUS, 3 * c / RADIUS)


def cavity(density: float, order: int) -> femom.Simulation:
    """The cavity, with the field that it would ring with if there were no tube."""
    materials = {"quartz": femom.Material(permittivity=QUARTZ, plasma=False), "air": femom.Material(plasma=False)}
    electrons = [femom.Fluid("electrons", charge=-e, mass=m_e, density=density)] if density else []
    fields = femom.Maxwell(E=[0, 0, f"1000*besselj(0, 2.404826*sqrt(x^2 + y^2)/{RADIUS})"])
    return femom.Simulation(
        femom.load_mesh(MESHES / "quartz_tube.geo"), electrons, fields, materials=materials, order=order, units="si"
    )


def main(output: Path = RESULTS / "quartz_tube", small: bool = False) -> None:
    densities = DENSITIES[:: 3 if small else 1]
    runs, end = [], 1.2e-9 if small else 4e-9
    for density in densities:
        simulation = cavity(density, 2 if small else 3)
        runs.append(simulation.run(end, output / f"{density:g}", every=2e-11, probes={"a": PROBE}, overwrite=True))

    measured = np.array([fit_oscillation(each["time"], each["a.Ez"], resonance(0)).real for each in runs])
    shifts = measured - measured[0]
    check("resonance without plasma, in GHz", measured[0] / GHZ, resonance(0) / GHZ, 1e-3 if small else 1e-4)
    say(f"the plasma shifts it by {1000 * shifts[-1] / GHZ:.4g} MHz")
    inferred = brentq(lambda density: resonance(density) - resonance(0) - shifts[-1], 0, 1.2 * densities[-1])
    check("the density that this shift means, per m³", inferred, densities[-1], 1e-2 if small else 1e-3)

    figure = Figure(figsize=(12, 3.7), layout="constrained")
    section, signal, calibration = figure.subplots(1, 3)
    radii, angles = np.meshgrid(np.linspace(0, 0.999 * RADIUS, 40), np.linspace(0, 2 * np.pi, 61))
    x, y = radii * np.cos(angles), radii * np.sin(angles)
    field = simulation.evaluate("Ez", np.column_stack([x.ravel(), y.ravel()])).reshape(x.shape)
    figure.colorbar(section.contourf(100 * x, 100 * y, abs(field), 30), label="|Ez| at the end (V/m)")
    for radius in (BORE, TUBE):
        section.add_patch(Circle((0, 0), 100 * radius, fill=False, color="crimson"))
    section.set(xlabel="x (cm)", ylabel="y (cm)", aspect="equal", title="the cavity and the tube")
    for density, results in ((densities[k], runs[k]) for k in (0, -1)):
        signal.plot(1e9 * results["time"], results["a.Ez"], label=f"{density:g} m⁻³")
    signal.set(xlabel="t (ns)", ylabel="Ez at the probe (V/m)", ylim=(-900, 1100))
    signal.legend(ncols=2, loc="upper center")
    axis = np.linspace(0, densities[-1])
    calibration.plot(
        axis, [1000 * (resonance(n) - resonance(0)) / GHZ for n in axis], "0.8", linewidth=6, label="theory"
    )
    calibration.plot(densities, 1000 * shifts / GHZ, "o", label="femom")
    calibration.set(xlabel="electron density (m⁻³)", ylabel="shift of the resonance (MHz)")
    calibration.legend()
    save(figure, output / "quartz_tube.png")


if __name__ == "__main__":
    main()

"""A round RF discharge in hydrogen. Its sheath rectifies: electrons reach the electrode in one burst a period."""

from pathlib import Path
from typing import Any

import numpy as np
from common import MESHES, RESULTS, check, save
from matplotlib.figure import Figure
from scipy.constants import e, m_e

import femom

FREQUENCY, AMPLITUDE, TEMPERATURE = 13.56e6, 10.0, 3.0  # Hz, V and eV
ELECTRODE, RING, RADIUS, HEIGHT = 0.014, 0.024, 0.034, 0.026  # as in the mesh, in m
ROWS = 40  # in a period


def main(output: Path = RESULTS / "rf_discharge", small: bool = False) -> None:
    density = f"6e13*(1 - 0.6*(x/{RADIUS})^4)*(1 - 0.6*(2*y/{HEIGHT} - 1)^2)"
    hot = {"temperature": TEMPERATURE * e, "closure": "five-moment", "adiabatic_index": 1}
    simulation = femom.Simulation(
        femom.load_mesh(MESHES / "rf_cell.geo", scale=1e-3, axisymmetric="y"),
        [
            femom.Fluid("electrons", charge="-q_e", mass="m_e", density=density, **hot),
            femom.Fluid("ions", charge="q_e", mass="m_p", density=density),
        ],
        femom.Electrostatic(background="none"),
        boundaries={
            "electrode": femom.Boundary(potential=f"{AMPLITUDE}*sin(2*pi*{FREQUENCY}*t)", species="absorb"),
            "underside": femom.Boundary(fields="magnetic"),
            "default": femom.Boundary(species="absorb"),
        },
        materials={"ring": femom.Material(permittivity=9.8, plasma=False)},
        collisions=[femom.Collision("gas", kind="gas", species=["electrons"], rate=5e7)],
        sources=[femom.Source("ionisation", species=["electrons", "ions"], rate=1e20)],
        units="si",
        order=1 if small else 2,
    )
    periods = 1 if small else 10
    probes = {"middle": [0.007, HEIGHT / 2]}
    results = simulation.run(periods / FREQUENCY, output, every=1 / FREQUENCY / ROWS, probes=probes, overwrite=True)

    # Over the last period, the thermal flux of the electrons that can climb from the plasma to the electrode.
    last = {name: column[-ROWS - 1 :] for name, column in results.diagnostics.items()}
    times, plasma = last["time"], last["middle.potential"]
    driven = AMPLITUDE * np.sin(2 * np.pi * FREQUENCY * times)
    thermal = last["middle.electrons.density"] * np.sqrt(TEMPERATURE * e / (2 * np.pi * m_e))
    expected = e * np.pi * ELECTRODE**2 * thermal * np.exp((driven - plasma) / TEMPERATURE)
    current = -e / m_e * np.diff(last["mass_in.electrode.electrons"]) / np.diff(times)
    check("mean electron current to the electrode (A)", current.mean(), expected[1:].mean(), 0.1)

    figure = Figure(figsize=(13, 3.6), layout="constrained")
    cell, potentials, currents = figure.subplots(1, 3, width_ratios=[2, 1, 1])
    _draw_cell(cell, simulation)
    nanoseconds = 1e9 * (times - times[0])
    potentials.plot(nanoseconds, plasma, label="plasma")
    potentials.plot(nanoseconds, driven, label="electrode")
    currents.stairs(1e3 * current, nanoseconds, label="femom")
    currents.plot(nanoseconds, 1e3 * expected, "k--", label="Boltzmann")
    for axes, title in ((potentials, "potential (V)"), (currents, "electron current (mA)")):
        axes.set(xlabel="ns into the last period", title=title)
        axes.legend()
    save(figure, output / "rf_discharge.png")


def _draw_cell(axes: Any, simulation: Any) -> None:
    """Electrons left of the axis and ions right of it, with the electrode and the ring below."""
    r, z = np.meshgrid(np.linspace(0, RADIUS, 70), np.linspace(1e-6, HEIGHT, 54))
    points = np.column_stack([r.ravel(), z.ravel()])
    densities = [simulation.evaluate(f"{name}.density", points).reshape(r.shape) for name in ("electrons", "ions")]
    for side, density in zip((-1, 1), densities):
        image = axes.pcolormesh(1e3 * side * r, 1e3 * z, density, vmin=0, vmax=np.nanmax(densities), shading="gouraud")
    for half_width, colour in ((RADIUS, "0.6"), (RING, "wheat"), (ELECTRODE, "firebrick")):
        axes.fill_between([-1e3 * half_width, 1e3 * half_width], -6, 0, color=colour)
    for place, label, colour in ((0, "electrode", "w"), (500 * (RING + ELECTRODE), "ring", "k")):
        axes.text(place, -3, label, color=colour, ha="center", va="center")
    axes.set(aspect="equal", xlabel="radius (mm)", ylabel="height (mm)", title="electrons (left) and ions (right)")
    axes.margins(0)
    axes.figure.colorbar(image, label="density (1/m³)", shrink=0.8)


if __name__ == "__main__":
    main()
